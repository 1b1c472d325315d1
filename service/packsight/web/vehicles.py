"""Routes for vehicles, their figures and their pack types."""

from dataclasses import asdict
from typing import Annotated

from fastapi import APIRouter, Query

from packsight.web.context import Admin, Body, Fleet, Json, Listed, Operator, Paging, Viewer
from packsight_compute.inventory.devices import Device, find_device, list_devices, register
from packsight_compute.inventory.pack_settings import (
    SettingsChange,
    change_settings,
    describe_settings,
    pack_type_names,
)
from packsight_compute.inventory.vehicle_records import change_records
from packsight_compute.jobs.ledger import submit
from packsight_compute.live.compaction import set_aside_batches
from packsight_compute.queries.health import fleet_health, vehicle_detail, vehicle_health
from packsight_compute.queries.series import downsampled
from packsight_compute.results.schema import FrozenModel
from packsight_ingest.importing.times import parse_instant
from packsight_ingest.store import Store
from packsight_models.forecast.warranty import WarrantyTerm
from packsight_models.protocol.errors import NotFound
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.timestamps import datetime_from_unix

router = APIRouter(tags=["vehicles"])
_ONE = "/vehicles/{vehicle_id:path}"


class Nameplate(Body):
    rated_ah: float | None = None
    chemistry: Chemistry | None = None
    series: int | None = None
    pack_type: str | None = None
    group: str | None = None
    in_service: str | None = None


class PackTypeChange(Body):
    soc_method: str | None = None
    end_of_life_soh: float | None = None
    warranty: list[tuple[float, float, float]] | None = None
    limits: dict[str, float | None] | None = None
    balancer_a: tuple[float, float] | None = None
    leader_cell: int | None = None


@router.get("/vehicles")
def vehicles(_: Viewer, fleet: Fleet, paging: Paging) -> Listed:
    """Those that have data, and those that are only registered."""
    devices = {device.id: device for device in list_devices(fleet.store)}
    specs = {name: device.spec for name, device in devices.items()} | {
        v.id: v.spec for v in fleet.store.vehicles()
    }
    return paging.of(sorted(specs), lambda name: _shown(name, specs[name], devices.get(name)))


@router.get("/health")
def health(_: Viewer, fleet: Fleet, paging: Paging) -> Listed:
    """As `packsight report --json`."""
    return paging.of(fleet_health(fleet.store), lambda own: own.to_json())


@router.get(f"{_ONE}/health")
def own_health(_: Viewer, fleet: Fleet, vehicle_id: str) -> Json:
    return vehicle_health(fleet.store, vehicle_id).to_json()


@router.get(f"{_ONE}/cells")
def cells(_: Viewer, fleet: Fleet, paging: Paging, vehicle_id: str) -> Listed:
    return paging.of(vehicle_detail(fleet.store, vehicle_id).cells, _dumped)


@router.get(f"{_ONE}/charges")
def charges(_: Viewer, fleet: Fleet, paging: Paging, vehicle_id: str) -> Listed:
    return paging.of(vehicle_detail(fleet.store, vehicle_id).charges, _dumped)


@router.get(f"{_ONE}/forecast")
def forecast(_: Viewer, fleet: Fleet, vehicle_id: str) -> Json:
    history = [_dumped(point) for point in vehicle_detail(fleet.store, vehicle_id).history]
    return _dumped(vehicle_health(fleet.store, vehicle_id).outlook) | {"history": history}


@router.get(f"{_ONE}/series")
def series(
    _: Viewer,
    fleet: Fleet,
    vehicle_id: str,
    signal: Annotated[list[str], Query(min_length=1, max_length=12)],
    start: str | None = None,
    end: str | None = None,
    points: Annotated[int, Query(ge=1, le=5000)] = 1000,
) -> Json:
    """The least and the greatest value in each of up to `points` spans."""
    first, after = (
        parse_instant(text, name) if text else None for name, text in {"start": start, "end": end}.items()
    )
    return downsampled(fleet.store, vehicle_id, signal, first, after, points)


@router.get(f"{_ONE}/set-aside")
def rows_set_aside(_: Viewer, fleet: Fleet, paging: Paging, vehicle_id: str) -> Listed:
    """Rows that came with a time that cannot be right."""
    _find(fleet.store, vehicle_id)
    return paging.fetched(lambda offset, limit: set_aside_batches(fleet.store, vehicle_id, offset, limit))


@router.get(_ONE)
def vehicle(_: Viewer, fleet: Fleet, vehicle_id: str) -> Json:
    return _find(fleet.store, vehicle_id)


@router.put(_ONE)
def register_vehicle(caller: Operator, fleet: Fleet, vehicle_id: str, given: Nameplate) -> Json:
    """Register a vehicle, or correct it. What is left out stays as it is."""
    with fleet.change(
        caller, f"Set the vehicle {vehicle_id}: {given.model_dump_json(exclude_none=True)}"
    ) as store:
        register(
            store,
            vehicle_id,
            PackSpec(given.rated_ah, given.chemistry, given.series, given.pack_type),
            given.group,
        )
        change_records(store, vehicle_id, given.in_service, None)
    return _find(store, vehicle_id)


@router.get("/pack-types")
def pack_types(_: Viewer, fleet: Fleet, paging: Paging) -> Listed:
    return paging.of(
        pack_type_names(fleet.store), lambda name: {"name": name} | describe_settings(fleet.store, name)
    )


@router.patch("/pack-types/{name:path}")
def change_pack_type(caller: Admin, fleet: Fleet, name: str, given: PackTypeChange) -> Json:
    """A warranty term is [years, km, SoH]. A limit of null goes back to the usual."""
    terms = None if given.warranty is None else [WarrantyTerm(*term) for term in given.warranty]
    change = SettingsChange(
        given.soc_method,
        None,
        given.end_of_life_soh,
        terms,
        given.limits or {},
        given.balancer_a,
        given.leader_cell,
    )
    with fleet.change(
        caller, f"Set the pack type {name}: {given.model_dump_json(exclude_unset=True)}"
    ) as store:
        change_settings(store, name, change)
        submit(store, "analyze", by=str(caller))
    return {"name": name} | describe_settings(store, name)


def _find(store: Store, vehicle_id: str) -> Json:
    device = find_device(store, vehicle_id)
    try:
        return _shown(vehicle_id, store.vehicle(vehicle_id).spec, device)
    except NotFound:
        if device is None:
            raise
        return _shown(vehicle_id, device.spec, device)


def _shown(vehicle_id: str, spec: PackSpec, device: Device | None) -> Json:
    heard = datetime_from_unix(device.heard_s).isoformat() if device and device.heard_s else None
    return {"id": vehicle_id, **asdict(spec), "group": device and device.group, "last_heard": heard}


def _dumped(record: FrozenModel) -> Json:
    return record.model_dump(mode="json", exclude={"version"})
