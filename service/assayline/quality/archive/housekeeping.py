"""The worker's periodic removal of old data."""

import logging

from assayline.core.database import Database
from assayline.core.settings import Settings
from assayline.quality.lab_data.retention import delete_old_spectra

RETENTION_SECONDS = 3600
"""Old spectra are deleted this often."""

log = logging.getLogger(__name__)


def remove_old_data(database: Database, settings: Settings) -> float:
    """Remove the data that have passed their age, and return the seconds to wait before the next call."""
    if (days := settings.spectra_retention_days) is not None and (deleted := delete_old_spectra(database, days)):
        log.info("Deleted the spectra of %s measurements older than %g days.", deleted, days)
    return RETENTION_SECONDS
