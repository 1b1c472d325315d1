"""Find the rows of a batch whose time cannot be right, and describe the fault of the vehicle's clock."""

from dataclasses import replace

import numpy as np

from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.numerics.arrays import Mask
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

_EARLIEST_TIME_US = int(np.datetime64("2010-01-01", "us").astype(np.int64))
"""No vehicle is taken to have logged before this. A clock that was reset shows 1970 or 2000."""
_MAX_CLOCK_SKEW_US = 600 * 10**6
"""How far a vehicle's clock may be from the server's. It was chosen by judgement."""
_MAX_BACKDATING_S = 7 * DAY_S
"""What set-aside rows show is dated at most this long before their arrival. Chosen by judgement."""


def has_plausible_time(rows: Telemetry, received_us: int, sent_us: int | None) -> Mask:
    """Mark the rows whose time can be right.

    Args:
        rows: One batch.
        received_us: When it arrived, by the server's clock.
        sent_us: When it was sent, by the vehicle's clock. If that is wrong, no row is plausible.
    """
    if _is_skewed(sent_us, received_us):
        return np.zeros(len(rows), bool)
    time_us = rows.time.astype(np.int64)
    return np.asarray((time_us >= _EARLIEST_TIME_US) & (time_us < received_us + _MAX_CLOCK_SKEW_US))


def is_plausible_time(time_s: float, received_us: int) -> bool:
    """Tell whether a Unix time that a vehicle reports can be right."""
    return _EARLIEST_TIME_US <= time_s * 1e6 < received_us + _MAX_CLOCK_SKEW_US


def clock_error_s(rows: Telemetry, plausible: Mask, received_us: int, sent_us: int | None) -> float:
    """Return how far ahead the clock is that dated a batch with at least one implausible row."""
    if sent_us is not None and _is_skewed(sent_us, received_us):
        return (sent_us - received_us) / 1e6
    return (int(rows.time[~plausible][-1].astype(np.int64)) - received_us) / 1e6


def dated_by_server(finding: Finding, error_s: float, received_us: int) -> Finding:
    """Move a finding from a vehicle's clock, which is `error_s` ahead, to the server's."""
    received_s = received_us / 1e6

    def corrected(time_s: float) -> float:
        return min(max(time_s - error_s, received_s - _MAX_BACKDATING_S), received_s)

    return replace(
        finding,
        first_s=corrected(finding.first_s),
        last_s=corrected(finding.last_s),
        critical_s=None if finding.critical_s is None else corrected(finding.critical_s),
        message=f"{finding.message} The vehicle's clock is wrong, so the time is an estimate.",
        evidence=replace(finding.evidence, time_s=[corrected(time_s) for time_s in finding.evidence.time_s]),
    )


def clock_fault(rows: Telemetry, plausible: Mask, received_us: int, sent_us: int | None) -> Finding:
    """Describe the error of the clock behind a batch that has at least one implausible row."""
    received_s = received_us / 1e6
    error_hours = clock_error_s(rows, plausible, received_us, sent_us) / HOUR_S
    direction = "ahead" if error_hours > 0 else "behind"
    return Finding(
        kind=AlertKind.CLOCK_FAULT,
        severity=Severity.WARNING,
        cell=None,
        first_s=received_s,
        last_s=received_s,
        message=f"Its clock is {abs(error_hours):,.1f} hours {direction}.",
        evidence=AlertEvidence("Clock's error, hours", [received_s], [round(error_hours, 2)]),
    )


def _is_skewed(sent_us: int | None, received_us: int) -> bool:
    return sent_us is not None and abs(sent_us - received_us) >= _MAX_CLOCK_SKEW_US
