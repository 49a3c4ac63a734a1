"""The routes that read measurements."""

from typing import Annotated

from fastapi import Query, Request, Response
from fastapi.responses import JSONResponse, StreamingResponse
from sqlalchemy.orm import Session

from assayline.auth.guards import Anyone, Reader, guarded_router
from assayline.core import problems as problem_documents
from assayline.core.database import Database, Db, DbSession
from assayline.core.errors import ConflictError
from assayline.core.problems import problems
from assayline.core.spreadsheet import CSV_RESPONSE, MEDIA_TYPE, download_headers
from assayline.production.feed.archived import archived_until
from assayline.production.feed.export import export_csv
from assayline.production.feed.queries import find_measurement, read_feed
from assayline.production.feed.reproduce import load_raw_values, reproduce
from assayline.production.feed.schemas import ExportRequest, PageRequest
from assayline.production.measurements.routes import JSON
from assayline.production.measurements.rows import to_json
from assayline.production.measurements.schemas import (
    FeedOut,
    MeasurementOut,
    RawValuesOut,
    ReproductionOut,
)

router = guarded_router("Measurements")


def _rejection(session: Session, error: ConflictError) -> Response:
    """Answer a request that reaches into the archive. The problem document has the cursor to go on from as `next`."""
    problem = problem_documents.problem_of(error) | {"next": str(archived_until(session))}
    return JSONResponse(problem, 409, media_type=problem_documents.MEDIA_TYPE)


@router.get("/decisions", summary="Follow the decisions", response_model=FeedOut, responses=problems(409))
def list_decisions(query: Annotated[PageRequest, Query()], _: Reader, session: DbSession, request: Request) -> Response:
    """List measurements in the order in which they were stored. Pass `next` as `after` in the next poll.

    A cursor, lot or period that reaches into the archive gets 409, with the cursor after the archive as `next`.
    """
    try:
        return Response(to_json(read_feed(session, query, "after" in request.query_params)), media_type=JSON)
    except ConflictError as error:
        return _rejection(session, error)


def csv_download(database: Database, session: Session, query: ExportRequest) -> Response:
    """Return the response that streams a CSV export."""
    headers = download_headers("decisions.csv")
    return StreamingResponse(export_csv(database, session, query), headers=headers, media_type=MEDIA_TYPE)


@router.get(
    "/decisions.csv",
    summary="Export the decisions",
    response_class=StreamingResponse,
    responses=CSV_RESPONSE | problems(409),
)
def export_decisions(query: Annotated[ExportRequest, Query()], _: Reader, session: DbSession, database: Db) -> Response:
    """Export a CSV row for each limit that a measurement was tested against. Times are in UTC.

    An export that may lack archived measurements gets 409, with the cursor after the archive as `next`.
    """
    try:
        return csv_download(database, session, query)
    except ConflictError as error:
        return _rejection(session, error)


@router.get(
    "/measurements/{measurement_id}",
    summary="Get a measurement",
    response_model=MeasurementOut,
    responses=problems(404),
)
def get_measurement(measurement_id: str, caller: Anyone, session: DbSession) -> Response:
    """Return a measurement with its stored results and decisions."""
    _, row = find_measurement(session, caller, measurement_id)
    return Response(to_json(row.fields()), media_type=JSON)


@router.get("/measurements/{measurement_id}/spectra", summary="Get the raw spectra", responses=problems(404))
def get_spectra(measurement_id: str, caller: Reader, session: DbSession) -> RawValuesOut:
    """Return a measurement's spectra or predictions exactly as they were posted."""
    raw = load_raw_values(session, find_measurement(session, caller, measurement_id)[0])
    return RawValuesOut(
        spectra=None if raw.spectra is None else raw.spectra.tolist(),
        axis=None if raw.axis is None else raw.axis.tolist(),
        axis_unit=raw.axis_unit,
        signal=raw.signal,
        predicted=raw.predicted,
    )


@router.get("/measurements/{measurement_id}/reproduction", summary="Recompute a measurement", responses=problems(404))
def reproduce_measurement(measurement_id: str, caller: Reader, session: DbSession) -> ReproductionOut:
    """Compute a measurement again from its stored spectra, and list any differences.

    This uses the calibration versions and limit revisions that the measurement names, and stores nothing.
    """
    return reproduce(session, *find_measurement(session, caller, measurement_id))
