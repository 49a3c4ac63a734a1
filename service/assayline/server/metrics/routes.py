"""The route that serves all metrics."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST
from prometheus_client.core import GaugeMetricFamily

from assayline.auth.callers import Caller, known_keys
from assayline.auth.guards import READER_ROLES, Guard, guarded_router
from assayline.core.errors import database_unavailable
from assayline.core.middleware import prometheus_text
from assayline.server.metrics.monitor import Monitor


class _OutageGuard(Guard):
    """A guard that judges a key by what this process last knew of it, if the database does not answer."""

    async def look_up(self, request: Request, digest: bytes) -> Caller | None:
        """Return the key's caller. In an outage, an unknown key gets 503, because it may only be new."""
        request.state.database_is_up = await request.app.state.monitor.refresh_keys()
        caller = known_keys.find(digest)
        if caller is None and not (request.state.database_is_up or known_keys.is_revoked(digest)):
            raise database_unavailable()
        return caller


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    """Load the keys before the first request, and keep them up to date until shutdown."""
    monitor = app.state.monitor = Monitor(app.state.database, app.state.settings)
    await monitor.refresh_keys()
    refreshing = asyncio.create_task(monitor.keep_refreshing())
    yield
    refreshing.cancel()
    await monitor.close()


router = guarded_router("Health", prefix="")
router.lifespan_context = _lifespan


@router.get("/metrics", summary="Metrics for Prometheus", response_class=PlainTextResponse)
async def get_metrics(request: Request, _: Annotated[Caller, Depends(_OutageGuard(*READER_ROLES))]) -> Response:
    """Return the service's metrics in Prometheus's text format."""
    figures = await request.app.state.monitor.figures() if request.state.database_is_up else None
    is_up = GaugeMetricFamily("assayline_database_up", "Whether the database answers.", figures is not None)
    text = await asyncio.to_thread(prometheus_text, [is_up, *(figures or [])])
    return Response(text, media_type=CONTENT_TYPE_LATEST)
