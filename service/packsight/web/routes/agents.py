"""Routes for on-board agents: their enrolment, their status and their signed updates."""

from typing import Annotated

from fastapi import APIRouter, Depends, Path, Response

from packsight.web.context import (
    VEHICLE_PATH,
    Admin,
    Context,
    Json,
    Paging,
    VehicleId,
    Viewer,
    declare_access,
)
from packsight.web.openapi import BINARY_CONTENT, documented_as, errors
from packsight.web.schemas.agents import Agent, AgentNameplate, AgentStatus, Enrolment, EnrolmentCode
from packsight.web.schemas.common import Page
from packsight_compute.auth.callers import CALLER, Forbidden
from packsight_compute.inventory.devices import Device, list_devices
from packsight_compute.live.agent_alerts import record_status
from packsight_compute.ota import enrolment, signing
from packsight_compute.ota.bundling import bundle_for
from packsight_models.protocol.nameplate import PackSpec

router = APIRouter(tags=["agents"])

_OCTET_STREAM = "application/octet-stream"


async def _calling_vehicle(vehicle_id: VehicleId, _: Annotated[object, declare_access("vehicle")]) -> str:
    """Return the calling vehicle's present id, provided that the path has that id or a former one."""
    caller = CALLER.get()
    if not caller.is_vehicle(vehicle_id):
        raise Forbidden("This needs that vehicle's own token.")
    return caller.name


CallingVehicle = Annotated[str, Depends(_calling_vehicle)]
UpdateFileName = Annotated[
    str, Path(description="`bundle`, `timestamp.json`, `snapshot.json`, `targets.json` or `N.root.json`.")
]


@router.post(
    f"{VEHICLE_PATH}/enrolment-code",
    summary="Make an enrolment code",
    status_code=201,
    response_model=documented_as(EnrolmentCode),
    responses=errors({400: "The vehicle's id is not allowed."}),
)
def enrolment_code(caller: Admin, context: Context, vehicle_id: VehicleId) -> Json:
    """Make a code for `packsight-edge enrol`, and register the vehicle. It works once, within a week."""
    with context.audited(caller, f"Made an enrolment code for {vehicle_id}") as store:
        return {"code": enrolment.make_enrolment_code(store, vehicle_id, PackSpec())}


@router.post(
    "/enrolment",
    summary="Enrol an agent",
    # AuthMiddleware accepts nothing but an enrolment code on this path.
    dependencies=[declare_access("enrolment-code")],
    response_model=documented_as(Enrolment),
    responses=errors({409: "The agent's nameplate differs from the one that the fleet has."}),
)
def enrol(context: Context, nameplate: AgentNameplate) -> Json:
    """Exchange an enrolment code for the vehicle's token and the root of trust for its updates."""
    pack = PackSpec(rated_ah=nameplate.rated_ah, chemistry=nameplate.chemistry, series=nameplate.series)
    return enrolment.enrol(context.store, CALLER.get(), pack)


@router.put(f"{VEHICLE_PATH}/status", summary="Report an agent's status", status_code=204)
def report_status(vehicle: CallingVehicle, context: Context, status: AgentStatus) -> None:
    """Record which bundle the agent runs and how it is doing. Rollouts are judged by this."""
    record_status(context.store, vehicle, status.model_dump())


@router.get(
    f"{VEHICLE_PATH}/updates/{{file}}",
    summary="Download an update",
    response_class=Response,
    responses={
        200: {"description": "The file.", "content": {_OCTET_STREAM: BINARY_CONTENT}},
        **errors({404: "There is no such file."}),
    },
)
def update_file(
    vehicle: CallingVehicle, vehicle_id: VehicleId, context: Context, file: UpdateFileName
) -> Response:
    """Return the bundle that is assigned to the vehicle, or The Update Framework's metadata that signs it."""
    bundle = bundle_for(context.store, vehicle)
    # An agent looks its bundle up by the id that it enrolled with, which is the one in the path.
    content = bundle if file == "bundle" else signing.metadata_file(context.store, file, vehicle_id, bundle)
    return Response(content, media_type=_OCTET_STREAM)


@router.get("/agents", summary="List agents", response_model=documented_as(Page[Agent]))
def agents(_: Viewer, context: Context, paging: Paging) -> Json:
    """List the enrolled agents, with what each last reported and the bundle that is assigned to it."""
    enrolled = [device for device in list_devices(context.store) if device.agent is not None]
    return paging.from_list(enrolled, _agent_json)


def _agent_json(device: Device) -> Json:
    assignment = {"vehicle": device.id, "group": device.group, "assigned": device.bundle_id or 0}
    return assignment | (device.agent or {})
