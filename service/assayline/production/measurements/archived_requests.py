"""The memory of archived samples that came in files.

An instrument's log may grow for years, and a gateway sends it whole each time. Only their request ids keep its old
samples from being stored again, in whichever lot runs now. A hash of each such id therefore outlives its measurement,
until no file has had that sample for `REMEMBERED_DAYS`.
"""

from collections.abc import Sequence

from sqlalchemy import delete, func, text
from sqlalchemy.orm import Session

from assayline.production.measurements.tables import ArchivedRequest

REMEMBERED_DAYS = 400

_KEY = "substr(encode(sha256(convert_to(sensor_id || request_id, 'UTF8')), 'hex'), 1, 32)::uuid"
# The pattern matches the two kinds of id that `file_ids` makes.
_REMEMBER = text(f"""
INSERT INTO archived_requests (key, seen_on)
SELECT {_KEY}, current_date FROM measurements
WHERE position BETWEEN :first AND :last AND request_id ~ '^file/[0-9a-f]{{32}}$|/[0-9a-f]{{16}}$'
ON CONFLICT (key) DO NOTHING
""")
_RECALL = text(f"""
WITH known AS (
    SELECT request_id, key, seen_on
    FROM (SELECT CAST(:sensor AS uuid) AS sensor_id, unnest(CAST(:ids AS text[])) AS request_id) AS given
    JOIN archived_requests ON key = {_KEY}
), seen AS (
    UPDATE archived_requests SET seen_on = current_date
    WHERE key IN (SELECT key FROM known WHERE seen_on < current_date - 30)
)
SELECT request_id FROM known
""")


def remember_requests(session: Session, first: int, last: int) -> bool:
    """Keep the request ids of the samples from files at the positions `first` to `last`. The caller commits.

    Return whether any is new. A request that has just looked for those must end before their measurements are deleted.
    """
    return bool(session.connection().execute(_REMEMBER, {"first": first, "last": last}).rowcount)


def archived_request_ids(session: Session, sensor_id: object, ids: Sequence[str]) -> set[str]:
    """Return those of a sensor's request ids that are archived, and note that they were sent again. Commit after it."""
    return set(session.scalars(_RECALL, {"sensor": sensor_id, "ids": list(ids)}))


def forget_old_requests(session: Session) -> None:
    """Delete the request ids that no file has had for `REMEMBERED_DAYS`. The caller commits."""
    session.execute(delete(ArchivedRequest).where(ArchivedRequest.seen_on < func.current_date() - REMEMBERED_DAYS))
