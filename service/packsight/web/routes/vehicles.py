"""Routes for vehicles' nameplates and lives, and for their pack types' settings."""

from typing import Annotated

from fastapi import APIRouter, Path, Query, Request
from starlette.concurrency import run_in_threadpool

from packsight.web.context import VEHICLE_PATH, Admin, Context, Json, Operator, Paging, VehicleId, Viewer
from packsight.web.openapi import BINARY_CONTENT, NO_VEHICLE, documented_as, errors
from packsight.web.schemas.common import Page
from packsight.web.schemas.vehicles import (
    ListOptions,
    Nameplate,
    NewPack,
    PackType,
    PackTypeChange,
    RegisteredVehicles,
    Vehicle,
    VehicleChange,
)
from packsight_compute.auth.callers import Caller
from packsight_compute.inventory.devices import register
from packsight_compute.inventory.lab_profiles import parse_lab_profile
from packsight_compute.inventory.pack_settings import (
    SettingsChange,
    change_settings,
    describe_settings,
    pack_type_names,
)
from packsight_compute.inventory.vehicle_records import change_records
from packsight_compute.jobs import ledger
from packsight_compute.operations import vehicle_life
from packsight_compute.operations.vehicle_life import describe_vehicle
from packsight_ingest.readers import TableOptions
from packsight_ingest.store import Store
from packsight_models.forecast.warranty import WarrantyTerm
from packsight_models.protocol.nameplate import PackSpec

router = APIRouter(tags=["vehicles"])

PackTypeName = Annotated[str, Path(description="The pack type's name, percent-encoded.")]


@router.get("/vehicles", summary="List vehicles", response_model=documented_as(Page[Vehicle]))
def vehicles(_: Viewer, context: Context, paging: Paging) -> Json:
    """List the vehicles that have telemetry and those that are only registered, sorted by id."""
    store = context.store
    return paging.from_list(store.registrations(), lambda vehicle: describe_vehicle(store, vehicle.id))


@router.post(
    "/vehicles",
    summary="Register many vehicles",
    response_model=documented_as(RegisteredVehicles),
    responses=errors({400: "A row is wrong, and the message names it. Nothing is registered."}),
    openapi_extra={
        "requestBody": {
            "description": "A table, in any format that `packsight register` reads.",
            "required": True,
            "content": {"application/octet-stream": BINARY_CONTENT},
        }
    },
)
async def register_list(
    request: Request, caller: Operator, context: Context, options: Annotated[ListOptions, Query()]
) -> Json:
    """Register the vehicles of a table, or correct them. An empty field leaves the stored value as it is."""
    table_options = TableOptions(**options.model_dump())
    content = await request.body()
    report = await run_in_threadpool(
        vehicle_life.register_list, context.store, content, str(caller), table_options
    )
    await run_in_threadpool(_queue_analysis, context.store, caller)
    return {"added": report.added, "updated": report.updated}


@router.post(
    f"{VEHICLE_PATH}/pack-changes",
    summary="Record a change of pack",
    response_model=documented_as(Vehicle),
    responses=errors(NO_VEHICLE | {409: "The change contradicts one that is recorded."}),
)
def change_pack(caller: Operator, context: Context, vehicle_id: VehicleId, change: NewPack) -> Json:
    """Record that the vehicle was given another pack, and queue an analysis of that pack's history."""
    store = context.store
    vehicle_life.change_pack(
        store, vehicle_id, change.time, str(caller), change.from_vehicle, change.taken_out
    )
    _queue_analysis(store, caller)
    return describe_vehicle(store, vehicle_id)


@router.delete(
    f"{VEHICLE_PATH}/pack-changes/latest",
    summary="Forget a change of pack",
    response_model=documented_as(Vehicle),
    responses=errors(
        {404: "There is no such vehicle, or it has no change.", 409: "Its former pack is in another vehicle."}
    ),
)
def forget_pack_change(caller: Operator, context: Context, vehicle_id: VehicleId) -> Json:
    """Undo the vehicle's latest change of pack, and queue an analysis."""
    vehicle_life.forget_pack_change(context.store, vehicle_id, str(caller))
    _queue_analysis(context.store, caller)
    return describe_vehicle(context.store, vehicle_id)


@router.get(
    VEHICLE_PATH,
    summary="Read a vehicle",
    response_model=documented_as(Vehicle),
    responses=errors(NO_VEHICLE),
)
def vehicle(_: Viewer, context: Context, vehicle_id: VehicleId) -> Json:
    """Return a vehicle's nameplate, group and records, and when it last sent a batch."""
    return describe_vehicle(context.store, vehicle_id)


@router.put(VEHICLE_PATH, summary="Register a vehicle", response_model=documented_as(Vehicle))
def register_vehicle(caller: Operator, context: Context, vehicle_id: VehicleId, nameplate: Nameplate) -> Json:
    """Register a vehicle so that it can send batches, or correct what is recorded about it."""
    description = f"Set the vehicle {vehicle_id}: {nameplate.model_dump_json(exclude_none=True)}"
    with context.audited(caller, description) as store:
        pack = PackSpec(
            rated_ah=nameplate.rated_ah,
            chemistry=nameplate.chemistry,
            series=nameplate.series,
            pack_type=nameplate.pack_type or None,
        )
        register(store, vehicle_id, pack, nameplate.group)
        if nameplate.pack_type == "":
            vehicle_life.correct_nameplate(store, vehicle_id, str(caller), pack_type="")
        change_records(store, vehicle_id, nameplate.in_service, None)
    return describe_vehicle(store, vehicle_id)


@router.patch(
    VEHICLE_PATH,
    summary="Rename or retire a vehicle",
    response_model=documented_as(Vehicle),
    responses=errors(NO_VEHICLE | {409: "Another vehicle has the new id."}),
)
def change_vehicle(caller: Operator, context: Context, vehicle_id: VehicleId, change: VehicleChange) -> Json:
    """Give a vehicle another id, take it out of service or put it back. None of its data is deleted."""
    store = context.store
    with store.catalog.writing():
        if "retired" in change.model_fields_set:
            vehicle_life.retire(store, vehicle_id, change.retired, str(caller))
            _queue_analysis(store, caller)
        if change.id is not None and change.id != vehicle_id:
            vehicle_life.rename(store, vehicle_id, change.id, str(caller))
        return describe_vehicle(store, change.id or vehicle_id)


@router.delete(
    VEHICLE_PATH,
    summary="Delete a vehicle",
    status_code=204,
    responses=errors(NO_VEHICLE | {409: "Its rows are the history of a pack that is in another vehicle."}),
)
def delete_vehicle(caller: Admin, context: Context, vehicle_id: VehicleId) -> None:
    """Delete a vehicle for good, with its rows, records, alerts, tokens and agent."""
    vehicle_life.delete(context.store, vehicle_id, str(caller))


@router.get("/pack-types", summary="List pack types", response_model=documented_as(Page[PackType]))
def pack_types(_: Viewer, context: Context, paging: Paging) -> Json:
    """List the pack types with their settings, sorted by name."""
    store = context.store
    return paging.from_list(pack_type_names(store), lambda name: _pack_type_json(store, name))


@router.patch(
    "/pack-types/{name:path}",
    summary="Change a pack type's settings",
    response_model=documented_as(PackType),
    responses=errors({404: "There is no such pack type."}),
)
def change_pack_type(caller: Admin, context: Context, name: PackTypeName, change: PackTypeChange) -> Json:
    """Change a pack type's settings, and queue an analysis that applies them."""
    settings_change = SettingsChange(
        soc_method=change.soc_method,
        end_of_life_soh=change.end_of_life_soh,
        warranty=None if change.warranty is None else [WarrantyTerm(*term) for term in change.warranty],
        limits=change.limits or {},
        balancer_a=change.balancer_a,
        leader_cell=change.leader_cell,
        cell_voltage_limits_v=change.cell_voltage_limits_v,
        current_gain_std=change.current_gain_std,
        profile=None if change.profile is None else parse_lab_profile(change.profile),
        remove_profile=change.remove_profile,
        rating=change.rating,
        usable_share=change.usable_share,
    )
    # A profile's tables are too long for the audit log.
    stated = change.model_dump_json(exclude_unset=True, exclude={"profile"})
    description = f"Set the pack type {name}: {stated}" + (
        ", and a laboratory profile" if change.profile else ""
    )
    with context.audited(caller, description) as store:
        change_settings(store, name, settings_change)
        _queue_analysis(store, caller)
    return _pack_type_json(store, name)


def _queue_analysis(store: Store, caller: Caller) -> None:
    ledger.submit(store, "analyze", by=str(caller))


def _pack_type_json(store: Store, name: str) -> Json:
    return {"name": name} | describe_settings(store, name)
