"""Decide which rows belong to a charge, for episodes, charge curves, co-estimation and the on-board agent.

This module runs on the vehicle, so it needs only NumPy. See docs/methods/preprocessing.md.
"""

from typing import NamedTuple, overload

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.preprocessing.gaps import MAX_STEP_S, counted_charge_ah, gap_threshold_s

# These thresholds were chosen by judgement.
CHARGING_C_RATE = 0.008
"""The current, in C, beyond which a row counts as charging or, with the other sign, as discharging."""

MIN_CHARGE_S = 240.0
"""The shortest charge. Regenerative braking also charges the pack, but not for this long."""

_MAX_TAPER_STEP_S = 1800.0
"""The longest time between rows at constant voltage, where many cyclers log only when the current falls."""

_TAPER_VOLTAGE_TOLERANCE_V = 0.004
"""The largest change of cell voltage between two rows that counts as constant voltage."""


class Runs(NamedTuple):
    """Runs of consecutive rows. Run k holds the rows `start[k]:stop[k]`."""

    start: Ints
    stop: Ints


class CountedCharge(NamedTuple):
    """The rows of one charge, and the charge counted at each of them from an arbitrary origin."""

    rows: Ints
    charge_ah: Floats


@overload
def is_charging(current_a: float, rated_ah: float) -> bool: ...
@overload
def is_charging(current_a: Floats, rated_ah: float) -> Mask: ...
def is_charging(current_a: float | Floats, rated_ah: float) -> bool | Mask:
    """Tell whether a current, or each of an array of them, charges the cell. NaN does not."""
    return current_a > CHARGING_C_RATE * rated_ah


@overload
def is_discharging(current_a: float, rated_ah: float) -> bool: ...
@overload
def is_discharging(current_a: Floats, rated_ah: float) -> Mask: ...
def is_discharging(current_a: float | Floats, rated_ah: float) -> bool | Mask:
    """Tell whether a current, or each of an array of them, discharges the cell. NaN does not."""
    return current_a < -CHARGING_C_RATE * rated_ah


def ends_charge(current_a: float, since_charging_s: float, rated_ah: float) -> bool:
    """Tell whether one row of a live stream ends the charge in progress, by a discharge or by a gap.

    Args:
        current_a: The row's current, positive when charging.
        since_charging_s: The time since the charge's last row. It is negative if the clock was put back.
        rated_ah: The cell's rated capacity.
    """
    return is_discharging(current_a, rated_ah) or abs(since_charging_s) > MAX_STEP_S


def find_runs(labels: Ints | Mask, after_gap: Mask | None = None) -> Runs:
    """Split rows into runs of equal labels. A row marked in `after_gap` always starts a run."""
    starts_run = np.ones(len(labels), bool)
    starts_run[1:] = labels[1:] != labels[:-1]
    if after_gap is not None:
        starts_run |= after_gap
    edges = np.append(np.flatnonzero(starts_run), len(labels))
    return Runs(start=edges[:-1], stop=edges[1:])


def find_finished_charges(time_s: Floats, current_a: Floats, rated_ah: float) -> list[slice]:
    """Find each run of rows without a discharge that outlasts `MIN_CHARGE_S` and that a discharge ends.

    A run includes the rests around its charge, and may be nothing but a rest.
    """
    discharging = is_discharging(current_a, rated_ah)
    charges = []
    for start, stop in zip(*find_runs(discharging), strict=True):
        if discharging[start] or stop == len(time_s):
            continue
        if time_s[stop] - time_s[start] > MIN_CHARGE_S:
            charges.append(slice(int(start), int(stop)))
    return charges


def find_largest_charge(
    time_s: Floats, current_a: Floats, voltage_v: Floats, rated_ah: float
) -> CountedCharge:
    """Find the charge that takes in the most, among those that no gap or discharge interrupts.

    Args:
        time_s: The time of each row. A step back in time ends a charge.
        current_a: The current, positive when charging, with no NaN.
        voltage_v: The voltage of one cell, with no NaN.
        rated_ah: The cell's rated capacity.

    Returns:
        The charging rows of that charge, without its pauses. It has no rows if fewer than two are charging.
    """
    charging = is_charging(current_a, rated_ah)
    if charging.sum() < 2:
        return CountedCharge(rows=np.empty(0, np.int64), charge_ah=np.empty(0))

    constant_voltage = np.abs(np.diff(voltage_v, prepend=0.0)) < _TAPER_VOLTAGE_TOLERANCE_V
    tapering = constant_voltage & (np.diff(current_a, prepend=0.0) < 0)
    max_step_s = np.where(tapering, _MAX_TAPER_STEP_S, gap_threshold_s(time_s[charging]))
    step_s = np.diff(time_s, prepend=time_s[0])
    interrupted = (step_s > max_step_s) | (step_s < 0) | is_discharging(current_a, rated_ah)

    between_charging_rows = charging & np.roll(charging, 1) & ~interrupted
    charge_ah = counted_charge_ah(time_s, current_a, between_charging_rows)
    run_number = np.cumsum(interrupted)
    charge_by_run_ah = np.bincount(run_number, weights=np.diff(charge_ah, prepend=0.0))
    rows = np.flatnonzero(charging & (run_number == charge_by_run_ah.argmax()))
    return CountedCharge(rows=rows, charge_ah=charge_ah[rows])
