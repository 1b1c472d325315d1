"""Routes for background jobs."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Path

from packsight.web.context import ID_LIMIT, Context, Json, Operator, Paging, Viewer
from packsight.web.openapi import documented_as, errors
from packsight.web.schemas.common import Page
from packsight.web.schemas.jobs import Job, JobRequest
from packsight_compute.jobs import ledger

router = APIRouter(tags=["jobs"])

JobId = Annotated[int, Path(ge=1, lt=ID_LIMIT, description="The job's number.")]

_ARGUMENTS_BY_KIND = {"analyze": {"full"}, "retrain": {"pack_type"}}
"""The fields of a `JobRequest` that each kind of job takes. The other kinds take none."""


@router.get("/jobs", summary="List jobs", response_model=documented_as(Page[Job]))
def jobs(_: Viewer, context: Context, paging: Paging) -> Json:
    """List the jobs, the newest first."""
    return paging.from_query(partial(ledger.list_jobs, context.store), ledger.Job.to_json)


@router.get(
    "/jobs/{job_id}",
    summary="Read a job",
    response_model=documented_as(Job),
    responses=errors({404: "There is no such job."}),
)
def job(_: Viewer, context: Context, job_id: JobId) -> Json:
    """Return a job's progress and outcome. Poll this until `ended` is set."""
    return ledger.find_job(context.store, job_id).to_json()


@router.post("/jobs", summary="Start a job", status_code=202, response_model=documented_as(Job))
def start_job(caller: Operator, context: Context, wanted: JobRequest) -> Json:
    """Queue a job. If the same job is queued already, that one is returned."""
    argument_names = _ARGUMENTS_BY_KIND.get(wanted.kind, set())
    arguments = wanted.model_dump(include=argument_names, exclude_defaults=True)
    with context.audited(
        caller, f"Asked for a job: {wanted.model_dump_json(exclude_defaults=True)}"
    ) as store:
        return ledger.submit(store, wanted.kind, arguments, str(caller)).to_json()
