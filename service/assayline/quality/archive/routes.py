"""The route that shows how the archive stands."""

from assayline.auth.guards import Reader, guarded_router
from assayline.core.database import DbSession
from assayline.quality.archive.status import ArchiveOut, archive_status

router = guarded_router("Measurements")


@router.get("/archive", summary="See how far the archive reaches")
def get_archive(_: Reader, session: DbSession) -> ArchiveOut:
    """Say which part of the feed has moved to Parquet files, and whether anything keeps the archive from going on."""
    return archive_status(session)
