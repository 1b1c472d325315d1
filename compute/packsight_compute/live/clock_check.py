"""Find the rows of a batch whose time cannot be right, and describe the fault of the vehicle's clock."""

import numpy as np

from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.numerics.arrays import Mask
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import HOUR_S

_EARLIEST_TIME_US = int(np.datetime64("2010-01-01", "us").astype(np.int64))
"""No vehicle is taken to have logged before this. A clock that was reset shows 1970 or 2000."""
_MAX_CLOCK_SKEW_US = 600 * 10**6
"""How far a vehicle's clock may be from the server's. It was chosen by judgement."""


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


def clock_fault(rows: Telemetry, plausible: Mask, received_us: int, sent_us: int | None) -> Finding:
    """Describe the error of the clock behind a batch that has at least one implausible row."""
    if sent_us is not None and _is_skewed(sent_us, received_us):
        vehicle_time_us = sent_us
    else:
        vehicle_time_us = int(rows.time[~plausible][-1].astype(np.int64))
    received_s = received_us / 1e6
    error_hours = (vehicle_time_us - received_us) / (HOUR_S * 1e6)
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
