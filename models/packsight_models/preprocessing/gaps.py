"""Find the gaps in a log, and count charge between them (docs/methods/preprocessing.md)."""

from enum import IntEnum

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints, Mask, backward_fill, forward_fill
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

# These thresholds were chosen by judgement.
MAX_STEP_S = 400.0
"""The longest time between two rows over which a log still counts as continuous."""

_MIN_GAP_S = 120.0
"""A step of up to this long is never a gap, however often the vehicle logs."""

_GAP_IN_INTERVALS = 4
"""Between those two bounds, a step is a gap if it is longer than this many usual logging intervals."""

_MAX_SLEEP_S = DAY_S
"""The count of charge is not carried across a longer gap."""

_MAX_PARKED_KM = 0.15
"""How far the odometer may move across a gap in which the vehicle stayed parked."""

_MAX_SLEEP_SOC_CHANGE = 0.015
"""How far the BMS's SoC may move across a gap in which nothing happened."""

_MAX_SOC_CORRECTION = 0.12
"""How far it may move if the BMS has evidently corrected itself from the rested voltage."""


class Continuity(IntEnum):
    """How a row follows from the one before it."""

    LOGGED = 0
    """No gap lies between them."""
    ASLEEP = 1
    """After a gap in which, by odometer, SoC and voltage, the vehicle neither drove nor charged."""
    BROKEN = 2
    """After a gap in which an unknown charge may have flowed. The first row is also marked so."""


def gap_threshold_s(time_s: Floats) -> float:
    """Return the longest step between these rows that is not a gap (docs/methods/preprocessing.md, eq. 1)."""
    usual_interval_s = float(np.median(np.diff(time_s))) if len(time_s) > 1 else 0.0
    return float(np.clip(_GAP_IN_INTERVALS * usual_interval_s, _MIN_GAP_S, MAX_STEP_S))


def counted_charge_ah(time_s: Floats, current_a: Floats, logged: Mask) -> Floats:
    """Integrate the current by the trapezoid rule (docs/methods/preprocessing.md, eq. 2).

    The step up to a row adds nothing unless that row is marked in `logged`.
    """
    step_ah = np.zeros(len(time_s))
    step_ah[1:] = np.diff(time_s) * (current_a[1:] + current_a[:-1]) / (2 * HOUR_S)
    return np.cumsum(np.where(logged, step_ah, 0.0))


def count_variance_ah2(time_s: Floats, current_a: Floats, logged: Mask) -> Floats:
    """Return the running variance of `counted_charge_ah` (docs/methods/preprocessing.md, eq. 3).

    The variance comes from what the current did between rows. Take the square of the interval times the
    change of current. One jump somewhere in the interval gives a twelfth of that, and white noise gives a
    half. Driving lies between the two, and is given a quarter.
    """
    unseen_ah = np.zeros(len(time_s))
    unseen_ah[1:] = np.diff(time_s) * np.diff(current_a) / HOUR_S
    return np.cumsum(np.where(logged, unseen_ah**2 / 4, 0.0))


def classify_continuity(
    time_s: Floats, resting: Mask, bms_soc: Floats, odometer_km: Floats, voltage_v: Floats
) -> Ints:
    """Give each row a `Continuity`.

    Args:
        time_s: The time of each row.
        resting: The rows at which the current is low.
        bms_soc: The BMS's SoC as a fraction. Without it, no gap can be shown to be a sleep.
        odometer_km: The odometer. Like the other signals, it is NaN where it is missing.
        voltage_v: The pack's voltage.
    """
    step_s = np.diff(time_s, prepend=-np.inf)
    logged = step_s <= gap_threshold_s(time_s)
    continuity = np.where(logged, Continuity.LOGGED, Continuity.BROKEN).astype(np.int8)

    after_gap = np.flatnonzero(~logged & (step_s <= _MAX_SLEEP_S))
    soc_change = _change_across_gaps(bms_soc, after_gap)
    distance_km = np.abs(_change_across_gaps(odometer_km, after_gap))
    voltage_change_v = _change_across_gaps(voltage_v, after_gap)

    # Without an odometer the distance is NaN, and the vehicle counts as neither moved nor parked.
    moved = distance_km > _MAX_PARKED_KM
    parked = distance_km <= _MAX_PARKED_KM
    unchanged = (np.abs(soc_change) <= _MAX_SLEEP_SOC_CHANGE) & ~moved
    # A BMS that raises its SoC while the voltage falls is correcting itself; a charge would raise both.
    not_charged = (soc_change < 0) | (voltage_change_v <= 0)
    corrected = parked & resting[after_gap - 1] & (np.abs(soc_change) <= _MAX_SOC_CORRECTION) & not_charged
    continuity[after_gap[unchanged | corrected]] = Continuity.ASLEEP
    return continuity


def _change_across_gaps(values: Floats, after_gap: Ints) -> Floats:
    """Return the first reading after each gap less the last reading before it."""
    return np.asarray(backward_fill(values)[after_gap] - forward_fill(values)[after_gap - 1])
