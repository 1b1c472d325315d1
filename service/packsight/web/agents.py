"""Routes for agents: their enrolment, their reports, their signed updates, and rollouts."""

from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Response
from pydantic import BaseModel, ConfigDict, Field

from packsight.web.context import Admin, Body, Fleet, Json, Listed, Number, Operator, Paging, Viewer
from packsight_compute.auth.callers import CALLER, Forbidden
from packsight_compute.inventory.devices import list_devices, update_device
from packsight_compute.operations import decisions
from packsight_compute.ota import enrolment, rollouts, signing
from packsight_compute.ota.bundling import bundle_facts, bundle_for
from packsight_models.protocol.nameplate import Chemistry, PackSpec

router = APIRouter(tags=["agents"])


class AgentNameplate(Body):
    rated_ah: float
    chemistry: Chemistry
    series: int


class Refusal(Body):
    sha256: str
    reason: str


class AgentStatus(BaseModel):
    """A later agent may say more, which is passed over."""

    model_config = ConfigDict(allow_inf_nan=False, str_max_length=400)

    bundle: int
    bundle_since: float | None = Field(None, ge=0, le=9e9)
    refused: list[Refusal] = Field([], max_length=50)
    update_problem: str | None = None
    method: str | None = None
    soc: float | None = None
    capacity_ah: float | None = None
    bcr: list[float] | None = Field(None, max_length=2000)
    spool: dict[str, int] = Field({}, max_length=20)


class RolloutRequest(Body):
    pack_type: str
    group: str | None = None
    method: Literal["sigma-delta", "ahinf"] = "sigma-delta"
    share: float = rollouts.DEFAULT_SHARE
    hours: float | None = None


async def _itself(vehicle_id: str) -> str:
    if CALLER.get().role is not None or CALLER.get().name != vehicle_id:
        raise Forbidden("This needs that vehicle's own token.")
    return vehicle_id


Itself = Annotated[str, Depends(_itself)]


@router.post("/vehicles/{vehicle_id:path}/enrolment-code", status_code=201)
def enrolment_code(caller: Admin, fleet: Fleet, vehicle_id: str) -> Json:
    """For `packsight-edge enrol`. It works once, within a week."""
    with fleet.change(caller, f"Made an enrolment code for {vehicle_id}") as store:
        return {"code": enrolment.make_enrolment_code(store, vehicle_id, PackSpec())}


@router.post("/enrolment")
def enrol(fleet: Fleet, pack: AgentNameplate) -> Json:
    """The bearer token is the code."""
    return enrolment.enrol(fleet.store, CALLER.get(), PackSpec(pack.rated_ah, pack.chemistry, pack.series))


@router.put("/vehicles/{vehicle_id:path}/status", status_code=204)
def report_status(name: Itself, fleet: Fleet, status: AgentStatus) -> None:
    update_device(fleet.store, name, agent=status.model_dump())


@router.get("/vehicles/{vehicle_id:path}/updates/{file}", response_class=Response)
def update_file(name: Itself, fleet: Fleet, file: str) -> Response:
    """The Update Framework's metadata, and `bundle`."""
    content = bundle_for(fleet.store, name)
    content = content if file == "bundle" else signing.metadata_file(fleet.store, file, name, content)
    return Response(content, media_type="application/octet-stream")


@router.get("/agents")
def agents(_: Viewer, fleet: Fleet, paging: Paging) -> Listed:
    """What each last reported, and the bundle that is signed for it."""
    enrolled = [device for device in list_devices(fleet.store) if device.agent is not None]
    return paging.of(
        enrolled, lambda d: {"vehicle": d.id, "group": d.group, "assigned": d.bundle_id or 0} | d.agent
    )


@router.get("/rollouts")
def list_rollouts(_: Viewer, fleet: Fleet, paging: Paging) -> Listed:
    return paging.of(rollouts.list_rollouts(fleet.store), rollouts.Rollout.to_json)


@router.get("/rollouts/{rollout_id}")
def rollout(_: Viewer, fleet: Fleet, rollout_id: Number) -> Json:
    found = rollouts.find_rollout(fleet.store, rollout_id)
    return found.to_json() | {
        "made_of": bundle_facts(fleet.store, found.bundle_id)[1],
        "watched": rollouts.vehicle_verdicts(fleet.store, found),
    }


@router.post("/rollouts", status_code=201)
def start_rollout(caller: Operator, fleet: Fleet, given: RolloutRequest) -> Json:
    """Of the pack type's promoted profile and on-board network."""
    hours = fleet.settings.rollout_hours if given.hours is None else given.hours
    plan = given.pack_type, given.group, given.method, given.share, hours
    return decisions.start_rollout(fleet.store, caller, *plan).to_json()


@router.post("/rollouts/{rollout_id}/{action}")
def steer_rollout(
    caller: Operator, fleet: Fleet, rollout_id: Number, action: Literal["pause", "resume", "roll-back"]
) -> Json:
    return decisions.change_rollout_state(fleet.store, caller, rollout_id, action).to_json()
