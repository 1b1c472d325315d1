"""Analyse a fleet on Dask: group it into pack types, fit their models, analyse each vehicle, forecast.

`analyse_fleet` lists the stages, and each follows it in order. See docs/reference/analysis.md.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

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
    PackTypeModels,
    load_pack_type_models,
    update_pack_type_models,
    versions_in_use,
)
from packsight_compute.analysis.pack_types import PackTypeMember, chemistry_mismatches, find_layout
from packsight_compute.analysis.peer_capacity import compare_with_peers
from packsight_compute.analysis.vehicle_pipeline import analyse_vehicle
from packsight_compute.inventory.devices import list_devices
from packsight_compute.inventory.pack_settings import PackSettings, read_settings
from packsight_compute.results.freshness import is_current, is_still_valid, result_key
from packsight_compute.results.schema import VehicleSummary
from packsight_ingest.store import Store, StoredResult, Vehicle
from packsight_models.alert_rules.findings import AlertKind
from packsight_models.protocol.errors import InputError, PacksightError, Unavailable

MembersByType = dict[str, list[PackTypeMember]]

_FLEET_ALERT_KINDS = (*FORECAST_ALERT_KINDS, AlertKind.SILENT)
"""The alerts that the last stage raises and withdraws."""

_VEHICLE_ALERT_KINDS = set(AlertKind) - {*_FLEET_ALERT_KINDS, AlertKind.CLOCK_FAULT}
"""The alerts that a vehicle's analysis raises and withdraws. Clock faults are raised as rows arrive."""

_MIN_ROWS_FOR_PROCESSES = 1_000_000
"""Worker processes are started only for more rows than this. A round figure, chosen by judgement."""

_ROWS_PER_RESUMED_VEHICLE = 20_000
"""The rows that a vehicle is assumed to read when it resumes from its checkpoint. Chosen by judgement."""


@dataclass
class AnalysisReport:
    """What became of each vehicle in one analysis."""

    analysed: list[str] = field(default_factory=list)
    """The ids of the vehicles whose results were worked out."""
    unchanged: list[str] = field(default_factory=list)
    """The ids of the vehicles whose stored results were still current."""
    failed: dict[str, str] = field(default_factory=dict)
    """The cause of each failure, by vehicle id. The cause is also stored as that vehicle's result."""

    def __str__(self) -> str:
        counts = f"{len(self.analysed)} analysed, {len(self.unchanged)} unchanged, {len(self.failed)} failed"
        failures = [f"{vehicle_id}: {cause}" for vehicle_id, cause in self.failed.items()]
        return "\n".join([f"Vehicles: {counts}.", *failures])


@dataclass(frozen=True)
class _FleetRun:
    """What the stages of one analysis share."""

    store: Store
    client: Client
    full: bool
    reusable_results: dict[str, StoredResult]
    """The stored results by vehicle id; empty in a full analysis."""
    report: AnalysisReport = field(default_factory=AnalysisReport)

    def record_failure(self, vehicle: Vehicle, error: Exception) -> None:
        """Store the error as the vehicle's result, so that the other vehicles can go on.

        An outage is no fault of the vehicle's. It ends the analysis and leaves the last result standing.
        """
        if isinstance(error, Unavailable):
            raise error
        if self.client.status != "running":
            raise Unavailable("The Dask cluster went away. Start it, and analyse again.")
        cause = str(error) if isinstance(error, PacksightError) else f"{type(error).__name__}: {error}"
        self.report.failed[vehicle.id] = cause
        self.store.failures.record(vehicle.id, cause)


def analyse_fleet(
    store: Store, client: Client, *, full: bool = False, progress: Callable[[float], None] | None = None
) -> AnalysisReport:
    """Bring every vehicle's stored result and alerts up to date.

    Args:
        store: The fleet.
        client: The Dask cluster that does the work.
        full: Whether to ignore stored results and checkpoints, to fit each profile again, and to train new
            capacity models if their training data has changed.
        progress: Called after each vehicle with the share of vehicles that are done, from 0 to 1.

    Returns:
        Which vehicles were analysed, were unchanged or failed. One vehicle's failure stops no other.

    Raises:
        Unavailable: The store or the cluster could not be reached. Earlier results are kept.
    """
    store.identity.confirm()
    run = _FleetRun(store, client, full, reusable_results={} if full else store.results.all())

    members_by_type = _group_by_pack_type(run)
    _drop_chemistry_mismatches(run, members_by_type)
    vehicle_tasks: dict[Future[None], Vehicle] = {}
    for pack_type in _update_models(run, members_by_type):
        vehicle_tasks |= _start_vehicle_analyses(run, pack_type, members_by_type[pack_type])
    _wait_for_vehicles(run, vehicle_tasks, progress)
    _update_forecasts(store, members_by_type)
    store.sweep()

    run.report.analysed.sort()
    run.report.unchanged.sort()
    return run.report


def _group_by_pack_type(run: _FleetRun) -> MembersByType:
    """Stage 1: find each vehicle's layout, which with its nameplate gives its pack type."""
    vehicles = run.store.vehicles()
    layout_tasks = {
        vehicle.id: run.client.submit(find_layout, run.store, vehicle, pure=False)
        for vehicle in vehicles
        if not _has_current_summary(vehicle, run.reusable_results.get(vehicle.id))
    }
    members_by_type: MembersByType = defaultdict(list)
    for vehicle in vehicles:
        if vehicle.id in layout_tasks:
            try:
                layout = layout_tasks.pop(vehicle.id).result()
            except Exception as error:
                run.record_failure(vehicle, error)
                continue
        else:
            layout = VehicleSummary.model_validate(run.reusable_results[vehicle.id].summary).layout
        member = PackTypeMember(vehicle, layout)
        members_by_type[member.pack_type].append(member)
    return members_by_type


def _has_current_summary(vehicle: Vehicle, result: StoredResult | None) -> bool:
    return bool(result and result.summary and is_current(vehicle, result))


def _drop_chemistry_mismatches(run: _FleetRun, members_by_type: MembersByType) -> None:
    """Fail, and remove from their types, the vehicles that their type's profile could not describe."""
    for pack_type, members in members_by_type.items():
        for member in chemistry_mismatches(members):
            members.remove(member)
            message = f"Its chemistry is not that of the rest of {pack_type}: give it its own --pack-type."
            run.record_failure(member.vehicle, InputError(message))


def _update_models(run: _FleetRun, members_by_type: MembersByType) -> Iterator[str]:
    """Stage 2: bring each pack type's models up to date, and yield its name as soon as they are.

    One type's vehicles can then be analysed while another type is still being fitted.
    """
    up_to_date_types = []
    types_by_task: dict[Future[None], str] = {}
    for pack_type, members in members_by_type.items():
        task = update_pack_type_models(run.store, run.client, pack_type, members, run.full)
        if task is None:
            up_to_date_types.append(pack_type)
        else:
            types_by_task[task] = pack_type

    yield from up_to_date_types
    for finished_task in as_completed(list(types_by_task), loop=run.client.loop):
        pack_type = types_by_task[finished_task]
        try:
            finished_task.result()
        except Exception as error:
            for member in members_by_type[pack_type]:
                run.record_failure(member.vehicle, error)
        else:
            yield pack_type


def _start_vehicle_analyses(
    run: _FleetRun, pack_type: str, members: list[PackTypeMember]
) -> "dict[Future[None], Vehicle]":
    """Stage 3: submit a task for each vehicle of the type whose stored result is not current."""
    versions = versions_in_use(run.store, pack_type)
    version_ids = [version.id for version in versions.values()]
    settings = read_settings(run.store, pack_type)
    vehicle_settings = settings.per_vehicle
    models_task = None
    tasks = {}
    for member in members:
        vehicle = member.vehicle
        key = result_key(vehicle, version_ids, vehicle_settings)
        stored = run.reusable_results.get(vehicle.id)
        if stored and stored.key == key:
            run.report.unchanged.append(vehicle.id)
            if stored.failure:
                run.store.failures.clear(vehicle.id)
            continue
        if models_task is None:
            models_task = run.client.submit(load_pack_type_models, run.store, versions, pure=False)
        models = models_task if member.can_be_modelled else PackTypeModels()
        task = run.client.submit(
            _analyse_and_save, run.store, member, models, settings, key, resume=not run.full, pure=False
        )
        tasks[task] = vehicle
    return tasks


def _analyse_and_save(
    store: Store,
    member: PackTypeMember,
    models: PackTypeModels,
    settings: PackSettings,
    key: str,
    resume: bool,
) -> None:
    """Analyse one vehicle on a worker, and store its alerts, result and checkpoint in one transaction."""
    vehicle = member.vehicle
    history = VehicleHistory(store, vehicle.id)
    analysis = analyse_vehicle(store, member, history, models, settings, resume)
    result = analysis.result
    summary = result.summary.model_dump(mode="json")
    with store.catalog.writing():
        reconcile_alerts(store, vehicle.id, result.findings, _VEHICLE_ALERT_KINDS, last_seen_s(vehicle))
        store.results.save(vehicle.id, key, summary, traces=analysis.soc_traces, detail=result.detail)
        if analysis.checkpoint:
            store.results.save_checkpoint(vehicle.id, analysis.checkpoint, history.segments)


def _wait_for_vehicles(
    run: _FleetRun, tasks: "dict[Future[None], Vehicle]", progress: Callable[[float], None] | None
) -> None:
    """Record each vehicle's outcome as its task ends, and empty `tasks` so that Dask can forget them."""
    total = len(tasks)
    for task in as_completed(list(tasks), loop=run.client.loop):
        vehicle = tasks.pop(task)
        try:
            task.result()
        except Exception as error:
            run.record_failure(vehicle, error)
        else:
            run.report.analysed.append(vehicle.id)
        if progress:
            progress(1 - len(tasks) / total)


def _update_forecasts(store: Store, members_by_type: MembersByType) -> None:
    """Stage 4: forecast every pack's life, and run the rules that compare a vehicle with its peers.

    This covers unchanged vehicles too, because their peers or the calendar may have moved on.
    """
    results = store.results.all()
    agent_heard_s = {device.id: device.heard_s for device in list_devices(store)}
    for pack_type, members in members_by_type.items():
        vehicles = [member.vehicle for member in members]
        _update_forecasts_of_type(store, read_settings(store, pack_type), vehicles, results, agent_heard_s)


def _update_forecasts_of_type(
    store: Store,
    settings: PackSettings,
    vehicles: list[Vehicle],
    results: Mapping[str, StoredResult],
    agent_heard_s: Mapping[str, float | None],
) -> None:
    summaries = [
        (vehicle, VehicleSummary.model_validate(results[vehicle.id].summary))
        for vehicle in vehicles
        if vehicle.id in results and results[vehicle.id].summary
    ]
    forecasts = forecast_lives(summaries, settings)
    soh_vs_peers = compare_with_peers({vehicle.id: summary for vehicle, summary in summaries})
    limits = settings.trend_limits
    peers_time_s = fleet_time_s(vehicles)
    stored_forecasts = {}
    for vehicle, summary in summaries:
        forecast = forecasts[vehicle.id].model_copy(update={"soh_vs_peers": soh_vs_peers.get(vehicle.id)})
        findings = forecast_findings(vehicle, summary, forecast, limits)
        heard_s = agent_heard_s.get(vehicle.id)
        if heard_s:
            # A vehicle that sends its own data is held to the clock, and not to its peers.
            findings += silence_findings(heard_s, time.time(), limits)
        else:
            findings += silence_findings(last_seen_s(vehicle), peers_time_s, limits)
        reconcile_alerts(store, vehicle.id, findings, _FLEET_ALERT_KINDS, last_seen_s(vehicle))
        stored_forecasts[vehicle.id] = (results[vehicle.id].key, forecast.model_dump(mode="json"))
    store.results.save_outlooks(stored_forecasts)


def needs_processes(store: Store, full: bool) -> bool:
    """Return whether worker processes would save more time in an analysis than they take to start."""
    results = {} if full else store.results.in_brief()
    rows_to_read = 0
    for vehicle in store.vehicles():
        result = results.get(vehicle.id)
        if result is None or not is_still_valid(vehicle, result):
            rows_to_read += vehicle.rows
        elif not is_current(vehicle, result):
            rows_to_read += min(vehicle.rows, _ROWS_PER_RESUMED_VEHICLE)
    return rows_to_read > _MIN_ROWS_FOR_PROCESSES
