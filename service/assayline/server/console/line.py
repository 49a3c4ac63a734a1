"""The Line page: each sensor's latest verdict with the operator's controls, the open alarms, and the trends."""

from collections.abc import Sequence

from fastapi import Response

from assayline.auth.guards import Operator, OperatorOrLab, Reader
from assayline.core.errors import InvalidInputError
from assayline.core.fields import RequiredReason
from assayline.quality.alarms.line_rules import line_rules
from assayline.quality.archive.status import archive_problems
from assayline.quality.changeovers.change import StateIn
from assayline.quality.changeovers.routes import post_state
from assayline.quality.grab_samples.routes import post_grab_sample
from assayline.quality.grab_samples.take import GrabSampleIn
from assayline.quality.monitoring.alarm_routes import acknowledge_alarm, list_alarms
from assayline.quality.monitoring.schemas import AlarmQuery
from assayline.quality.overview.routes import get_overview
from assayline.quality.overview.schemas import LookBackQuery, TrendQuery
from assayline.quality.overview.views import last_tested, trends
from assayline.server.console import choices
from assayline.server.console.page_context import FILTER, Context, PageContext
from assayline.server.console.routing import page_router
from assayline.server.console.trend_figures import trend_plot

router = page_router()

MAX_SENSORS_WITH_TRENDS = 6


def line(context: PageContext, caller: Reader, warnings: Sequence[str] = ()) -> Response:
    """Render the Line page. `warnings` are about a state that was just set."""
    session, period = context.session, LookBackQuery().period
    with context.attempt(FILTER):
        period = context.query(LookBackQuery).period
    states, only = get_overview(caller, session, context.request).items, context.request.query_params.get("sensor")
    shown = [state for state in states if only in (None, "", state.sensor)]
    measured = [state.measurement for state in sorted(shown, key=lambda each: each.silent) if state.measurement]
    plots, is_complete = [], True
    for latest in (last_tested(session, each) for each in measured[:MAX_SENSORS_WITH_TRENDS]):
        found = trends(session, TrendQuery(sensor=latest.sensor, product=latest.product, period=period))
        plots += [trend_plot(latest, result, found) for result in latest.results if result.analyte in found.analytes]
        is_complete &= found.complete
    return context.page(
        "line.html",
        states=shown,
        state_warnings=warnings,
        archive_problems=archive_problems(session) if caller.role == "admin" else [],
        sensors=[state.sensor for state in states],
        plots=plots,
        is_complete=is_complete,
        has_more=len(measured) > MAX_SENSORS_WITH_TRENDS,
        alarms=list_alarms(AlarmQuery(open=True, limit=choices.ALL), caller, session).items,
        rules=line_rules(session).items,
        products=[each.name for each in choices.products(context, caller)],
    )


@router.get("")
def show_line(context: Context, caller: Reader) -> Response:
    """Show the Line page. The browser fetches it again every two seconds."""
    return line(context, caller)


def _back(context: PageContext, **answer: object) -> Response:
    """Redirect to the Line page as it was filtered, with an answer."""
    return context.go_to(
        "", **{name: context.request.query_params.get(name) for name in ("sensor", "period")}, **answer
    )


def _changes(context: PageContext) -> StateIn:
    """Return what the user changed in a tile's form, so that nothing else undoes a change that was made meanwhile."""
    typed = {name: context.text(name).strip() for name in ("mode", "product", "lot") if name in context.posted}
    changed = {name: value for name, value in typed.items() if value != context.text(f"was_{name}")}
    if "product" in changed and "lot" not in changed and typed.get("lot") and context.text("was_product"):
        raise InvalidInputError(
            "invalid_request", "The lot is still that of the last product. Type the new one, or empty the box."
        )
    return StateIn.model_validate({name: value or None for name, value in (changed or typed).items()})


@router.post("/line/state")
def set_state(context: Context, caller: Operator) -> Response:
    """Set a sensor's mode, product and lot from its tile."""
    with context.attempt():
        state = post_state(context.text("sensor"), _changes(context), caller, context.session)
        return line(context.afresh(), caller, state.warnings) if state.warnings else _back(context, done="state")
    return line(context, caller)


@router.post("/line/samples")
def take_sample(context: Context, caller: OperatorOrLab) -> Response:
    """Note that a sample was taken now, and show its label."""
    with context.attempt():
        taken = post_grab_sample(context.form(GrabSampleIn), caller, context.session, context.request)
        return context.go_to(f"/grab-samples/{taken.sample}", sensor=context.request.query_params.get("sensor"))
    return line(context, caller)


@router.post("/line/alarms/{alarm_id}")
def acknowledge(alarm_id: str, context: Context, caller: Operator) -> Response:
    """Acknowledge an alarm."""
    with context.attempt():
        acknowledge_alarm(alarm_id, context.form(RequiredReason), caller, context.session)
        return _back(context, done="acknowledged")
    return line(context, caller)
