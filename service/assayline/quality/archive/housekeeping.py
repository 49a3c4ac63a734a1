"""The worker's periodic removal of old data: the archive, and the retention of spectra."""

import logging
from contextlib import suppress

from sqlalchemy import func, update

from assayline.core.database import Database
from assayline.core.settings import Settings
from assayline.quality.archive.lock import ArchiveBusyError, archive_lock
from assayline.quality.archive.policy import ArchiveError, Policy
from assayline.quality.archive.tables import ArchiveState, archive_state
from assayline.quality.lab_data.retention import delete_old_spectra

RETENTION_SECONDS = 3600
"""Old data are looked for this often."""
RETRY_SECONDS = 300
"""If the archive has a problem, it is tried again after this long."""
ROUND_SECONDS = 600
"""After this long, the archive makes way for the retention of spectra."""

log = logging.getLogger(__name__)


def _archive(database: Database, settings: Settings) -> float:
    """Do one round of archiving, and return the seconds to wait before the next."""
    with database.session() as session:
        if settings.archive_after_days is None:
            session.execute(
                update(ArchiveState).where(func.json_array_length(ArchiveState.problems) > 0).values(problems=[])
            )
            session.commit()
            return RETENTION_SECONDS
        try:
            policy = Policy.of(settings)
        except ArchiveError as error:
            archive_state(session).problems = problems = [str(error)]
            session.commit()
            has_more = False
        else:
            from assayline.quality.archive.mover import move_old_measurements  # It needs the optional pyarrow.

            _, problems, has_more = move_old_measurements(session, policy, ROUND_SECONDS)
    for problem in problems:
        log.warning("%s", problem)
    return 1 if has_more else RETRY_SECONDS if problems else RETENTION_SECONDS


def remove_old_data(database: Database, settings: Settings) -> float:
    """Remove the data that have passed their age, and return the seconds to wait before the next call.

    Retention takes the archive's lock too, so that no spectra vanish from under a file that is being verified.
    """
    with suppress(ArchiveBusyError), archive_lock(database):
        try:
            return _archive(database, settings)
        finally:
            if (days := settings.spectra_retention_days) is not None and (
                deleted := delete_old_spectra(database, days)
            ):
                log.info("Deleted the spectra of %s measurements older than %g days.", deleted, days)
    return RETRY_SECONDS
