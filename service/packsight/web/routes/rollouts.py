"""Routes for rollouts, which send a pack type's models to its agents in stages."""

from typing import Annotated, Literal

from fastapi import APIRouter, Path

from packsight.web.context import ID_LIMIT, Context, Json, Operator, Paging, Viewer
from packsight.web.openapi import documented_as, errors
from packsight.web.schemas.agents import Rollout, RolloutDetail, RolloutRequest
from packsight.web.schemas.common import Page
from packsight_compute.operations import decisions
from packsight_compute.ota import rollouts
from packsight_compute.ota.bundling import bundle_facts

router = APIRouter(tags=["rollouts"])

RolloutId = Annotated[int, Path(ge=1, lt=ID_LIMIT, description="The rollout's number.")]
RolloutAction = Annotated[Literal["pause", "resume", "roll-back"], Path(description="What to do with it.")]

_NO_ROLLOUT = {404: "There is no such rollout."}


@router.get("/rollouts", summary="List rollouts", response_model=documented_as(Page[Rollout]))
def list_rollouts(_: Viewer, context: Context, paging: Paging) -> Json:
    """List the rollouts, the newest first."""
    return paging.from_list(rollouts.list_rollouts(context.store), rollouts.Rollout.to_json)


@router.get(
    "/rollouts/{rollout_id}",
    summary="Read a rollout",
    response_model=documented_as(RolloutDetail),
    responses=errors(_NO_ROLLOUT),
)
def rollout(_: Viewer, context: Context, rollout_id: RolloutId) -> Json:
    """Return a rollout, what its bundle was made of, and how each vehicle that it has reached is doing."""
    stored_rollout = rollouts.find_rollout(context.store, rollout_id)
    _digest, made_of = bundle_facts(context.store, stored_rollout.bundle_id)
    verdicts = rollouts.vehicle_verdicts(context.store, stored_rollout)
    return stored_rollout.to_json() | {"made_of": made_of, "watched": verdicts}


@router.post(
    "/rollouts",
    summary="Start a rollout",
    status_code=201,
    response_model=documented_as(Rollout),
    responses=errors(
        {
            400: "A value is out of range, or the pack type has no enrolled vehicle or no cell profile.",
            409: "Another rollout to the pack type is under way.",
        }
    ),
)
def start_rollout(caller: Operator, context: Context, plan: RolloutRequest) -> Json:
    """Bundle the pack type's promoted cell profile and on-board network, and assign it to the canaries."""
    hours = context.settings.rollout_hours if plan.hours is None else plan.hours
    started = decisions.start_rollout(
        context.store, caller, plan.pack_type, plan.group, plan.method, plan.share, hours
    )
    return started.to_json()


@router.post(
    "/rollouts/{rollout_id}/{action}",
    summary="Pause, resume or roll back a rollout",
    response_model=documented_as(Rollout),
    responses=errors(_NO_ROLLOUT | {409: "The rollout's state does not allow that action."}),
)
def steer_rollout(caller: Operator, context: Context, rollout_id: RolloutId, action: RolloutAction) -> Json:
    """Change a rollout's state. Rolling back assigns each vehicle the bundle that it had before."""
    return decisions.change_rollout_state(context.store, caller, rollout_id, action).to_json()
