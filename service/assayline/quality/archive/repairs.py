"""What an operator can do when the archive has stopped for a cause that will not go away."""

from sqlalchemy import delete
from sqlalchemy.orm import Session

from assayline.auth import audit
from assayline.auth.callers import Caller
from assayline.production.feed.archived import archived_until
from assayline.production.measurements.tables import Cursor
from assayline.quality.archive.folder import Folder
from assayline.quality.archive.policy import ArchiveError
from assayline.quality.archive.status import recorded_files
from assayline.quality.archive.staying import MQTT_CURSOR
from assayline.quality.archive.tables import archive_state


def use_folder(session: Session, caller: Caller, folder: Folder, reason: str) -> int:
    """Let the archive go on in a folder that lacks earlier files, commit, and return how many it lacks.

    The caller holds `archive_lock`.
    """
    if not (end := archived_until(session)):
        raise ArchiveError("Nothing is archived yet, so any folder will do. Just set ASSAYLINE_ARCHIVE_DIR.")
    folder.require_existing()
    missing = len({each.path for each in recorded_files(session)} - folder.parquet_files())
    state = archive_state(session)
    audit.record(
        session,
        caller,
        "archive.folder_accepted",
        state.installation,
        reason,
        folder=str(folder.path),
        missing_files=missing,
    )
    folder.require_own(state.installation, may_claim=True)
    state.excused_until, state.problems = end, []
    session.commit()
    return missing


def forget_mqtt(session: Session, caller: Caller, reason: str) -> None:
    """Give up the decisions that MQTT has not published, so that the archive no longer waits for it, and commit."""
    position = session.scalar(delete(Cursor).where(Cursor.name == MQTT_CURSOR).returning(Cursor.position))
    if position is None:
        raise ArchiveError("MQTT has no place in the feed, so the archive does not wait for it.")
    audit.record(session, caller, "archive.mqtt_forgotten", MQTT_CURSOR, reason, published_until=position)
    session.commit()
