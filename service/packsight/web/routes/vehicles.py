"""Routes for vehicles' nameplates and their pack types' settings."""

from dataclasses import asdict
from typing import Annotated

from fastapi import APIRouter, Path

from packsight.web.context import VEHICLE_PATH, Admin, Context, Json, Operator, Paging, VehicleId, Viewer
from packsight.web.openapi import NO_VEHICLE, documented_as, errors
from packsight.web.schemas.common import Page
from packsight.web.schemas.vehicles import Nameplate, PackType, PackTypeChange, Vehicle
from packsight_compute.inventory.devices import Device, find_device, list_devices, register
from packsight_compute.inventory.pack_settings import (
    SettingsChange,
    change_settings,
    describe_settings,
    pack_type_names,
)
from packsight_compute.inventory.vehicle_records import change_records
from packsight_compute.jobs import ledger
from packsight_ingest.store import Store
from packsight_models.forecast.warranty import WarrantyTerm
from packsight_models.protocol.errors import NotFound
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.timestamps import datetime_from_unix

router = APIRouter(tags=["vehicles"])

PackTypeName = Annotated[str, Path(description="The pack type's name, percent-encoded.")]


@router.get("/vehicles", summary="List vehicles", response_model=documented_as(Page[Vehicle]))
def vehicles(_: Viewer, context: Context, paging: Paging) -> Json:
    """List the vehicles that have telemetry and those that are only registered, sorted by id."""
    devices = {device.id: device for device in list_devices(context.store)}
    nameplates = {device.id: device.spec for device in devices.values()}
    # Once a vehicle has telemetry its nameplate is the store's, which an import may have corrected.
    nameplates |= {stored.id: stored.spec for stored in context.store.vehicles()}

    def to_json(vehicle_id: str) -> Json:
        return _vehicle_json(vehicle_id, nameplates[vehicle_id], devices.get(vehicle_id))

    return paging.from_list(sorted(nameplates), to_json)


@router.get(
    VEHICLE_PATH,
    summary="Read a vehicle",
    response_model=documented_as(Vehicle),
    responses=errors(NO_VEHICLE),
)
def vehicle(_: Viewer, context: Context, vehicle_id: VehicleId) -> Json:
    """Return a vehicle's nameplate and group, and when it last sent a batch."""
    return _describe_vehicle(context.store, vehicle_id)


@router.put(
    VEHICLE_PATH,
    summary="Register a vehicle",
    response_model=documented_as(Vehicle),
    responses=errors({404: "`in_service` was given for a vehicle that has no telemetry yet."}),
)
def register_vehicle(caller: Operator, context: Context, vehicle_id: VehicleId, nameplate: Nameplate) -> Json:
    """Register a vehicle so that it can send batches, or correct what is recorded about it."""
    description = f"Set the vehicle {vehicle_id}: {nameplate.model_dump_json(exclude_none=True)}"
    with context.audited(caller, description) as store:
        pack = PackSpec(
            rated_ah=nameplate.rated_ah,
            chemistry=nameplate.chemistry,
            series=nameplate.series,
            pack_type=nameplate.pack_type,
        )
        register(store, vehicle_id, pack, nameplate.group)
        change_records(store, vehicle_id, nameplate.in_service, None)
    return _describe_vehicle(store, vehicle_id)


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
    )
    description = f"Set the pack type {name}: {change.model_dump_json(exclude_unset=True)}"
    with context.audited(caller, description) as store:
        change_settings(store, name, settings_change)
        ledger.submit(store, "analyze", by=str(caller))
    return _pack_type_json(store, name)


def _describe_vehicle(store: Store, vehicle_id: str) -> Json:
    """Describe a vehicle that has telemetry or is registered, and raise `NotFound` for any other."""
    device = find_device(store, vehicle_id)
    try:
        nameplate = store.vehicle(vehicle_id).spec
    except NotFound:
        if device is None:
            raise
        nameplate = device.spec
    return _vehicle_json(vehicle_id, nameplate, device)


def _vehicle_json(vehicle_id: str, nameplate: PackSpec, device: Device | None) -> Json:
    group = device.group if device else None
    last_heard = datetime_from_unix(device.heard_s).isoformat() if device and device.heard_s else None
    return {"id": vehicle_id, **asdict(nameplate), "group": group, "last_heard": last_heard}


def _pack_type_json(store: Store, name: str) -> Json:
    return {"name": name} | describe_settings(store, name)
