"""This module builds the HTTP application from the routes of all features."""

import signal
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from types import FrameType
from typing import Any

from fastapi import FastAPI
from fastapi.responses import RedirectResponse
from fastapi_offline import FastAPIOffline

from assayline.auth import plant_routes, user_routes
from assayline.auth import routes as auth
from assayline.chemometrics import ChemometricsError
from assayline.core import health
from assayline.core.database import REQUEST_STATEMENT_SECONDS, Database
from assayline.core.middleware import RequestLogMiddleware
from assayline.core.problems import Problem, install_error_handlers
from assayline.core.settings import Settings
from assayline.formats.errors import FileError
from assayline.production.feed import routes as feed
from assayline.production.measurements import file_routes
from assayline.production.measurements import routes as measurements
from assayline.production.measurements.batcher import Batcher
from assayline.quality.activations import routes as activations
from assayline.quality.archive import routes as archive
from assayline.quality.changeovers import routes as changeovers
from assayline.quality.corrections import routes as corrections
from assayline.quality.derived import routes as derived
from assayline.quality.grab_samples import routes as grab_samples
from assayline.quality.lab_results import routes as lab_results
from assayline.quality.lots import routes as lots
from assayline.quality.monitoring import alarm_routes
from assayline.quality.monitoring import routes as monitoring
from assayline.quality.overview import routes as overview
from assayline.quality.replays import routes as replays
from assayline.quality.reports import routes as reports
from assayline.quality.studies import routes as studies
from assayline.registry.calibrations import routes as calibrations
from assayline.registry.limits import capability
from assayline.registry.limits import routes as limits
from assayline.registry.products import routes as products
from assayline.registry.sensors import routes as sensors
from assayline.registry.uploads import routes as uploads
from assayline.server import approval_routes
from assayline.server.console.pages import ROUTERS
from assayline.server.delivery import routes as delivery
from assayline.server.demo.butter import example_measurement
from assayline.server.metrics import routes as metrics

FEATURES = (
    measurements,
    file_routes,
    uploads,
    feed,
    archive,
    overview,
    lots,
    calibrations,
    activations,
    derived,
    limits,
    capability,
    changeovers,  # Its paths must come before the one that ends in a sensor's name.
    sensors,
    lab_results,
    grab_samples,
    monitoring,
    alarm_routes,
    delivery,
    corrections,
    replays,
    reports,
    studies,
    products,
    auth,
    user_routes,
    plant_routes,
    approval_routes,
    health,
    metrics,
)
"""The application includes the `router` of each of these modules, in this order."""
TAGS = (
    "Files",
    "Calibrations",
    "Limits",
    "Sensors",
    "Measurements",
    "Lots",
    "Capability",
    "Lab results",
    "Monitoring",
    "Alarms",
    "Webhooks",
    "Corrections",
    "Replays",
    "Reports",
    "Studies",
    "Products",
    "Access",
    "Health",
)
"""These are the sections of /docs, in the order in which they are shown."""
DESCRIPTION = """\
Concentrations and compliance decisions with stated error rates, from in-line near-infrared spectra.

Press **Authorize** and paste a key. Then: upload a calibration, activate it, set a limit, register a sensor,
post a measurement, and follow the decisions. The examples run as they are against `assayline demo`, whose
butter is simulated. The [console](console) shows the same data as web pages.
"""


def _watch_stop_signals(stopping: threading.Event) -> None:
    """Set `stopping` as soon as SIGINT or SIGTERM arrives, and then call the previous handler.

    uvicorn tells the application of a shutdown only after open requests have ended, and an upload may wait for its job
    for an hour. Such requests watch `stopping`, so that they can end early.
    """
    if threading.current_thread() is not threading.main_thread():
        return

    def handle(number: int, frame: FrameType | None) -> None:
        stopping.set()
        if callable(handler := previous[number]):
            handler(number, frame)

    previous: dict[int, object] = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    """Open the database and the measurement batcher at startup, and close them at shutdown."""
    app.state.settings = app.state.settings or Settings()
    url = app.state.settings.database_url
    if url is None:
        raise RuntimeError("Start the service with `assayline serve`, which prepares its database.")
    database = app.state.database = Database(url.get_secret_value(), max_statement_seconds=REQUEST_STATEMENT_SECONDS)
    batcher = app.state.batcher = Batcher(database)
    app.state.stopping = threading.Event()
    _watch_stop_signals(app.state.stopping)
    yield
    await batcher.close()
    database.close()


def _complete_openapi(app: FastAPI) -> None:
    """Add the error schema and example measurements to the generated OpenAPI document."""
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        schemas, example = document["components"]["schemas"], example_measurement()
        schemas["Problem"] = Problem.model_json_schema()
        schemas["MeasurementIn"]["examples"] = [example]
        schemas["BatchIn"]["examples"] = [{"measurements": [example]}]
        return document

    app.openapi = openapi  # type: ignore[method-assign]  # FastAPI documents this way of extending it.


def create_app(settings: Settings | None = None) -> FastAPI:
    """Create the application. Without `settings`, it reads them from the environment at startup."""
    app = FastAPIOffline(
        title="Assayline",
        version=version("assayline"),
        description=DESCRIPTION,
        openapi_tags=[{"name": tag} for tag in TAGS],
        lifespan=_lifespan,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        separate_input_output_schemas=False,
        swagger_ui_parameters={
            "tryItOutEnabled": True,
            "defaultModelsExpandDepth": 0,
            "validatorUrl": None,
            "showExtensions": False,
            "showCommonExtensions": False,
        },
    )
    app.state.settings = settings
    for router in [*(feature.router for feature in FEATURES), *ROUTERS]:
        app.include_router(router)
    app.add_api_route("/", lambda: RedirectResponse("docs"), include_in_schema=False)
    app.add_middleware(RequestLogMiddleware)
    install_error_handlers(app, ChemometricsError, FileError)
    _complete_openapi(app)
    return app
