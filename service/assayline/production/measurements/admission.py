"""The check of a submission's key and sensor, and its product, lot and mode by the sensor's state at its time."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from assayline.auth.callers import require_valid
from assayline.core.errors import ForbiddenError, InvalidInputError, ServiceError
from assayline.core.fields import casefolded
from assayline.production.changeovers.states import NO_SETTING, LineSetting
from assayline.production.changeovers.tables import Mode
from assayline.production.measurements.live_calibration import LiveSensor
from assayline.production.measurements.snapshot import LiveProduct, Snapshot
from assayline.production.measurements.store import Store
from assayline.production.measurements.submission import Submission
from assayline.registry.naming import retired
from assayline.registry.products.catalogue import unknown_product
from assayline.registry.sensors.register import unknown_sensor


class Admitted(NamedTuple):
    """What a submission is a measurement of. `warning` says that it contradicts its sensor's state."""

    sensor: LiveSensor
    product: LiveProduct
    lot: str | None
    mode: Mode = "production"
    warning: str | None = None


def permitted_sensor(snapshot: Snapshot, submission: Submission) -> LiveSensor:
    """Return the submission's sensor, or raise if it is unknown or the key may not post for it."""
    # A user comes from the console, which has just checked the session. The snapshot knows only keys.
    caller = require_valid(
        submission.caller if submission.caller.user_id else snapshot.callers.get(submission.caller.digest)
    )
    sensor = snapshot.sensors.get(casefolded(submission.sensor))
    if caller.sensor is not None and snapshot.sensors.get(caller.sensor) is not sensor:
        raise ForbiddenError(
            "wrong_sensor",
            f"This key posts for the sensor {caller.sensor!r} only. Use that sensor's own key.",
        )
    if sensor:
        return sensor
    raise unknown_sensor(submission.sensor)


async def earlier_settings(
    store: Store, snapshot: Snapshot, submissions: Sequence[Submission]
) -> dict[int, LineSetting]:
    """Return, by its number, the state for each submission that was measured before its sensor's latest changeover.

    Only a backlog needs this query, because the snapshot has the latest states.
    """
    wanted = {}
    for number, submission in enumerate(submissions if snapshot.settings else ()):
        sensor = snapshot.sensors.get(casefolded(submission.sensor))
        if sensor and submission.moment < snapshot.settings.get(sensor.id, NO_SETTING).since:
            wanted[number] = sensor.id, submission.moment
    return dict(zip(wanted, await store.settings_at(list(wanted.values())), strict=True)) if wanted else {}


def _product(snapshot: Snapshot, submission: Submission, setting: LineSetting) -> LiveProduct:
    """Return the product that the submission names, or else that of its sensor's state."""
    if submission.product is not None:
        if product := snapshot.products.get(casefolded(submission.product)):
            return product
        raise unknown_product(submission.product, (each.name for each in snapshot.products_by_id.values()))
    if id_ := setting.product_id or (setting.last_product_id if setting.mode != "production" else None):
        return snapshot.products_by_id[id_]
    raise InvalidInputError(
        "no_product",
        f"The measurement names no product, and the sensor had none at {submission.moment:%Y-%m-%d %H:%M:%S} UTC. "
        "Give product, or set the sensor's state before measuring.",
    )


def admit(snapshot: Snapshot, submission: Submission, earlier: LineSetting | None) -> Admitted:
    """Return a submission's sensor, product, lot and mode, or raise the error that rejects it.

    `earlier` is its state if that is not the sensor's latest. A product or lot that the submission names prevails over
    the state's. A control sample takes only its product from the state.
    """
    sensor = permitted_sensor(snapshot, submission)
    setting = earlier or snapshot.settings.get(sensor.id, NO_SETTING)
    product, lot = _product(snapshot, submission, setting), submission.lot
    is_production = setting.mode == "production"
    for kind, each in (("sensor", sensor), ("product", product))[: 1 + is_production] if snapshot.retired else ():
        if (retired_at := snapshot.retired.get(each.id)) and submission.moment >= retired_at:
            raise retired(kind, each.name)
    if setting is NO_SETTING or submission.control:
        return Admitted(sensor, product, lot)
    if not is_production:
        return Admitted(sensor, product, None, setting.mode)
    if setting.product_id and setting.product_id != product.id:
        own = snapshot.products_by_id[setting.product_id]
        named = f"the product {product.name!r}, and its sensor is set to {own.name!r}"
    elif lot is not None and setting.lot not in (None, lot):
        named = f"the lot {lot!r}, and its sensor is set to {setting.lot!r}"
    else:
        return Admitted(sensor, product, lot or setting.lot)
    return Admitted(sensor, product, lot, warning=f"The measurement names {named}. Check the gateway and the state.")


def admit_all(
    snapshot: Snapshot, submissions: Sequence[Submission], earlier: Mapping[int, LineSetting]
) -> list[Admitted | ServiceError]:
    """Return what `admit` returns or raises for each submission. Those that name the same things are checked once."""
    known: dict[Hashable, Admitted] = {}
    outcomes: list[Admitted | ServiceError] = []
    for number, each in enumerate(submissions):
        setting, caller = earlier.get(number), each.caller
        key = caller.digest, caller.user_id, each.sensor, each.product, each.lot, each.control, setting
        if (admitted := known.get(key)) is None:
            try:
                admitted = admit(snapshot, each, setting)
            except ServiceError as error:
                outcomes.append(error)
                continue
            # For a sensor or product that is retired, the outcome depends on the time of measuring too.
            if admitted.sensor.id not in snapshot.retired and admitted.product.id not in snapshot.retired:
                known[key] = admitted
        outcomes.append(admitted)
    return outcomes
