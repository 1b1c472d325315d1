"""Where a log is continuous, where the vehicle only slept, and where the count of charge is lost."""

from enum import IntEnum

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints, Mask, forward_fill

MAX_STEP_S = 400.0
"""The longest time between two rows over which a log still counts as continuous."""

_GAP_RANGE_S = (120.0, MAX_STEP_S)
_GAP_IN_SAMPLES = 4
_LONGEST_SLEEP_S = 24 * 3600.0
_PARKED_KM = 0.15
# How far a BMS may move its SoC, on waking, with nothing having happened.
_QUIET_SOC = 0.015
_CORRECTION_SOC = 0.12


class Continuity(IntEnum):
    """How a row follows from the one before it."""

    LOGGED = 0
    ASLEEP = 1
    """After a gap in which, by odometer, SoC and voltage, the vehicle neither drove nor charged."""
    BROKEN = 2


def gap_threshold_s(time_s: Floats) -> float:
    """The longest time between rows that is not a gap."""
    usual_s = float(np.median(np.diff(time_s))) if len(time_s) > 1 else 0.0
    return float(np.clip(_GAP_IN_SAMPLES * usual_s, *_GAP_RANGE_S))


def counted_charge_ah(time_s: Floats, current_a: Floats, logged: Mask) -> Floats:
    """The running trapezoid integral of the current. A gap adds nothing."""
    step_ah = np.zeros(len(time_s))
    step_ah[1:] = np.diff(time_s) * (current_a[1:] + current_a[:-1]) / 7200
    return np.cumsum(np.where(logged, step_ah, 0.0))


def count_variance_ah2(time_s: Floats, current_a: Floats, logged: Mask) -> Floats:
    """The running variance of that integral, from how much the current changes between samples.

    A single step somewhere in an interval gives (step × interval)² / 12, and white noise gives half
    that square; driving lies between.
    """
    unseen_ah = np.zeros(len(time_s))
    unseen_ah[1:] = np.diff(time_s) * np.diff(current_a) / 3600
    return np.cumsum(np.where(logged, unseen_ah**2 / 4, 0.0))


def classify_continuity(
    time_s: Floats, resting: Mask, soc: Floats, odometer_km: Floats, voltage_v: Floats
) -> Ints:
    """A `Continuity` for each row. Without the BMS's SoC no gap can be shown to be a sleep."""
    step_s = np.diff(time_s, prepend=-np.inf)
    links = np.where(step_s <= gap_threshold_s(time_s), Continuity.LOGGED, Continuity.BROKEN).astype(np.int8)
    after = np.flatnonzero((links == Continuity.BROKEN) & (step_s <= _LONGEST_SLEEP_S))

    def change(values: Floats) -> Floats:
        return np.asarray(forward_fill(values[::-1])[::-1][after] - forward_fill(values)[after - 1])

    moved_soc, moved_km = change(soc), np.abs(change(odometer_km))
    quiet = (np.abs(moved_soc) <= _QUIET_SOC) & ~(moved_km > _PARKED_KM)
    # A BMS that raises its SoC while the voltage falls is correcting itself; a charge would raise both.
    corrected = (moved_km <= _PARKED_KM) & resting[after - 1] & (np.abs(moved_soc) <= _CORRECTION_SOC)
    corrected &= (moved_soc < 0) | (change(voltage_v) <= 0)
    links[after[quiet | corrected]] = Continuity.ASLEEP
    return links
