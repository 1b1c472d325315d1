"""Short spans of a track over which the count of charge holds: charges, and the minutes after waking."""

from dataclasses import dataclass, replace

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints, evenly_spaced_indices, forward_fill
from packsight_models.preprocessing.episodes import Activity, Episode
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.gaps import Continuity

MIN_CHARGE_SHARE = 0.15
"""A charge that adds less than this share of the nominal capacity says too little about the whole."""

_MARGIN_S = 900.0
_LONG_REST_S = 2 * 3600.0
_BIN_SHARE = 0.015
_BIN_S = 240.0
_NEARLY_FULL = 0.965
_RESUMED_SHARE = 0.02


@dataclass(frozen=True)
class WindowPoints:
    """Rows, or means of neighbouring rows, with the charge counted from their stretch's origin."""

    charge_ah: Floats
    charge_variance_ah2: Floats
    currents_a: Floats
    hysteresis: Floats
    temperature_c: Floats
    cell_v: Floats


@dataclass(frozen=True)
class CoulombCountWindow:
    """A charge with a margin either side, or a span after waking, whose `charge_ah` is 0."""

    time_s: float
    charge_ah: float
    charge_variance_ah2: float
    bms_start: float
    bms_end: float
    points: WindowPoints
    woke_correction: float = np.nan
    """If the stretch starts on waking from a long rest: how far the BMS then moved its SoC."""

    @property
    def full_std(self) -> float:
        """How surely a charge ended at `bms_end`: not at all, unless nearly full, where no BMS drifts."""
        return (
            0.005 + 0.3 * max(0.0, 1 - self.bms_end)
            if self.charge_ah and self.bms_end >= _NEARLY_FULL
            else np.inf
        )


def charge_spans(cell_series: EquivalentCellSeries, episodes: list[Episode]) -> list[tuple[int, int]]:
    """Each charge's first and last row. One that is resumed after a pause, undriven, is a single charge."""
    broken = np.cumsum(cell_series.continuity == Continuity.BROKEN)
    spans: list[tuple[int, int]] = []
    for episode in episodes:
        if episode.activity is not Activity.CHARGE:
            continue
        first = episode.start
        if spans:
            paused = spans[-1][1]
            drawn_ah = np.ptp(cell_series.charge_ah[paused : first + 1])
            soon = cell_series.time_s[first] - cell_series.time_s[paused] < _LONG_REST_S
            if (
                soon
                and broken[first] == broken[paused]
                and drawn_ah < _RESUMED_SHARE * cell_series.nominal_ah
            ):
                first = spans.pop()[0]
        spans.append((first, episode.stop - 1))
    return spans


def charge_windows(
    cell_series: EquivalentCellSeries, spans: list[tuple[int, int]]
) -> list[CoulombCountWindow]:
    """The charges that are long enough to use, as binned points."""
    awake_s, chain = _awake_s(cell_series), np.cumsum(cell_series.continuity == Continuity.BROKEN)
    soc_so_far, soc_to_come = forward_fill(cell_series.bms_soc), forward_fill(cell_series.bms_soc[::-1])[::-1]
    stretches = []
    for first, last in spans:
        charge_ah = cell_series.charge_ah[last] - cell_series.charge_ah[first]
        if charge_ah < MIN_CHARGE_SHARE * cell_series.nominal_ah:
            continue
        start = max(
            np.searchsorted(awake_s, awake_s[first] - _MARGIN_S), np.searchsorted(chain, chain[first])
        )
        stop = min(
            np.searchsorted(awake_s, awake_s[last] + _MARGIN_S), np.searchsorted(chain, chain[last], "right")
        )
        rows = np.arange(start, stop)
        variance = cell_series.charge_variance_ah2
        points = _points(
            cell_series, rows, first, np.abs(variance[rows] - variance[np.clip(rows, first, last)])
        )
        # The charge is binned by the charge taken in, and its margins by time.
        inside = (rows >= first) & (rows <= last)
        key = np.where(
            inside, points.charge_ah // (_BIN_SHARE * cell_series.nominal_ah), -1 - awake_s[rows] // _BIN_S
        )
        fresh = np.append(True, np.diff(key) != 0) | (cell_series.continuity[rows] != Continuity.LOGGED)
        read = np.isfinite(cell_series.bms_soc[first : last + 1])
        # Readings from far inside the charge would understate the SoC that it gained.
        ends_read = read[:3].any() and read[-3:].any()
        stretches.append(
            CoulombCountWindow(
                float(cell_series.time_s[last]),
                float(charge_ah),
                float(variance[last] - variance[first]),
                float(soc_to_come[first]) if ends_read else np.nan,
                float(soc_so_far[last]) if ends_read else np.nan,
                _binned(points, np.cumsum(fresh) - 1),
            )
        )
    return stretches


def operating_windows(
    cell_series: EquivalentCellSeries, most: int, rows_each: int = 30
) -> list[CoulombCountWindow]:
    """Up to `most` spans of a quarter of an hour, as rows. Those after a long rest come first."""
    awake_s, gap = _awake_s(cell_series), cell_series.continuity != Continuity.LOGGED
    start = np.flatnonzero(gap | (np.diff(awake_s // _MARGIN_S, prepend=0) != 0))
    run = np.cumsum(gap)
    stop = np.minimum(
        np.searchsorted(awake_s, awake_s[start] + _MARGIN_S), np.searchsorted(run, run[start], "right")
    )
    before = np.maximum(start - 1, 0)
    rested = (cell_series.continuity[start] == Continuity.ASLEEP) & (
        cell_series.time_s[start] - cell_series.time_s[before] >= _LONG_REST_S
    )
    long_enough = stop - start >= 3
    woken, others = np.flatnonzero(long_enough & rested), np.flatnonzero(long_enough & ~rested)
    woken = woken[evenly_spaced_indices(len(woken), 3 * most // 4)]
    soc_so_far, soc_to_come = forward_fill(cell_series.bms_soc), forward_fill(cell_series.bms_soc[::-1])[::-1]
    stretches = []
    for k in (*woken, *others[evenly_spaced_indices(len(others), most - len(woken))]):
        rows = start[k] + evenly_spaced_indices(stop[k] - start[k], rows_each)
        variance = cell_series.charge_variance_ah2[rows] - cell_series.charge_variance_ah2[rows[0]]
        soc = float(soc_to_come[rows[0]]) if np.isfinite(cell_series.bms_soc[rows[:3]]).any() else np.nan
        points = _points(cell_series, rows, rows[0], variance)
        stretch = CoulombCountWindow(
            float(cell_series.time_s[rows[0]]), 0.0, 0.0, soc, soc, _binned(points, np.arange(len(rows)))
        )
        if rested[k]:
            stretch = replace(stretch, woke_correction=float(soc - soc_so_far[before[k]]))
        stretches.append(stretch)
    return stretches


def _awake_s(cell_series: EquivalentCellSeries) -> Floats:
    step_s = np.diff(cell_series.time_s, prepend=cell_series.time_s[:1])
    return np.cumsum(np.where(cell_series.continuity == Continuity.LOGGED, step_s, 0.0))


def _points(cell_series: EquivalentCellSeries, rows: Ints, origin: int, variance_ah2: Floats) -> WindowPoints:
    return WindowPoints(
        cell_series.charge_ah[rows] - cell_series.charge_ah[origin],
        variance_ah2,
        cell_series.currents_a[rows],
        cell_series.hysteresis[rows],
        cell_series.temperature_c[rows],
        cell_series.cell_v[rows],
    )


def _binned(points: WindowPoints, bins: Ints) -> WindowPoints:
    """The mean of each bin's rows, leaving out those without a voltage."""
    known = np.isfinite(points.cell_v)
    if not known.all():
        points, bins = WindowPoints(*(values[known] for values in vars(points).values())), bins[known]
    if not len(bins):
        return points
    start = np.flatnonzero(np.append(True, bins[1:] != bins[:-1]))
    count = np.append(start[1:], len(bins)) - start
    return WindowPoints(*((np.add.reduceat(values, start).T / count).T for values in vars(points).values()))
