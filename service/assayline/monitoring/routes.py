from typing import Annotated

from fastapi import Query
from sqlalchemy import select

from assayline.access.guards import Lab, Reader, guarded_router
from assayline.core.database import DbSession
from assayline.core.paging import Page, page
from assayline.core.problems import problems
from assayline.monitoring.lab_results import add_lab_result, view
from assayline.monitoring.schemas import LabResultIn, LabResultOut, LabResultQuery
from assayline.monitoring.tables import LabResult

router = guarded_router("Lab results")


@router.post("/lab-results", status_code=201, summary="Add a lab result", responses=problems(404))
def post_lab_result(body: LabResultIn, caller: Lab, session: DbSession) -> LabResultOut:
    """It is kept beside the measurement, and changes no decision."""
    return view(add_lab_result(session, caller, body))


@router.get("/lab-results", summary="List lab results")
def list_lab_results(query: Annotated[LabResultQuery, Query()], _: Reader, session: DbSession) -> Page[LabResultOut]:
    exact = query.model_dump(include={"measurement_id", "sample"}, exclude_none=True)
    results = select(LabResult).filter_by(**exact).where(LabResult.analyte_id.in_(query.analyte_ids()))
    return page(session, LabResult, results, query, view)
