"""Split an equivalent-cell series into drives, charges and rests (docs/methods/preprocessing.md)."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from packsight_models.numerics.arrays import Ints, Mask
from packsight_models.preprocessing.charge_detection import MIN_CHARGE_S, Runs, find_runs
from packsight_models.preprocessing.equivalent_cell import REST_C_RATE, EquivalentCellSeries
from packsight_models.preprocessing.gaps import MIN_CHARGING_C_RATE, Continuity
from packsight_models.protocol.timestamps import HOUR_S

# These thresholds were chosen by judgement.
_MIN_REST_S = 300.0
"""The shortest rest. A wait at a red light is part of the drive."""

_MAX_CHARGE_DISTANCE_KM = 1.5
"""A vehicle that moves further than this while its pack charges is braking downhill."""

_MAX_SLOW_C_RATE = 2 * REST_C_RATE
_MIN_SLOW_CHARGE_SHARE = 0.04
"""A slow charge has a mean current below that, and must take in this share of the capacity to be seen."""

_MIN_SOC_PER_COUNTED_SHARE = 0.5
_MIN_VOLTS_PER_COUNTED_SHARE = 0.05
"""The SoC, or else the voltage, must rise this much with the count, or the current is just an offset."""


class Activity(StrEnum):
    """What a vehicle is doing."""

    DRIVE = "drive"
    CHARGE = "charge"
    REST = "rest"


@dataclass(frozen=True)
class Episode:
    """One drive, charge or rest, which holds the rows `start:stop`."""

    activity: Activity
    start: int
    stop: int


def split_episodes(cell_series: EquivalentCellSeries) -> list[Episode]:
    """Split the rows into episodes, so that each row is in exactly one and no episode spans a gap.

    A load at a standstill, such as heating, counts as a drive.
    """
    if not len(cell_series):
        return []
    after_gap = cell_series.continuity != Continuity.LOGGED
    c_rate = cell_series.c_rate
    direction = np.where(np.abs(c_rate) < REST_C_RATE, 0, np.sign(c_rate)).astype(np.int8)
    for rows in _slow_charges(cell_series, after_gap):
        direction[rows] = 1
    runs = find_runs(direction, after_gap)
    is_charge, is_rest = _classify_runs(cell_series, runs, direction[runs.start], after_gap)

    activities = (Activity.DRIVE, Activity.CHARGE, Activity.REST)
    activity_of_run = np.full(len(runs.start), activities.index(Activity.DRIVE))
    activity_of_run[is_rest] = activities.index(Activity.REST)
    activity_of_run[is_charge] = activities.index(Activity.CHARGE)
    activity_of_row = np.repeat(activity_of_run, runs.stop - runs.start)
    return [
        Episode(activities[activity_of_row[start]], int(start), int(stop))
        for start, stop in zip(*find_runs(activity_of_row, after_gap), strict=True)
    ]


def _slow_charges(cell_series: EquivalentCellSeries, after_gap: Mask) -> list[slice]:
    """Find the charges whose current alone would pass for a rest, as from a household socket."""
    runs = find_runs(cell_series.c_rate > MIN_CHARGING_C_RATE, after_gap)
    first = runs.start
    last = runs.stop - 1
    share = (cell_series.charge_ah[last] - cell_series.charge_ah[first]) / cell_series.nominal_ah
    hours = (cell_series.time_s[last] - cell_series.time_s[first]) / HOUR_S
    is_slow = (share >= _MIN_SLOW_CHARGE_SHARE) & (share < _MAX_SLOW_C_RATE * hours)
    candidates = [slice(int(first[run]), int(runs.stop[run])) for run in np.flatnonzero(is_slow)]
    return [rows for rows in candidates if _gains_charge(cell_series, rows)]


def _gains_charge(cell_series: EquivalentCellSeries, rows: slice) -> bool:
    # The first quarter is left out, since the voltage also rises as a pack recovers from a drive.
    settled = slice(rows.start + (rows.stop - rows.start) // 4, rows.stop)
    share = cell_series.charge_ah[settled] / cell_series.nominal_ah
    for values, min_slope in (
        (cell_series.bms_soc[settled], _MIN_SOC_PER_COUNTED_SHARE),
        (cell_series.cell_v[settled], _MIN_VOLTS_PER_COUNTED_SHARE),
    ):
        is_known = np.isfinite(values)
        if is_known.sum() > 1:
            return bool(np.polyfit(share[is_known], values[is_known], 1)[0] >= min_slope)
    return False


def _classify_runs(
    cell_series: EquivalentCellSeries, runs: Runs, direction: Ints, after_gap: Mask
) -> tuple[Mask, Mask]:
    """Mark which runs of one current direction are charges, and which are rests. The others are driving."""
    first = runs.start
    last = runs.stop - 1
    idle = direction == 0
    duration_s = cell_series.time_s[last] - cell_series.time_s[first]
    downhill = cell_series.odometer_km[last] - cell_series.odometer_km[first] > _MAX_CHARGE_DISTANCE_KM
    gap_before = after_gap[first]
    gap_after = np.append(gap_before[1:], True)

    is_charge = (direction > 0) & (duration_s >= MIN_CHARGE_S) & ~downhill
    is_rest = idle & ((duration_s >= _MIN_REST_S) | (gap_before & gap_after))

    # A charger that pauses for a moment has not ended its charge.
    between_charges = is_charge[:-2] & is_charge[2:]
    is_charge[1:-1] |= between_charges & ~is_rest[1:-1] & ~gap_before[1:-1] & ~gap_after[1:-1]

    # Waiting between a gap and a charge is no drive, however short the wait.
    after_charge_or_gap = np.append(True, is_charge[:-1]) | gap_before
    before_charge_or_gap = np.append(is_charge[1:], True) | gap_after
    is_rest |= idle & ~is_charge & after_charge_or_gap & before_charge_or_gap
    return is_charge, is_rest
