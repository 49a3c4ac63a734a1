"""The way from the HTTP server straight to the two measurement routes.

FastAPI's middleware and routing take longer than deciding a measurement, and these routes need neither.
"""

from fastapi import FastAPI, Request
from starlette.types import Receive, Scope, Send

from assayline.core.middleware import RequestLogMiddleware
from assayline.production.measurements.routes import DirectRoute, router


class MeasurementShortcut:
    """An ASGI application that answers posted measurements itself, and passes everything else on to `app`."""

    def __init__(self, app: FastAPI) -> None:
        self._app = app
        routes = [each for each in router.routes if isinstance(each, DirectRoute)]
        self._routes = {route.path: (route, route.get_route_handler()) for route in routes}
        self._logged = RequestLogMiddleware(self._answer)  # It also turns every error into a problem document.

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope["route"], handle = self._routes[scope["path"]]
        scope["app"] = self._app
        response = await handle(Request(scope, receive))
        await response(scope, receive, send)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_direct = scope.get("method") == "POST" and scope["path"] in self._routes
        await (self._logged if is_direct else self._app)(scope, receive, send)
