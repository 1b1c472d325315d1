"""Analyse a fleet on Dask: layouts, then each pack type, then each vehicle, then their outlooks."""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain

from distributed import Client, Future, as_completed

from packsight_compute.alerts.fleet_rules import (
    FORECAST_ALERT_KINDS,
    fleet_time_s,
    forecast_findings,
    last_seen_s,
    silence_findings,
)
from packsight_compute.alerts.lifecycle import reconcile_alerts
from packsight_compute.analysis.blocks import VehicleHistory
from packsight_compute.analysis.life_forecasts import forecast_lives
from packsight_compute.analysis.pack_type_models import (
    load_pack_type_models,
    update_pack_type_models,
    versions_in_use,
)
from packsight_compute.analysis.pack_types import PackTypeMember, chemistry_mismatches, find_layout
from packsight_compute.analysis.vehicle_pipeline import PackTypeModels, analyse_vehicle
from packsight_compute.inventory.devices import list_devices
from packsight_compute.inventory.pack_settings import PackSettings, read_settings
from packsight_compute.results.freshness import digest, inputs_key, is_current, is_still_valid
from packsight_compute.results.schema import VehicleSummary
from packsight_ingest.store import Store, StoredResult, Vehicle
from packsight_models.alert_rules.findings import AlertKind
from packsight_models.protocol.errors import InputError, PacksightError, Unavailable

_OWN_KINDS = set(AlertKind) - {*FORECAST_ALERT_KINDS, AlertKind.SILENT, AlertKind.CLOCK_FAULT}
_ROWS_FOR_PROCESSES, _ROWS_TO_RESUME = 1_000_000, 20_000


@dataclass
class AnalysisReport:
    """Vehicle ids by what became of them. `failed` gives the cause, which is stored too."""

    analysed: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        counts = f"{len(self.analysed)} analysed, {len(self.unchanged)} unchanged, {len(self.failed)} failed"
        return "\n".join(
            [f"Vehicles: {counts}.", *(f"{name}: {cause}" for name, cause in self.failed.items())]
        )


def analyse_fleet(
    store: Store, client: Client, *, full: bool = False, progress: Callable[[float], None] | None = None
) -> AnalysisReport:
    """Bring every result up to date. Without `full`, those whose inputs are unchanged are kept."""
    report = AnalysisReport()
    earlier = {} if full else store.results.all()

    def fail(vehicle: Vehicle, error: Exception) -> None:
        """What is no fault of the vehicle's ends the analysis, and leaves its last result standing."""
        if isinstance(error, Unavailable):
            raise error
        if client.status != "running":
            raise Unavailable("The Dask cluster went away. Start it, and analyse again.")
        cause = str(error) if isinstance(error, PacksightError) else f"{type(error).__name__}: {error}"
        report.failed[vehicle.id] = cause
        store.results.save(vehicle.id, "", None, error=cause)

    types: dict[str, list[PackTypeMember]] = defaultdict(list)
    vehicles = store.vehicles()
    known = {vehicle.id: _unchanged_member(vehicle, earlier.get(vehicle.id)) for vehicle in vehicles}
    layouts = {v.id: client.submit(find_layout, store, v, pure=False) for v in vehicles if not known[v.id]}
    for vehicle in vehicles:
        try:
            member = known[vehicle.id] or PackTypeMember(vehicle, layouts.pop(vehicle.id).result())
        except Exception as error:
            fail(vehicle, error)
        else:
            types[member.pack_type].append(member)

    learning: dict[str, Future[None] | None] = {}
    for name, members in types.items():
        for member in chemistry_mismatches(members):
            members.remove(member)
            odd = f"Its chemistry is not that of the rest of {name}: give it its own --pack-type."
            fail(member.vehicle, InputError(odd))
        learning[name] = update_pack_type_models(store, client, name, members, full)

    running: dict[Future[None], Vehicle] = {}
    named = {task: name for name, task in learning.items() if task}
    ready = [name for name, task in learning.items() if not task]
    for name in chain(ready, (named[task] for task in as_completed(list(named), loop=client.loop))):
        try:
            if task := learning[name]:
                task.result()
        except Exception as error:
            for member in types[name]:
                fail(member.vehicle, error)
            continue
        versions, settings = versions_in_use(store, name), read_settings(store, name)
        type_key = digest([version.id for version in versions.values()], settings.per_vehicle)
        knowledge = None
        for member in types[name]:
            vehicle, key = member.vehicle, f"{inputs_key(member.vehicle)}:{type_key}"
            if vehicle.id in earlier and earlier[vehicle.id].key == key:
                report.unchanged.append(vehicle.id)
                continue
            knowledge = knowledge or client.submit(load_pack_type_models, store, versions, pure=False)
            usable = knowledge if member.can_be_modelled else PackTypeModels()
            task = client.submit(
                _analyse_and_save, store, member, usable, settings, key, not full, pure=False
            )
            running[task] = vehicle

    total = len(running)
    for future in as_completed(list(running), loop=client.loop):
        vehicle = running.pop(future)
        try:
            future.result()
        except Exception as error:
            fail(vehicle, error)
        else:
            report.analysed.append(vehicle.id)
        if progress:
            progress(1 - len(running) / total)
    report.analysed.sort()
    report.unchanged.sort()
    _look_ahead(store, types)
    store.sweep()
    return report


def needs_processes(store: Store, full: bool) -> bool:
    """Whether worker processes would save more time than they take to start."""
    results, rows = {} if full else store.results.in_brief(), 0
    for vehicle in store.vehicles():
        if not ((result := results.get(vehicle.id)) and is_still_valid(vehicle, result)):
            rows += vehicle.rows
        elif not is_current(vehicle, result):
            rows += min(vehicle.rows, _ROWS_TO_RESUME)
    return rows > _ROWS_FOR_PROCESSES


def _analyse_and_save(
    store: Store,
    member: PackTypeMember,
    known: PackTypeModels,
    settings: PackSettings,
    key: str,
    resume: bool,
) -> None:
    name, history = member.vehicle.id, VehicleHistory(store, member.vehicle.id)
    found = analyse_vehicle(store, member, history, known, settings, resume)
    summary = found.summary.model_dump(mode="json")
    with store.catalog.writing():
        reconcile_alerts(store, name, found.findings, _OWN_KINDS, last_seen_s(member.vehicle))
        store.results.save(name, key, summary, traces=found.traces, detail=found.detail)
        if found.checkpoint:
            store.results.save_checkpoint(name, found.checkpoint, history.segments)


def _look_ahead(store: Store, types: dict[str, list[PackTypeMember]]) -> None:
    results, heard_s = store.results.all(), {device.id: device.heard_s for device in list_devices(store)}
    for name, members in types.items():
        own = [
            (m.vehicle, result) for m in members if (result := results.get(m.vehicle.id)) and result.summary
        ]
        summaries = [(vehicle, VehicleSummary.model_validate(result.summary)) for vehicle, result in own]
        settings = read_settings(store, name)
        found, now_s = (
            forecast_lives(summaries, settings),
            fleet_time_s([member.vehicle for member in members]),
        )
        for vehicle, summary in summaries:
            findings = forecast_findings(vehicle, summary, found[vehicle.id], settings.trend_limits)
            # A vehicle that sends its own data is held to the clock, and not to its peers.
            times_s = (
                (live_s, time.time())
                if (live_s := heard_s.get(vehicle.id))
                else (last_seen_s(vehicle), now_s)
            )
            findings += silence_findings(*times_s, settings.trend_limits)
            reconcile_alerts(
                store, vehicle.id, findings, (*FORECAST_ALERT_KINDS, AlertKind.SILENT), last_seen_s(vehicle)
            )
        store.results.save_outlooks({v.id: (r.key, found[v.id].model_dump(mode="json")) for v, r in own})


def _unchanged_member(vehicle: Vehicle, result: StoredResult | None) -> PackTypeMember | None:
    if result and result.summary and is_current(vehicle, result):
        return PackTypeMember(vehicle, VehicleSummary.model_validate(result.summary).layout)
    return None
