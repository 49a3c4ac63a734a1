"""Permissions as parameter types, and the route class that checks them before the body is read.

A route declares who may call it with a parameter such as `caller: Admin` or `_: Reader`.
"""

import re
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import replace
from typing import Annotated, Any, get_args, get_origin

from fastapi import APIRouter, Depends, Request, Response, params
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import FormData

from assayline.auth.callers import Caller, find_caller, hash_key, require_valid
from assayline.auth.tables import Role
from assayline.core import size_limits
from assayline.core.bodies import BoundedRequest, CheckedRequest
from assayline.core.database import Database
from assayline.core.errors import ForbiddenError, InvalidInputError, UnauthenticatedError
from assayline.core.fields import reject_repeated_fields
from assayline.core.problems import problems

Handler = Callable[[Request], Coroutine[Any, Any, Response]]

REASON_HEADER = "X-Reason"
_REASON_PARAMETER = {
    "name": REASON_HEADER,
    "in": "header",
    "required": False,
    "description": "The reason for the change, for the audit trail. A plant can require one.",
    "schema": {"type": "string", "maxLength": size_limits.NOTE},
}

_bearer = HTTPBearer(auto_error=False, scheme_name="Key", description="Paste the key alone, without `Bearer`.")


def _look_up(database: Database, digest: bytes) -> Caller | None:
    with database.session() as session:
        return find_caller(session, digest)


def carry_reason(request: Request, reason: str) -> None:
    """Give the request's caller a reason, which `audit.record` uses for any change that has none of its own."""
    if len(reason) > size_limits.NOTE or re.search("[\0\ud800-\udfff]", reason):
        raise InvalidInputError(
            "invalid_reason",
            f"A reason is plain text of at most {size_limits.NOTE:,} characters. Shorten or retype it.",
        )
    request.scope["caller"] = replace(request.scope["caller"], reason=reason.strip() or None)


def _header_text(value: str) -> str:
    """Return a header's text. The framework reads it as Latin-1, but most clients send UTF-8."""
    try:
        return value.encode("latin-1").decode()
    except UnicodeDecodeError:
        return value


def _require_form(request: Request) -> None:
    """Reject a body that is not a form. FastAPI would read it as an empty form, and silently ignore its options."""
    media_type = request.headers.get("content-type", "").lower()
    is_empty = int(request.headers.get("content-length", 0)) <= len("{}") and "transfer-encoding" not in request.headers
    if not (is_empty or media_type.startswith(("multipart/form-data", "application/x-www-form-urlencoded"))):
        raise InvalidInputError(
            "invalid_request", "This route takes a form. Send multipart/form-data, as curl -F does."
        )


class _FormRequest(CheckedRequest):
    """A request that rejects repeated form fields, except for those that hold files."""

    async def form(self, **limits: Any) -> FormData:  # type: ignore[override]  # FastAPI only awaits it.
        """Parse the form, and close its files if it is rejected."""
        form = await super().form(**limits)
        try:
            reject_repeated_fields(form, [name for name in form if name.endswith(("file", "responses"))])
        except InvalidInputError:
            await form.close()
            raise
        return form


class Guard:
    """A FastAPI dependency that names the roles which may call a route, and gives the route its caller.

    The check itself is `admit`, which the route class calls before the body is read.
    """

    def __init__(self, *roles: Role) -> None:
        self.roles = roles

    async def __call__(self, request: Request, _: Annotated[object, Depends(_bearer)]) -> Caller:
        caller: Caller = request.scope["caller"]
        return caller

    async def look_up(self, request: Request, digest: bytes) -> Caller | None:
        """Return the caller whose key has this hash, or None if it is unknown or revoked."""
        return await run_in_threadpool(_look_up, request.app.state.database, digest)

    async def admit(self, request: Request, cached_callers: Mapping[bytes, Caller] | None = None) -> Caller:
        """Authenticate the request's bearer key, check its role, and return the caller.

        `cached_callers`, keyed by hash, saves a query. Code that passes it must check for revocation before it acts.
        """
        scheme, _, key = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not key.strip():
            raise UnauthenticatedError(
                "missing_key", "Send the header `Authorization: Bearer KEY`. In /docs, use the Authorize button."
            )
        digest = hash_key(key.strip())
        cached = cached_callers.get(digest) if cached_callers else None
        caller = require_valid(cached or await self.look_up(request, digest))
        return self.permit(request, caller)

    def permit(self, request: Request, caller: Caller) -> Caller:
        """Attach an authenticated caller to the request, and raise `ForbiddenError` if its role is not allowed."""
        request.scope["caller"] = caller
        if caller.role not in self.roles:
            what = "account" if caller.user_id else "key"
            raise ForbiddenError(
                "wrong_role",
                f"This {what} has the role {caller.role}. Use one with the role {' or '.join(self.roles)}.",
            )
        return caller


READER_ROLES: tuple[Role, ...] = ("admin", "lab", "operator", "reader")

# The parameter types by which a route names its roles. `Anyone` still needs a valid key.
Admin = Annotated[Caller, Depends(Guard("admin"))]
Gateway = Annotated[Caller, Depends(Guard("admin", "gateway"))]
Lab = Annotated[Caller, Depends(Guard("admin", "lab"))]
Operator = Annotated[Caller, Depends(Guard("admin", "operator"))]
OperatorOrGateway = Annotated[Caller, Depends(Guard("admin", "gateway", "operator"))]
OperatorOrLab = Annotated[Caller, Depends(Guard("admin", "lab", "operator"))]
Reader = Annotated[Caller, Depends(Guard(*READER_ROLES))]
Anyone = Annotated[Caller, Depends(Guard(*get_args(Role)))]


def guard_of(route: APIRoute) -> Guard | None:
    """Return the guard among a route's parameters, or None if it has none."""
    return next((each.call for each in route.dependant.dependencies if isinstance(each.call, Guard)), None)


class GuardedRoute(APIRoute):
    """A route that checks the key and the body's size before the body is read, and lists its roles in OpenAPI.

    An ordinary dependency could not make these checks, because FastAPI reads the body before it runs dependencies.
    """

    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        super().__init__(path, endpoint, **options)
        self.openapi_extra = {**(self.openapi_extra or {}), "x-roles": list(self.guard.roles)}
        if "POST" in (self.methods or ()) and self.guard.roles == ("admin",) and not self._has_reason_field:
            self.openapi_extra["parameters"] = [_REASON_PARAMETER]
        roles = f"Roles: {', '.join(self.guard.roles)}."
        if not self.description.endswith(roles):
            self.description = f"{self.description}\n\n{roles}".lstrip()

    @property
    def guard(self) -> Guard:
        """The route's guard. A route without one raises `TypeError` when it is defined, so none is left open."""
        if guard := guard_of(self):
            return guard
        raise TypeError(f"The route {self.path} needs a parameter that names its roles, such as `_: Admin`.")

    @property
    def _has_reason_field(self) -> bool:
        body = self.body_field.field_info.annotation if self.body_field else None
        return any("reason" in getattr(each, "model_fields", {}) for each in (body, *get_args(body)))

    def check_query(self, request: Request) -> None:
        """Reject a query on a route that takes none, and repeated parameters that are not lists.

        A route that takes a query declares it as one model, which rejects unknown parameters by itself.
        """
        if not request.scope["query_string"]:
            return
        if not self.dependant.query_params:
            raise InvalidInputError("invalid_request", "This route takes no query. Remove it from the URL.")
        fields = getattr(self.dependant.query_params[0].field_info.annotation, "model_fields", {})
        reject_repeated_fields(
            request.query_params, [name for name in fields if get_origin(fields[name].annotation) is list]
        )

    def get_route_handler(self) -> Handler:
        """Wrap FastAPI's handler in the checks of the key, the query and the body."""
        handle, guard = super().get_route_handler(), self.guard
        is_upload = self.body_field is not None and isinstance(self.body_field.field_info, params.Form)

        async def guarded(request: Request) -> Response:
            await guard.admit(request)
            self.check_query(request)
            if reason := request.headers.get(REASON_HEADER):
                carry_reason(request, _header_text(reason))
            if is_upload:
                _require_form(request)
            with BoundedRequest(request, in_memory=not is_upload) as bounded:
                return await handle(_FormRequest(bounded.scope, bounded.receive) if is_upload else bounded)

        return guarded


def guarded_router(tag: str, route_class: type[GuardedRoute] = GuardedRoute, prefix: str = "/v1") -> APIRouter:
    """Return a router whose routes are all guarded, and document the errors that any of them can give."""
    responses = problems(400, 401, 403, 413, 422, 503)
    return APIRouter(prefix=prefix, tags=[tag], route_class=route_class, responses=responses)
