"""Split a track into drives, charges and rests. No episode spans a gap."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from packsight_models.numerics.arrays import Ints, Mask
from packsight_models.preprocessing.equivalent_cell import REST_C_RATE, EquivalentCellSeries
from packsight_models.preprocessing.gaps import Continuity

# Braking charges the pack too, but not for this long, and a red light is no rest.
_SHORTEST_CHARGE_S = 240.0
_SHORTEST_REST_S = 300.0
_DOWNHILL_KM = 1.5


class Activity(StrEnum):
    DRIVE = "drive"
    CHARGE = "charge"
    REST = "rest"


@dataclass(frozen=True)
class Episode:
    """Rows `start` up to, but without, `stop`."""

    activity: Activity
    start: int
    stop: int


def split_episodes(cell_series: EquivalentCellSeries) -> list[Episode]:
    """Episodes that cover every row once. A load at a standstill, such as heating, counts as a drive."""
    if not len(cell_series):
        return []
    gap = cell_series.continuity != Continuity.LOGGED
    idle = np.abs(cell_series.c_rate) < REST_C_RATE
    start, stop = _runs(np.where(idle, 0, np.sign(cell_series.c_rate)).astype(np.int8), gap)
    lasted_s = cell_series.time_s[stop - 1] - cell_series.time_s[start]
    rolled = cell_series.odometer_km[stop - 1] - cell_series.odometer_km[start] > _DOWNHILL_KM
    alone = gap[start] & np.append(gap[start[1:]], True)
    charge = ~idle[start] & (cell_series.c_rate[start] > 0) & (lasted_s >= _SHORTEST_CHARGE_S) & ~rolled
    rest = idle[start] & ((lasted_s >= _SHORTEST_REST_S) | alone)

    # A charger that pauses for a moment has not ended its charge.
    charge[1:-1] |= charge[:-2] & charge[2:] & ~rest[1:-1] & ~gap[start[1:-1]] & ~gap[start[2:]]
    # Waiting between a gap and a charge is no drive, however short.
    edge = np.append(True, charge[:-1]) | gap[start]
    rest |= idle[start] & ~charge & edge & np.append(charge[1:] | gap[start[1:]], True)

    activities = list(Activity)
    codes = np.repeat(np.where(charge, 1, np.where(rest, 2, 0)), stop - start)
    return [Episode(activities[codes[a]], int(a), int(b)) for a, b in zip(*_runs(codes, gap), strict=True)]


def _runs(codes: Ints, gap: Mask) -> tuple[Ints, Ints]:
    start = np.flatnonzero(gap | np.append(True, codes[1:] != codes[:-1]))
    return start, np.append(start[1:], len(codes))
