"""Run the safety rules over a vehicle's stored rows, as a pass that needs no model and no other vehicle.

See docs/reference/analysis.md.
"""

import logging
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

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
from packsight_models.preprocessing.layout import Layout
from packsight_models.protocol.errors import StorageError, Unavailable
from packsight_models.protocol.timestamps import unix_time_s

log = logging.getLogger("packsight")

_PROGRESS_VERSION = 1
"""The version of what `_Progress` stores."""

_SENSORS_JUDGED_BY_NAMEPLATE = (Sensor.CELL_VOLTAGE, Sensor.PACK_VOLTAGE, Sensor.CURRENT)


@dataclass(frozen=True)
class _Progress:
    """The rules' state and findings after a vehicle's oldest segments. It is only a cache."""

    layout: Layout
    segment_count: int = 0
    digest: str = ""
    """Of those segments' ids and the setup. Segments never change, so equal ids mean equal rows."""
    monitor: dict[str, Any] | None = None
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
    setup = safety_setup(vehicle.spec, layout, settings)

    progress = _stored_progress(store, vehicle_id) if resume else None
    if progress is None or progress.digest != _digest(segments[: progress.segment_count], setup):
        progress = _Progress(layout)
    findings, progress, damage = _check_segments(store, segments, setup, replace(progress, layout=layout))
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
    store: Store, segments: list[Segment], setup: SafetySetup, progress: _Progress
) -> tuple[list[Finding], _Progress, StorageError | None]:
    """Return all findings, the progress to save, and the error of a segment that had to be skipped."""
    monitor = setup.new_monitor()
    monitor.resume(progress.monitor)
    findings = progress.findings
    damage = None
    for index in range(progress.segment_count, len(segments)):
        if index == len(segments) - 1:
            # New rows usually replace the last segment, so the next check resumes before it.
            closed_digest = _digest(segments[:index], setup)
            progress = _Progress(progress.layout, index, closed_digest, monitor.to_dict(), findings)
        try:
            rows = store.files.read(segments[index], signals=SAFETY_SIGNALS)
        except Unavailable:
            raise
        except StorageError as error:
            damage = error
        else:
            findings = merge_findings(findings + monitor.check(rows))
    return findings + monitor.last_words(), progress, damage


def _layout_or_nameplate(store: Store, vehicle: Vehicle) -> Layout:
    """Infer the layout. Whatever goes wrong in that, the rules still run on what the operator stated."""
    try:
        return find_layout(store, vehicle)
    except Unavailable:
        raise
    except Exception:
        log.warning("The safety rules use only the nameplate of %s.", vehicle.id, exc_info=True)
        return Layout(vehicle.spec.series, vehicle.spec.chemistry, vehicle.spec.rated_ah)


def _with_nameplate_doubt(finding: Finding, layout: Layout) -> Finding:
    if layout.doubt and finding.sensor in _SENSORS_JUDGED_BY_NAMEPLATE:
        return replace(finding, message=f"{finding.message} {layout.doubt}")
    return finding


def _stored_progress(store: Store, vehicle_id: str) -> _Progress | None:
    check = store.safety_checks.find(vehicle_id)
    if check is None or check.state.get("version") != _PROGRESS_VERSION:
        return None
    return _PROGRESS_JSON.validate_python(check.state)


def _digest(segments: list[Segment], setup: SafetySetup) -> str:
    return digest(MODEL_VERSION, STATE_VERSION, [segment.id for segment in segments], setup)


def _check_key(vehicle: Vehicle, settings: PackSettings) -> str:
    return digest(MODEL_VERSION, vehicle.data_version, vehicle.spec, vehicle.simulated, settings.limits)
