"""Routes for the registry of cell profiles and capacity models."""

from typing import Annotated

from fastapi import APIRouter, Path, Query

from packsight.web.context import ID_LIMIT, Context, Json, Operator, Paging, Viewer
from packsight.web.openapi import documented_as, errors
from packsight.web.schemas.common import Page
from packsight.web.schemas.jobs import Job
from packsight.web.schemas.models import ModelVersion
from packsight_compute.jobs import ledger
from packsight_compute.operations import decisions
from packsight_compute.registry import versions

router = APIRouter(tags=["models"])

ModelId = Annotated[int, Path(ge=1, lt=ID_LIMIT, description="The model version's number.")]

_NO_MODEL = {404: "There is no such model version."}


@router.get("/models", summary="List model versions", response_model=documented_as(Page[ModelVersion]))
def models(
    _: Viewer,
    context: Context,
    paging: Paging,
    pack_type: Annotated[str | None, Query(description="List only this pack type's versions.")] = None,
) -> Json:
    """List the versions in the registry, the newest first."""
    all_versions = versions.list_versions(context.store)
    matching = [version for version in all_versions if pack_type in (None, version.pack_type)]
    return paging.from_list(matching, versions.ModelVersion.to_json)


@router.get(
    "/models/{model_id}",
    summary="Read a model version",
    response_model=documented_as(ModelVersion),
    responses=errors(_NO_MODEL),
)
def model(_: Viewer, context: Context, model_id: ModelId) -> Json:
    """Return one version, with the data that it was made from and its errors."""
    return versions.find_version(context.store, model_id).to_json()


@router.post(
    "/models/{model_id}/preview",
    summary="Preview a model version",
    status_code=202,
    response_model=documented_as(Job),
    responses=errors(_NO_MODEL),
)
def preview(caller: Operator, context: Context, model_id: ModelId) -> Json:
    """Queue a job that works out how the fleet's SoH would move with this version in use.

    The job puts its result in the version's `metrics`, as `soh_shift`.
    """
    version = versions.find_version(context.store, model_id)
    return ledger.submit(context.store, "preview", {"model": version.id}, str(caller)).to_json()


@router.post(
    "/models/{model_id}/promote",
    summary="Promote a model version",
    response_model=documented_as(ModelVersion),
    responses=errors(_NO_MODEL | {409: "The version was rejected."}),
)
def promote(caller: Operator, context: Context, model_id: ModelId) -> Json:
    """Put a version in use in place of the present one, and queue an analysis."""
    return decisions.promote(context.store, caller, model_id).to_json()


@router.post(
    "/models/{model_id}/undo",
    summary="Undo a promotion",
    response_model=documented_as(ModelVersion),
    responses=errors(_NO_MODEL | {409: "The version is not in use."}),
)
def undo(caller: Operator, context: Context, model_id: ModelId) -> Json:
    """Go back to the version that this one replaced, or to none, and queue an analysis."""
    return decisions.undo(context.store, caller, model_id).to_json()
