"""Analyse a fleet on Dask: group it into pack types, fit their models, analyse each vehicle, forecast.

`analyse_fleet` lists the stages, and each follows it in order. See docs/reference/analysis.md.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator

from distributed import Client, Future, as_completed

from packsight_compute.alerts.fleet_rules import last_seen_s
from packsight_compute.alerts.lifecycle import reconcile_alerts
from packsight_compute.analysis.blocks import VehicleHistory
from packsight_compute.analysis.fleet_forecasts import FLEET_ALERT_KINDS, update_forecasts
from packsight_compute.analysis.fleet_run import AnalysisReport, FleetRun
from packsight_compute.analysis.pack_type_models import (
    PackTypeModels,
    load_pack_type_models,
    update_pack_type_models,
    versions_in_use,
)
from packsight_compute.analysis.pack_types import PackTypeMember, chemistry_mismatches, find_layout
from packsight_compute.analysis.safety_pass import check_safety, vehicles_to_check
from packsight_compute.analysis.vehicle_pipeline import analyse_vehicle
from packsight_compute.inventory.pack_changes import as_its_pack
from packsight_compute.inventory.pack_settings import PackSettings, read_settings
from packsight_compute.results.freshness import is_current, is_still_valid, result_key
from packsight_compute.results.health_archive import add_archived_history
from packsight_compute.results.schema import VehicleSummary
from packsight_ingest.store import Store, Vehicle
from packsight_ingest.store.identity import WrongStorage
from packsight_models.alert_rules.findings import AlertKind
from packsight_models.protocol.errors import Conflict, InputError
from packsight_models.protocol.timestamps import as_datetime

__all__ = ["AnalysisReport", "analyse_fleet", "needs_processes"]

MembersByType = dict[str, list[PackTypeMember]]

_VEHICLE_ALERT_KINDS = set(AlertKind) - set(FLEET_ALERT_KINDS)
"""The alerts that a vehicle's analysis raises and withdraws. `reconcile_alerts` leaves the safety alerts."""

_MIN_ROWS_FOR_PROCESSES = 1_000_000
"""Worker processes are started only for more rows than this. A round figure, chosen by judgement."""

_ROWS_PER_RESUMED_VEHICLE = 20_000
"""The rows that a vehicle is assumed to read when it resumes from its checkpoint. Chosen by judgement."""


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
    vehicles = {vehicle.id: vehicle for vehicle in store.vehicles()}
    run = FleetRun(store, client, full, vehicles, store.results.all())
    _confirm_storage(run)
    _check_safety(run)

    members_by_type = _group_by_pack_type(run)
    _drop_chemistry_mismatches(run, members_by_type)
    vehicle_tasks: dict[Future[None], Vehicle] = {}
    for pack_type in _update_models(run, members_by_type):
        vehicle_tasks |= _start_vehicle_analyses(run, pack_type, members_by_type[pack_type])
    _wait_for_vehicles(run, vehicle_tasks, progress)
    update_forecasts(store)
    store.sweep()

    run.report.analysed.sort()
    run.report.unchanged.sort()
    return run.report


def _confirm_storage(run: FleetRun) -> None:
    """Stop if the settings name the wrong folder or bucket, and mark the results that needed it as stale."""
    try:
        run.store.identity.confirm()
    except (Conflict, WrongStorage) as error:
        with run.store.catalog.writing():
            for vehicle_id in run.vehicles:
                if run.full or not run.has_current_summary(vehicle_id):
                    run.store.failures.record(vehicle_id, str(error))
        raise


def _check_safety(run: FleetRun) -> None:
    """Run the safety rules first, so that no failure of a later stage can keep an alert back."""
    tasks = {
        run.client.submit(check_safety, run.store, vehicle.id, resume=not run.full, pure=False): vehicle
        for vehicle in vehicles_to_check(run.store, run.full)
    }
    for task, vehicle in tasks.items():
        try:
            task.result()
        except Exception as error:
            run.record_failure(vehicle, error)


def _group_by_pack_type(run: FleetRun) -> MembersByType:
    """Stage 1: find each vehicle's layout, which with its nameplate gives its pack type."""
    packs = []
    for vehicle in run.vehicles.values():
        pack = as_its_pack(run.store, vehicle)
        if pack.rows:
            packs.append(pack)
        else:
            _keep_result_without_rows(run, vehicle)
    layout_tasks = {
        pack.id: run.client.submit(find_layout, run.store, pack, pure=False)
        for pack in packs
        if run.full or not run.has_current_summary(pack.id)
    }
    members_by_type: MembersByType = defaultdict(list)
    for pack in packs:
        if pack.id in layout_tasks:
            try:
                layout = layout_tasks.pop(pack.id).result()
            except Exception as error:
                run.record_failure(pack, error)
                continue
        else:
            layout = VehicleSummary.model_validate(run.results[pack.id].summary).layout
        member = PackTypeMember(pack, layout)
        members_by_type[member.pack_type].append(member)
    return members_by_type


def _keep_result_without_rows(run: FleetRun, vehicle: Vehicle) -> None:
    """Let the last result of a pack whose rows have all expired stand, whatever else has changed."""
    run.record_unchanged(vehicle.id)
    result = run.results.get(vehicle.id)
    if not (result and result.summary) or vehicle.expired_to is None or is_current(vehicle, result):
        return
    analysed_to = VehicleSummary.model_validate(result.summary).last_time
    is_of_present_pack = vehicle.pack_changed is None or as_datetime(vehicle.pack_changed) <= analysed_to
    if is_of_present_pack and analysed_to <= as_datetime(vehicle.expired_to):
        run.store.results.change_key(vehicle.id, result_key(vehicle, version_ids=[], settings={}))


def _drop_chemistry_mismatches(run: FleetRun, members_by_type: MembersByType) -> None:
    """Fail, and remove from their types, the vehicles that their type's profile could not describe."""
    for pack_type, members in members_by_type.items():
        for member in chemistry_mismatches(members):
            members.remove(member)
            message = f"Its chemistry is not that of the rest of {pack_type}: give it its own --pack-type."
            run.record_failure(member.vehicle, InputError(message))


def _update_models(run: FleetRun, members_by_type: MembersByType) -> Iterator[str]:
    """Stage 2: bring each pack type's models up to date, and yield its name as soon as they are.

    One type's vehicles can then be analysed while another type is still being fitted.
    """
    up_to_date_types = []
    types_by_task: dict[Future[None], str] = {}
    for pack_type, members in members_by_type.items():
        try:
            task = update_pack_type_models(run.store, run.client, pack_type, members, run.full)
        except Exception as error:
            for member in members:
                run.record_failure(member.vehicle, error)
            continue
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
    run: FleetRun, pack_type: str, members: list[PackTypeMember]
) -> "dict[Future[None], Vehicle]":
    """Stage 3: submit a task for each vehicle of the type whose stored result is not current."""
    versions = versions_in_use(run.store, pack_type)
    version_ids = [version.id for version in versions.values()]
    settings = read_settings(run.store, pack_type)
    vehicle_settings = settings.per_vehicle
    models_task = None
    tasks = {}
    for member in members:
        vehicle = run.vehicles[member.vehicle.id]
        key = result_key(vehicle, version_ids, vehicle_settings)
        if _stored_result_stands(run, vehicle, key):
            run.record_unchanged(vehicle.id)
            continue
        if models_task is None:
            models_task = run.client.submit(load_pack_type_models, run.store, versions, pure=False)
        models = models_task if member.can_be_modelled else PackTypeModels()
        task = run.client.submit(
            _analyse_and_save, run.store, member, models, settings, key, resume=not run.full, pure=False
        )
        tasks[task] = vehicle
    return tasks


def _stored_result_stands(run: FleetRun, vehicle: Vehicle, key: str) -> bool:
    if not run.has_current_summary(vehicle.id):
        return False
    # With no new rows, another analysis would only see less than the stored one did.
    if vehicle.expired_to is not None:
        return True
    return not run.full and run.results[vehicle.id].key == key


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
    add_archived_history(store, vehicle, summary, result.detail)
    with store.catalog.writing():
        if store.find_registration(vehicle.id) is None:
            return  # It was deleted or renamed meanwhile.
        reconcile_alerts(store, vehicle.id, result.findings, _VEHICLE_ALERT_KINDS, last_seen_s(vehicle))
        store.results.save(vehicle.id, key, summary, traces=analysis.soc_traces, detail=result.detail)
        if analysis.checkpoint:
            store.results.save_checkpoint(vehicle.id, analysis.checkpoint, history.segments)


def _wait_for_vehicles(
    run: FleetRun, tasks: "dict[Future[None], Vehicle]", progress: Callable[[float], None] | None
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
            run.record_analysed(vehicle.id)
        if progress:
            progress(1 - len(tasks) / total)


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
