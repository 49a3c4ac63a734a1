"""Probes for an orchestrator. They need no key."""

from typing import Literal

from fastapi import APIRouter
from pydantic import BaseModel
from sqlalchemy import select

from assayline.core.database import DbSession
from assayline.core.generation import Generation
from assayline.core.problems import problems

router = APIRouter(prefix="/health", tags=["Health"])


class Health(BaseModel):
    status: Literal["ok"]


@router.get("/live", summary="Whether the process is running")
async def live() -> Health:
    return Health(status="ok")


@router.get("/ready", summary="Whether the database can be reached", responses=problems(503))
def ready(session: DbSession) -> Health:
    session.execute(select(Generation.number))
    return Health(status="ok")
