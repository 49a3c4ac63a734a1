"""Shows how the archive stands, and checks its files."""

from collections.abc import Collection, Iterator
from datetime import datetime

from pydantic import BaseModel, Field
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from assayline.chemometrics.errors import list_some
from assayline.production.feed.tables import ArchiveFile
from assayline.quality.archive.folder import Folder
from assayline.quality.archive.tables import ArchiveState


class ArchiveOut(BaseModel):
    """How far the archive reaches, and what keeps it from going on."""

    files: int
    measurements: int
    size: int = Field(description="The size of all files, in bytes.")
    latest: datetime | None = Field(description="The latest time of measuring in the archive.")
    next: str = Field(description="The cursor from which the feed is complete.")
    checked_at: datetime | None = Field(description="When a worker last looked for measurements to archive.")
    problems: list[str] = Field(description="What it found that needs the operator. The database may grow meanwhile.")


def archive_problems(session: Session) -> list[str]:
    """Return what the last round found that needs the operator."""
    return session.scalar(select(ArchiveState.problems)) or []


def archive_status(session: Session) -> ArchiveOut:
    """Return how the archive stands, by the database's records."""
    file = ArchiveFile
    sums = select(
        func.count(),
        func.sum(file.measurements),
        func.sum(file.size),
        func.max(file.latest),
        func.max(file.last_position),
    )
    count, measurements, size, latest, end = session.execute(sums).one()
    return ArchiveOut(
        files=count,
        measurements=measurements or 0,
        size=size or 0,
        latest=latest,
        next=str(end or 0),
        checked_at=session.scalar(select(ArchiveState.checked_at)),
        problems=archive_problems(session),
    )


def recorded_files(session: Session) -> list[ArchiveFile]:
    """Return the archive's files in order, and commit, so that no transaction is open while they are read."""
    found = list(session.scalars(select(ArchiveFile).order_by(ArchiveFile.last_position)))
    session.commit()
    return found


def stray_file_problems(paths: Collection[str]) -> list[str]:
    """Return a problem if there are Parquet files in the folder that are no part of the archive."""
    if not paths:
        return []
    names = list_some([ascii(each)[1:-1] for each in sorted(paths)], 3)
    return [
        f"The archive's folder has Parquet files that are not recorded, and queries would "
        f"read them too: {names}. Move them elsewhere."
    ]


def file_faults(session: Session, folder: Folder) -> Iterator[str]:
    """Read every recorded file, and yield a sentence for each that has changed or is gone, and for unrecorded ones."""
    present = folder.parquet_files()  # A file is named before it is recorded, so this must come first.
    for file in recorded_files(session):
        try:
            fault = folder.fault_of(file)
        except OSError as error:
            fault = f"cannot be read ({error.strerror})"
        if fault:
            yield f"{file.path} {fault}."
    for path in sorted(present - set(session.scalars(select(ArchiveFile.path)))):
        yield f"{ascii(path)[1:-1]} is not recorded in this database."
