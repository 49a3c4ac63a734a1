"""The request ids of a file's samples, which keep a file that is sent again from being stored twice."""

import hashlib

import orjson
from sqlalchemy import select

from assayline.core.database import Database
from assayline.core.fields import casefolded
from assayline.production.measurements.archived_requests import archived_request_ids
from assayline.production.measurements.submission import RawValues, Submission
from assayline.production.measurements.tables import Measurement
from assayline.registry.products.tables import Product
from assayline.registry.sensors.tables import Sensor


def id_in_named_file(file_id: str, sample: str, occurrence: int) -> str:
    """Return a sample's request id within the sender's id. `occurrence` counts the sample's measurements, from 1."""
    return f"{file_id}/{hashlib.sha256(orjson.dumps((sample, occurrence))).hexdigest()[:16]}"


def id_of_content(product: str | None, sample: str, raw: RawValues) -> str:
    """Return a sample's request id where the sender gave none. `product` is the one that the sender named."""
    hashed = hashlib.sha256(
        orjson.dumps((casefolded(product or ""), sample, raw.signal, raw.axis_unit)) + raw.content()
    )
    return f"file/{hashed.hexdigest()[:32]}"


def adopt_earlier_ids(database: Database, submissions: list[tuple[str, Submission]]) -> None:
    """Turn samples without a product into retries, if they were stored when their sender still named one.

    A growing log is sent whole each time. Without this, a gateway that stops naming its product would store all the
    log's earlier samples again, in whichever lot runs now. Each submission comes with its sample name.
    """
    first_name, first = submissions[0]
    with database.session() as session:
        sensor = select(Sensor.id).where(Sensor.is_named(first.sensor)).limit(1).scalar_subquery()

        def stored(ids: list[str]) -> set[str | None]:
            found = select(Measurement.request_id).where(Measurement.sensor_id == sensor)
            archived = archived_request_ids(session, session.scalar(select(sensor)), ids)
            return {*session.scalars(found.where(Measurement.request_id.in_(ids))), *archived}

        names = [name for product in session.scalars(select(Product)) for name in product.folded_names]
        products = {id_of_content(name, first_name, first.raw): name for name in names}
        known = stored(list(products))
        for product in (name for id_, name in products.items() if id_ in known):
            ids = [id_of_content(product, name, each.raw) for name, each in submissions]
            earlier = stored(ids)
            for id_, (_, submission) in zip(ids, submissions, strict=True):
                if id_ in earlier:
                    submission.product, submission.request_id = product, id_


def archived_samples(database: Database, submissions: list[Submission]) -> set[str]:
    """Return the request ids of a file's samples that are archived, and so must not be stored again."""
    first, ids = submissions[0], [each.request_id or "" for each in submissions]
    with database.session.begin() as session:
        sensor = session.scalar(select(Sensor).where(Sensor.is_named(first.sensor)).limit(1))
        if sensor is None or first.caller.sensor not in (None, *sensor.folded_names):
            return set()
        return archived_request_ids(session, sensor.id, ids)
