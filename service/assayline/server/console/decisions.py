"""The pages of decisions and of single measurements."""

import orjson
from anyio import from_thread
from fastapi import Response

from assayline.auth.guards import Admin, Lab, Reader
from assayline.core.fields import RequiredReason
from assayline.production.feed.archived import archived_until
from assayline.production.feed.queries import find_measurement, read_feed
from assayline.production.feed.routes import csv_download
from assayline.production.feed.schemas import ExportRequest, PageRequest
from assayline.production.measurements.file_routes import MeasuredFileOut, MeasurementFileForm, post_file
from assayline.production.measurements.rows import to_json
from assayline.production.measurements.schemas import FeedOut, MeasurementOut
from assayline.quality.grab_samples.codes import codes_of
from assayline.quality.lab_results.routes import post_lab_result
from assayline.quality.lab_results.schemas import LabResultIn
from assayline.quality.lots.routes import post_void
from assayline.quality.reports.circumstances import later_findings
from assayline.quality.reports.routes import print_test_report
from assayline.quality.reports.spectra_figures import spectrum_plots
from assayline.server.console import choices
from assayline.server.console.page_context import FILTER, Context
from assayline.server.console.routing import page_router

router = page_router()


@router.get("/decisions")
def decisions(context: Context, caller: Reader) -> Response:
    """Show a filtered page of the feed, the latest first."""
    feed = None
    with context.attempt(FILTER):
        query = context.query(PageRequest, skip_archived=True, newest_first=True, limit=choices.ROWS)
        feed = FeedOut.model_validate_json(to_json(read_feed(context.session, query)))
    return context.page(
        "decisions.html",
        feed=feed,
        has_archive=bool(archived_until(context.session)),
        rows=choices.ROWS,
        **choices.names(context, caller, with_retired=True),
    )


@router.get("/decisions.csv")
def export(context: Context, caller: Reader) -> Response:
    """Serve the filtered feed as CSV."""
    with context.attempt(FILTER):
        return csv_download(context.request.app.state.database, context.session, context.query(ExportRequest))
    return decisions(context, caller)


@router.get("/measurements/new")
def new_measurement(context: Context, caller: Admin) -> Response:
    """Show the form that measures a file."""
    return context.page("measure.html", answer=None, **choices.names(context, caller))


@router.post("/measurements/new")
def measure(context: Context, caller: Admin) -> Response:
    """Store the samples of an uploaded file as measurements, and show their verdicts."""
    answer = None
    with context.attempt():
        response = from_thread.run(post_file, context.form(MeasurementFileForm), caller, context.request)
        answer = MeasuredFileOut.model_validate(orjson.loads(response.body))
    return context.page("measure.html", answer=answer, **choices.names(context, caller))


@router.get("/measurements/{measurement_id}")
def measurement(measurement_id: str, context: Context, caller: Reader) -> Response:
    """Show one measurement with its spectra, and what has become known about it since."""
    position, row = find_measurement(context.session, caller, measurement_id)
    shown = MeasurementOut.of(row)
    later = {
        each.analyte: later_findings(context.session, shown, each) for each in shown.results if each.calibration_id
    }
    plots = spectrum_plots(context.session, position, shown)
    grabbed = codes_of(context.session, [shown.id]).get(shown.id)
    return context.page("measurement.html", m=shown, plots=plots, later=later, grabbed=grabbed)


@router.get("/measurements/{measurement_id}/report")
def report(measurement_id: str, context: Context, caller: Reader) -> Response:
    """Serve a measurement's printable test report."""
    return print_test_report(measurement_id, caller, context.session)


@router.post("/measurements/{measurement_id}/void")
def void(measurement_id: str, context: Context, caller: Admin) -> Response:
    """Void a measurement."""
    with context.attempt():
        post_void(measurement_id, context.form(RequiredReason), caller, context.session)
        return context.go_to(f"/measurements/{measurement_id}")
    return measurement(measurement_id, context, caller)


@router.post("/measurements/{measurement_id}/lab-results")
def add_lab_result(measurement_id: str, context: Context, caller: Lab) -> Response:
    """Store a lab value for a measurement."""
    with context.attempt():
        added = post_lab_result(context.form(LabResultIn, measurement_id=measurement_id), caller, context.session)
        return context.go_to(
            f"/measurements/{measurement_id}", done="lab_result_suspect" if added.suspect else "lab_result"
        )
    return measurement(measurement_id, context, caller)
