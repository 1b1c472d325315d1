"""Run the safety rules over a vehicle's stored rows, as a pass that needs no model and no other vehicle.

See docs/reference/analysis.md.
"""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from pydantic import TypeAdapter

from packsight_compute.alerts.lifecycle import reconcile_safety_alerts
from packsight_compute.analysis.pack_types import find_layout, pack_type_name
from packsight_compute.analysis.safety_setup import SafetySetup, safety_setup
from packsight_compute.inventory.pack_settings import PackSettings, read_settings
from packsight_compute.results.freshness import MODEL_VERSION, digest
from packsight_ingest.store import Segment, Store, Vehicle
from packsight_ingest.store.catalog.safety_checks import SafetyCheckRow
from packsight_models.alert_rules.findings import Finding, Sensor
from packsight_models.alert_rules.merging import merge_findings
from packsight_models.alert_rules.safety.monitor import STATE_VERSION
from packsight_models.alert_rules.safety.readings import SAFETY_SIGNALS
from packsight_models.preprocessing.equivalent_cell import EQUIVALENT_CELL_SIGNALS
from packsight_models.preprocessing.layout import Layout, infer_layout
from packsight_models.protocol.errors import StorageError, Unavailable
from packsight_models.protocol.nameplate import PackSpec, parse_chemistry
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import unix_time_s

log = logging.getLogger("packsight")

_PROGRESS_VERSION = 1
"""The version of what `_Progress` stores."""

_SENSORS_JUDGED_BY_NAMEPLATE = (Sensor.CELL_VOLTAGE, Sensor.PACK_VOLTAGE, Sensor.CURRENT)


class _FittedPack(NamedTuple):
    """One of the packs that a vehicle has had. Each is judged by its own nameplate."""

    setup: SafetySetup
    taken_out: np.datetime64 | None
    """None for the present pack."""


@dataclass(frozen=True)
class _Progress:
    """The rules' state and findings after a vehicle's oldest segments. It is only a cache."""

    layout: Layout
    segment_count: int = 0
    digest: str = ""
    """Of those segments' ids and the packs. Segments never change, so equal ids mean equal rows."""
    pack_index: int = 0
    monitor: dict[str, Any] | None = None
    """The state of the rules for that pack."""
    findings: list[Finding] = field(default_factory=list)
    version: int = _PROGRESS_VERSION


_PROGRESS_JSON = TypeAdapter(_Progress)


def vehicles_to_check(store: Store, full: bool) -> list[Vehicle]:
    """Return the vehicles whose rows, nameplate or limits have changed since their last check."""
    checks = {} if full else store.safety_checks.keys()

    @cache
    def settings_of(pack_type: str) -> PackSettings:
        return read_settings(store, pack_type)

    def is_checked(vehicle: Vehicle) -> bool:
        if vehicle.id not in checks:
            return False
        key, pack_type = checks[vehicle.id]
        return key == _check_key(vehicle, settings_of(pack_type))

    return [vehicle for vehicle in store.vehicles() if vehicle.rows and not is_checked(vehicle)]


def check_safety(store: Store, vehicle_id: str, resume: bool = True) -> None:
    """Bring a vehicle's safety alerts up to date with its stored rows.

    Args:
        store: The fleet.
        vehicle_id: The vehicle. One without rows is passed over.
        resume: Whether to skip the segments that the last check read. The result is the same either way.

    Raises:
        StorageError: A segment is damaged. The alerts of all the other segments have been raised.
        Unavailable: The store could not be reached.
    """
    vehicle = store.find_vehicle(vehicle_id)
    if vehicle is None or not vehicle.rows:
        return
    segments = store.segments(vehicle_id)
    layout = _layout_or_nameplate(store, vehicle)
    pack_type = pack_type_name(vehicle, layout)
    settings = read_settings(store, pack_type)
    packs = [*_former_packs(store, vehicle), _FittedPack(safety_setup(vehicle.spec, layout, settings), None)]

    progress = _stored_progress(store, vehicle_id) if resume else None
    if progress is None or progress.digest != _digest(segments[: progress.segment_count], packs):
        progress = _Progress(layout)
    findings, progress, damage = _check_segments(store, segments, packs, replace(progress, layout=layout))
    findings = [_with_nameplate_doubt(finding, layout) for finding in findings]

    with store.catalog.writing():
        if store.find_vehicle(vehicle_id) is None:
            return  # It was deleted meanwhile.
        seen_to_s = unix_time_s(segments[-1].last_time)
        reconcile_safety_alerts(store, vehicle_id, findings, seen_to_s, read_all=damage is None)
        if damage is None:
            state = _PROGRESS_JSON.dump_python(progress, mode="json")
            store.safety_checks.save(
                vehicle_id, SafetyCheckRow(_check_key(vehicle, settings), pack_type, state)
            )
    if damage:
        raise damage


def checked_layout(store: Store, vehicle_id: str) -> Layout | None:
    """Return the layout with which the vehicle's stored rows were last checked, if they were."""
    progress = _stored_progress(store, vehicle_id)
    return progress.layout if progress else None


def _check_segments(
    store: Store, segments: list[Segment], packs: list[_FittedPack], progress: _Progress
) -> tuple[list[Finding], _Progress, StorageError | None]:
    """Return all findings, the progress to save, and the error of a segment that had to be skipped."""
    pack_index = progress.pack_index
    monitor = packs[pack_index].setup.new_monitor()
    monitor.resume(progress.monitor)
    findings = progress.findings
    damage = None
    for index in range(progress.segment_count, len(segments)):
        if index == len(segments) - 1:
            # New rows usually replace the last segment, so the next check resumes before it.
            closed_digest = _digest(segments[:index], packs)
            progress = _Progress(
                progress.layout, index, closed_digest, pack_index, monitor.to_dict(), findings
            )
        try:
            rows = store.files.read(segments[index], signals=SAFETY_SIGNALS)
        except Unavailable:
            raise
        except StorageError as error:
            damage = error
            continue
        for index_of_rows, pack_rows in _split_by_pack(rows, packs):
            if index_of_rows != pack_index:
                findings = findings + monitor.pending_findings()
                pack_index = index_of_rows
                monitor = packs[pack_index].setup.new_monitor()
            findings = merge_findings(findings + monitor.check(pack_rows))
    return findings + monitor.pending_findings(), progress, damage


def _split_by_pack(rows: Telemetry, packs: list[_FittedPack]) -> Iterator[tuple[int, Telemetry]]:
    """Yield the index of each pack that has some of the rows, with those rows."""
    start = 0
    for index, pack in enumerate(packs):
        stop = len(rows) if pack.taken_out is None else int(np.searchsorted(rows.time, pack.taken_out))
        if stop > start:
            yield index, rows.rows(slice(start, stop))
        start = stop


def _former_packs(store: Store, vehicle: Vehicle) -> list[_FittedPack]:
    """Set the rules up for each pack that was taken out, from its nameplate and its first rows."""
    packs = []
    fitted = None
    for change in store.packs.changes(vehicle.id):
        nameplate = change.former_pack["nameplate"]
        chemistry = parse_chemistry(nameplate["chemistry"]) if nameplate["chemistry"] else None
        spec = PackSpec(nameplate["rated_ah"], chemistry, nameplate["series"], nameplate["pack_type"])
        layout = _stated_layout(spec)
        # A damaged segment is reported when its turn comes.
        with suppress(StorageError):
            if rows := next(store.scan(vehicle.id, fitted, change.time, EQUIVALENT_CELL_SIGNALS), None):
                layout = infer_layout(rows, spec)
        settings = read_settings(store, pack_type_name(replace(vehicle, spec=spec), layout))
        packs.append(_FittedPack(safety_setup(spec, layout, settings), change.time))
        fitted = change.time
    return packs


def _stated_layout(spec: PackSpec) -> Layout:
    return Layout(spec.series, spec.chemistry, spec.rated_ah)


def _layout_or_nameplate(store: Store, vehicle: Vehicle) -> Layout:
    """Infer the layout. Whatever goes wrong in that, the rules still run on what the operator stated."""
    try:
        return find_layout(store, vehicle)
    except Unavailable:
        raise
    except Exception:
        log.warning("The safety rules use only the nameplate of %s.", vehicle.id, exc_info=True)
        return _stated_layout(vehicle.spec)


def _with_nameplate_doubt(finding: Finding, layout: Layout) -> Finding:
    if layout.doubt and finding.sensor in _SENSORS_JUDGED_BY_NAMEPLATE:
        return replace(finding, message=f"{finding.message} {layout.doubt}")
    return finding


def _stored_progress(store: Store, vehicle_id: str) -> _Progress | None:
    check = store.safety_checks.find(vehicle_id)
    if check is None or check.state.get("version") != _PROGRESS_VERSION:
        return None
    return _PROGRESS_JSON.validate_python(check.state)


def _digest(segments: list[Segment], packs: list[_FittedPack]) -> str:
    return digest(MODEL_VERSION, STATE_VERSION, [segment.id for segment in segments], packs)


def _check_key(vehicle: Vehicle, settings: PackSettings) -> str:
    nameplate = (vehicle.spec, vehicle.simulated, vehicle.pack_changed)
    return digest(MODEL_VERSION, vehicle.data_version, nameplate, settings.limits)
