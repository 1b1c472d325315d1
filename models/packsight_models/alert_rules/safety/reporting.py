"""Turn the rules' verdicts on single rows into findings, with their messages and evidence."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Sensor, Severity
from packsight_models.alert_rules.merging import merge_findings
from packsight_models.alert_rules.safety.readings import Columns
from packsight_models.alert_rules.safety.rule import Quantity, Verdict
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import HOUR_S

# These constants were chosen by judgement.
MAX_INTERRUPTION_S = HOUR_S
"""A condition that returns within this time continues the same finding."""
_EVIDENCE_ROWS = 60
_EVIDENCE_S = 6 * HOUR_S
"""The evidence shows at most that many rows, and this much time, on either side of a finding's start."""
_MIN_NAMED_CELL_OFFSET_V = 0.1
"""A finding names a cell only if it is this far from the median cell."""

_Period = list[tuple[int, Verdict]]
"""Verdicts that say the same thing, each with the number of its row."""


def findings_of(verdicts: Iterable[tuple[int, Verdict]], rows: Telemetry, readings: Columns) -> list[Finding]:
    """Make one finding of each condition in a batch. The verdicts come in the order of their rows."""
    clock_s = readings.clock_s
    periods_by_subject: dict[object, list[_Period]] = defaultdict(list)
    for number, verdict in verdicts:
        subject = (verdict.kind, verdict.severity, verdict.unconfirmed, verdict.quantity, verdict.cell)
        periods = periods_by_subject[subject]
        if not periods or clock_s[number] - clock_s[periods[-1][-1][0]] > MAX_INTERRUPTION_S:
            periods.append([])
        periods[-1].append((number, verdict))
    findings = [
        _finding(period, rows, readings) for periods in periods_by_subject.values() for period in periods
    ]
    return merge_findings(findings, MAX_INTERRUPTION_S)


def finding_of_last_reading(verdict: Verdict) -> Finding:
    """Make a finding of a verdict from `Rule.pending`, whose rows are no longer at hand."""
    assert verdict.since_s is not None
    evidence = AlertEvidence(_axis_label(verdict.quantity), [verdict.since_s], [verdict.value], verdict.limit)
    return _described(verdict, [verdict.since_s], verdict.cell, evidence)


def _finding(period: _Period, rows: Telemetry, readings: Columns) -> Finding:
    first_row, first = period[0]
    worst = max((verdict for _, verdict in period), key=_peak)
    times_s = readings.time_s[[number for number, _ in period]].tolist()
    if first.since_s is not None:
        times_s.append(first.since_s)

    shown = np.arange(max(first_row - _EVIDENCE_ROWS, 0), min(first_row + _EVIDENCE_ROWS, len(rows)))
    shown = shown[np.abs(readings.time_s[shown] - readings.time_s[first_row]) < _EVIDENCE_S]
    values = getattr(readings, worst.quantity.column)[shown]
    evidence = AlertEvidence.of(_axis_label(worst.quantity), readings.time_s[shown], values, worst.limit)
    return _described(worst, times_s, first.cell or _outlying_cell(first, rows, first_row), evidence)


def _described(
    worst: Verdict, times_s: Sequence[float], cell: int | None, evidence: AlertEvidence
) -> Finding:
    return Finding(
        kind=worst.kind,
        severity=worst.severity,
        cell=cell,
        first_s=min(times_s),
        last_s=max(times_s),
        message=_message(worst),
        evidence=evidence,
        critical_s=min(times_s) if worst.severity is Severity.CRITICAL else None,
        sensor=worst.quantity.sensor,
        unconfirmed=worst.unconfirmed,
        peak=_peak(worst),
    )


def _peak(verdict: Verdict) -> float:
    return -verdict.value if verdict.quantity.lower_is_worse else abs(verdict.value)


def _message(verdict: Verdict) -> str:
    unit = verdict.quantity.unit
    message = f"{verdict.quantity.label}: {verdict.value:.4g} {unit}".rstrip()
    if verdict.limit is not None:
        message += f", against a limit of {verdict.limit:.4g} {unit}"
    return f"{message}. {verdict.note}".rstrip()


def _axis_label(quantity: Quantity) -> str:
    return f"{quantity.label}, {quantity.unit}" if quantity.unit else quantity.label


def _outlying_cell(verdict: Verdict, rows: Telemetry, row: int) -> int | None:
    """Return the cell, counted from 1, whose voltage stands out on this row, if the verdict concerns one."""
    is_thermal_event = verdict.kind is AlertKind.THERMAL_EVENT
    concerns_cell = is_thermal_event or verdict.quantity.sensor is Sensor.CELL_VOLTAGE
    cell_v = rows.signals.get("cell_voltage_v")
    if not concerns_cell or cell_v is None or not np.isfinite(cell_v[row]).any():
        return None
    offset_v = np.nan_to_num(cell_v[row] - np.nanmedian(cell_v[row]))
    cell = int(
        offset_v.argmin() if is_thermal_event or verdict.quantity.lower_is_worse else offset_v.argmax()
    )
    return cell + 1 if abs(offset_v[cell]) > _MIN_NAMED_CELL_OFFSET_V else None
