"""Request ids, request logging and Prometheus metrics."""

import logging
import os
import random
import re
import sys
import time
from collections.abc import Iterable
from functools import cache
from http import HTTPMethod
from pathlib import Path

from prometheus_client import REGISTRY, CollectorRegistry, Histogram, Metric, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from assayline.core.logs import request_id
from assayline.core.problems import problem_response

_VALID_REQUEST_ID = re.compile(rb"[\w.:-]{1,64}")
_METHODS = frozenset(method.value for method in HTTPMethod)

DURATION_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 60)
"""The upper bounds, in seconds, of the buckets of a histogram of durations."""
REQUEST_SECONDS = Histogram(
    "assayline_request_seconds", "Time to answer a request.", ["method", "route", "status"], buckets=DURATION_BUCKETS
)

log = logging.getLogger("assayline.request")


@cache
def _timer(method: str, route: str, status: int) -> Histogram:
    return REQUEST_SECONDS.labels(method, route, str(status))


def _request_id_of(scope: Scope) -> str:
    """Return the client's X-Request-ID if it is well formed, or else a new random id."""
    for name, value in scope["headers"]:
        if name == b"x-request-id" and _VALID_REQUEST_ID.fullmatch(value):
            return str(value.decode())
    return f"{random.getrandbits(64):016x}"


def _record(scope: Scope, status: int, seconds: float) -> None:
    """Add a finished request to the histogram and the log. Successful reads and measurements are logged at DEBUG.

    The route's pattern is recorded instead of the URL, because the URL is the client's text and might hold a key.
    """
    method = scope["method"] if scope["method"] in _METHODS else "other"
    route = getattr(scope.get("route"), "path", "other")
    _timer(method, route, status).observe(seconds)
    routine = status < 400 and (method == "GET" or route.startswith("/v1/measurements"))
    if log.isEnabledFor(level := logging.DEBUG if routine else logging.INFO):
        fields = {"method": method, "route": route, "status": status, "milliseconds": round(seconds * 1e3, 1)}
        if caller := scope.get("caller"):
            fields["caller"] = caller.name
        log.log(level, "%s %s %s", method, route, status, extra={"fields": fields})


class RequestLogMiddleware:
    """ASGI middleware that gives each request an id, times it and logs it.

    It also turns an unhandled exception into a problem document, unless the response has already started.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        start, identifier, status = time.perf_counter(), _request_id_of(scope), 0
        token = request_id.set(identifier)

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if not status:
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", identifier.encode())]
            await send(message)

        try:
            await self._app(scope, receive, send_with_id)
        except Exception as error:
            if status:
                raise
            await problem_response(error)(scope, receive, send_with_id)
        finally:
            _record(scope, status, time.perf_counter() - start)
            request_id.reset(token)


class _Fixed(Collector):
    """A collector of metrics that have been read already."""

    def __init__(self, metrics: Iterable[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> Iterable[Metric]:
        return self._metrics


def _forget_dead_processes(folder: Path) -> None:
    """Remove the gauges of server processes that have died, whose last values would count for ever."""
    if sys.platform == "win32":  # There, `os.kill` cannot probe a process.
        return
    for path in folder.glob("gauge_live*.db"):
        try:
            os.kill(int(path.stem.rpartition("_")[2]), 0)
        except (ProcessLookupError, PermissionError):
            path.unlink(missing_ok=True)


def prometheus_text(more: Iterable[Metric]) -> bytes:
    """Return `more` and the server's own metrics, combined over all its processes, in Prometheus's text format."""
    registry = REGISTRY
    if folder := os.environ.get("PROMETHEUS_MULTIPROC_DIR"):
        _forget_dead_processes(Path(folder))
        MultiProcessCollector(registry := CollectorRegistry())  # type: ignore[no-untyped-call]
    return generate_latest(_Fixed([*more, *registry.collect()]))
