"""The requests for the feed, with the option that concerns the archive."""

from typing import Annotated

from pydantic import Field

from assayline.production.measurements.schemas import ExportQuery, FeedQuery

SkipArchived = Annotated[
    bool, Field(description="List what the database still holds, even if the archive may hold more that matches.")
]


class PageRequest(FeedQuery):
    """A request for one page of the feed."""

    skip_archived: SkipArchived = False


class ExportRequest(ExportQuery):
    """A request for the feed as CSV."""

    skip_archived: SkipArchived = False
