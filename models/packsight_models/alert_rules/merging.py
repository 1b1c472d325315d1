"""Tell which findings are about one condition, and merge them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Protocol

from packsight_models.alert_rules.findings import AlertKind, Finding, Sensor
from packsight_models.protocol.timestamps import DAY_S

MAX_CONDITION_GAP_S = 21 * DAY_S
"""Findings of one kind on one cell that are nearer than this are one condition. Chosen by judgement."""

_KNOWN_FAULT_S = 3 * DAY_S
"""A sensor that was found faulty explains its own unconfirmed readings for this long. Chosen by judgement."""


class Sighting(Protocol):
    """What a finding and an alert have in common."""

    @property
    def kind(self) -> AlertKind: ...
    @property
    def cell(self) -> int | None: ...
    @property
    def sensor(self) -> Sensor | None: ...
    @property
    def unconfirmed(self) -> bool: ...
    @property
    def first_s(self) -> float: ...
    @property
    def last_s(self) -> float: ...


def is_same_condition(one: Sighting, other: Sighting, max_gap_s: float = MAX_CONDITION_GAP_S) -> bool:
    """Tell whether two findings or alerts belong in one alert."""
    if one.kind is not other.kind:
        return explains(one, other) or explains(other, one)
    if gap_s(one, other) >= max_gap_s:
        return False
    if one.kind is AlertKind.THERMAL_EVENT:
        return True  # It is one event, whichever cell shows it.
    if one.kind is AlertKind.SENSOR_FAULT and one.sensor != other.sensor:
        return False
    return may_be_same_cell(one, other)


def explains(fault: Sighting, danger: Sighting) -> bool:
    """Tell whether `fault` is a fault of the very sensor that showed the unconfirmed `danger`."""
    return (
        fault.kind is AlertKind.SENSOR_FAULT
        and danger.unconfirmed
        and fault.sensor == danger.sensor
        and fault.first_s <= danger.last_s
        and danger.first_s <= fault.last_s + _KNOWN_FAULT_S
        and may_be_same_cell(fault, danger)
    )


def gap_s(one: Sighting, other: Sighting) -> float:
    """Return the time between two periods, which is 0 or less if they overlap."""
    return max(one.first_s, other.first_s) - min(one.last_s, other.last_s)


def may_be_same_cell(one: Sighting, other: Sighting) -> bool:
    return one.cell is None or other.cell is None or one.cell == other.cell


def merge_findings(findings: Iterable[Finding], max_gap_s: float = MAX_CONDITION_GAP_S) -> list[Finding]:
    """Merge the findings that belong to one condition, and return the conditions in order of their start."""
    conditions: list[Finding] = []
    for finding in sorted(findings, key=lambda finding: (finding.first_s, finding.unconfirmed)):
        for index, condition in enumerate(conditions):
            if is_same_condition(condition, finding, max_gap_s):
                conditions[index] = _merge_two(condition, finding)
                break
        else:
            conditions.append(finding)
    return conditions


def _merge_two(earlier: Finding, later: Finding) -> Finding:
    """Span both findings, with the kind, message and evidence of the weightier."""
    last_to_end = earlier if earlier.last_s > later.last_s else later
    critical_times_s = [finding.critical_s for finding in (earlier, later) if finding.critical_s is not None]
    return replace(
        max(earlier, later, key=_weight),
        cell=earlier.cell or later.cell,
        first_s=earlier.first_s,
        last_s=last_to_end.last_s,
        cleared=last_to_end.cleared,
        critical_s=min(critical_times_s, default=None),
    )


def _weight(finding: Finding) -> tuple[int, bool, float]:
    return finding.severity.rank, not finding.unconfirmed, finding.peak
