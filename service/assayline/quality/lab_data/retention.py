"""The deletion of old raw spectra. It spares their decisions, and the spectra of samples for the laboratory."""

from datetime import UTC, datetime, timedelta

from sqlalchemy import delete, exists, select

from assayline.core.database import Database
from assayline.production.measurements.tables import Measurement, StoredRawValues
from assayline.quality.lab_data.tables import GrabSample, LabResult
from assayline.registry.products.tables import Analyte

BATCH_SIZE = 5000
"""One transaction examines this many rows."""


def delete_old_spectra(database: Database, days: float) -> int:
    """Delete the raw values that are older than `days`, and return the number of measurements affected.

    Age counts from the arrival, not from the gateway's clock.
    """
    is_old = Measurement.received_at < datetime.now(UTC) - timedelta(days=days)
    by_id = exists().where(LabResult.measurement_id == Measurement.id)
    is_grabbed = exists().where(GrabSample.measurement_id == Measurement.id)
    by_sample = exists().where(
        LabResult.sample == Measurement.sample,
        LabResult.analyte_id == Analyte.id,
        Analyte.product_id == Measurement.product_id,
    )
    deleted, after = 0, 0
    while True:
        with database.engine.begin() as connection:
            kept = select(StoredRawValues.position, is_old).where(
                Measurement.position == StoredRawValues.position,
                StoredRawValues.position > after,
                Measurement.position > after,
            )
            batch = connection.execute(kept.order_by(StoredRawValues.position).limit(BATCH_SIZE))
            old = [position for position, has_expired in batch if has_expired]
            if not old:
                return deleted
            unneeded = select(Measurement.position).where(
                Measurement.position.between(old[0], old[-1]), is_old, ~by_id, ~by_sample, ~is_grabbed
            )
            deletion = delete(StoredRawValues).where(StoredRawValues.position.in_(unneeded))
            deleted += connection.execute(deletion).rowcount
        after = old[-1]
