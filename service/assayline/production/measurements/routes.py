"""The routes that take measurements as JSON or packed, singly or in a batch."""

from typing import Any, cast

from fastapi import Request, Response

from assayline.auth.guards import Gateway, GuardedRoute, Handler, guarded_router
from assayline.core.bodies import BoundedRequest, read_aside
from assayline.core.errors import UnauthenticatedError, UnavailableError
from assayline.core.problems import DATABASE_FAULTS, problem_of, problems
from assayline.production.measurements import parsing
from assayline.production.measurements.batcher import Batcher, Outcome, Stored
from assayline.production.measurements.rows import to_json
from assayline.production.measurements.schemas import BatchIn, BatchOut, MeasurementIn, MeasurementOut
from assayline.production.measurements.submission import Submission

JSON = "application/json"
_PACKED_BODY = {
    "requestBody": {
        "content": {
            "application/octet-stream": {
                "schema": {
                    "type": "string",
                    "format": "binary",
                    "description": "The JSON with `packed` for `spectra`, one zero byte, and then the binary values.",
                }
            }
        }
    }
}


class DirectRoute(GuardedRoute):
    """A route that bypasses FastAPI's dependency solver, which takes longer than scoring a spectrum.

    The caller's key is looked up in the snapshot. The commit later confirms that the key has not been revoked.
    The type of an endpoint's `body` only describes the request: the endpoint gets the submissions that it holds.
    """

    def get_route_handler(self) -> Handler:
        """Return a handler that checks the key, parses the body and calls the endpoint."""
        guard, endpoint = self.guard, self.endpoint
        is_batch = self.path.endswith("/batch")
        parse = parsing.parse_batch if is_batch else parsing.parse_measurement
        parse_heavy = parsing.parse_heavy_batch if is_batch else parsing.parse_heavy_measurement

        async def direct(request: Request) -> Response:
            caller = await guard.admit(request, request.app.state.batcher.snapshot.callers)
            self.check_query(request)
            bounded = BoundedRequest(request)
            try:
                text = await bounded.read()
                body = await read_aside(parse_heavy, text, caller) if parsing.is_heavy(text) else parse(text, caller)
                response: Response = await endpoint(body, caller, request)
            finally:
                bounded.release()
            return response

        return direct


router = guarded_router("Measurements", DirectRoute)


def batcher_of(request: Request) -> Batcher:
    """Return the batcher of the server process that handles the request."""
    batcher: Batcher = request.app.state.batcher
    return batcher


@router.post(
    "/measurements",
    status_code=201,
    summary="Post a measurement and get its decisions",
    response_model=MeasurementOut,
    openapi_extra=_PACKED_BODY,
    responses={
        200: {"model": MeasurementOut, "description": "The request is a retry, so this is the stored measurement."},
        **problems(409),
    },
)
async def post_measurement(body: MeasurementIn, _: Gateway, request: Request) -> Response:
    """Test one sample against its product's limits.

    The answer comes once the spectra and the decisions are on disk. The example fits the demo's simulated butter.
    """
    [outcome] = await batcher_of(request).submit([cast("Submission", body)])
    if not isinstance(outcome, Stored):
        raise outcome
    return Response(to_json(outcome.row.fields()), 201 if outcome.is_new else 200, media_type=JSON)


def batch_item(outcome: Outcome) -> dict[str, Any]:
    """Return the `BatchItemOut` fields of an outcome, or raise it if it is an error of the whole request."""
    if isinstance(outcome, Stored):
        return {"status": 201 if outcome.is_new else 200, "measurement": outcome.row.fields()}
    if isinstance(outcome, (UnauthenticatedError, UnavailableError, *DATABASE_FAULTS)):
        raise outcome  # This item is not the cause, so the whole request fails.
    problem = problem_of(outcome)
    return {"status": problem["status"], "error": problem}


@router.post(
    "/measurements/batch", summary="Post several measurements", response_model=BatchOut, openapi_extra=_PACKED_BODY
)
async def post_batch(body: BatchIn, _: Gateway, request: Request) -> Response:
    """Test several samples. Each item gets the status and the body that it would get alone, in the order given."""
    parsed = cast("list[Submission | Exception]", body)
    outcomes = iter(await batcher_of(request).submit([each for each in parsed if isinstance(each, Submission)]))
    items = [batch_item(next(outcomes) if isinstance(each, Submission) else each) for each in parsed]
    return Response(to_json({"items": items}), media_type=JSON)
