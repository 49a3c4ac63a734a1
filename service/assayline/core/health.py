"""The liveness and readiness probes for an orchestrator. They need no key."""

from typing import Literal

from fastapi import APIRouter
from pydantic import BaseModel

from assayline.core.database import Db
from assayline.core.errors import database_unavailable
from assayline.core.problems import problems

router = APIRouter(prefix="/health", tags=["Health"])


class Health(BaseModel):
    """The answer to a successful probe."""

    status: Literal["ok"]


@router.get("/live", summary="Check that the process is running")
async def live() -> Health:
    """Answer 200 whenever the process is running, even if the database is down."""
    return Health(status="ok")


@router.get("/ready", summary="Check that the database can take a write", responses=problems(503))
async def ready(database: Db) -> Health:
    """Answer 200 if the database can take a write, and 503 if it is down, hung, full, read-only or a standby.

    The answer may be a second old.
    """
    if not await database.write_probe.succeeds():
        raise database_unavailable()
    return Health(status="ok")
