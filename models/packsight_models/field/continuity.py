"""Where a log is continuous, where the vehicle only slept, and where the count of charge is lost."""

from enum import IntEnum

import numpy as np

from packsight_models.arrays import Floats, Ints, Mask, Times

_GAP_RANGE_S = (120.0, 400.0)
_GAP_IN_SAMPLES = 4
_LONGEST_SLEEP_S = 24 * 3600.0
_PARKED_KM = 0.15
# How far a BMS may move its SoC, on waking, with nothing having happened.
_QUIET_SOC = 0.015
_CORRECTION_SOC = 0.12


class Link(IntEnum):
    """How a row follows from the one before it."""

    LOGGED = 0
    ASLEEP = 1
    """After a gap in which, by odometer, SoC and voltage, the vehicle neither drove nor charged."""
    BROKEN = 2


def seconds(time: Times) -> Floats:
    """Unix seconds."""
    return time.astype("datetime64[us]").astype(np.int64) / 1e6


def instant(time_s: float) -> np.datetime64:
    return np.datetime64(round(time_s * 1e6), "us")


def rows_by_day(time_s: Floats) -> list[Ints]:
    """The rows of each UTC day, for times in order."""
    return np.split(np.arange(len(time_s)), np.flatnonzero(np.diff(time_s // 86400)) + 1)


def longest_step_s(time_s: Floats) -> float:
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


def link_rows(time_s: Floats, resting: Mask, soc: Floats, odometer_km: Floats, voltage_v: Floats) -> Ints:
    """A `Link` for each row. Without the BMS's SoC no gap can be shown to be a sleep."""
    step_s = np.diff(time_s, prepend=-np.inf)
    links = np.where(step_s <= longest_step_s(time_s), Link.LOGGED, Link.BROKEN).astype(np.int8)
    after = np.flatnonzero((links == Link.BROKEN) & (step_s <= _LONGEST_SLEEP_S))

    def change(values: Floats) -> Floats:
        return np.asarray(filled(values[::-1])[::-1][after] - filled(values)[after - 1])

    moved_soc, moved_km = change(soc), np.abs(change(odometer_km))
    quiet = (np.abs(moved_soc) <= _QUIET_SOC) & ~(moved_km > _PARKED_KM)
    # A BMS that raises its SoC while the voltage falls is correcting itself; a charge would raise both.
    corrected = (moved_km <= _PARKED_KM) & resting[after - 1] & (np.abs(moved_soc) <= _CORRECTION_SOC)
    corrected &= (moved_soc < 0) | (change(voltage_v) <= 0)
    links[after[quiet | corrected]] = Link.ASLEEP
    return links


def filled(values: Floats) -> Floats:
    """Each NaN replaced by the last value before it, if there is one."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    return np.asarray(values[np.maximum.accumulate(np.where(missing, 0, np.arange(len(values))))])
