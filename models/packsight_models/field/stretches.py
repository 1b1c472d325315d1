"""Short spans of a track over which the count of charge holds: charges, and the minutes after waking."""

from dataclasses import dataclass, replace

import numpy as np

from packsight_models.arrays import Floats, Ints
from packsight_models.field.continuity import Link, filled
from packsight_models.field.episodes import Activity, Episode
from packsight_models.field.track import Track

MIN_CHARGE_SHARE = 0.15
"""A charge that adds less than this share of the nominal capacity says too little about the whole."""

_MARGIN_S = 900.0
_LONG_REST_S = 2 * 3600.0
_BIN_SHARE = 0.015
_BIN_S = 240.0
_NEARLY_FULL = 0.965
_RESUMED_SHARE = 0.02


@dataclass(frozen=True)
class Points:
    """Rows, or means of neighbouring rows, with the charge counted from their stretch's origin."""

    charge_ah: Floats
    charge_variance_ah2: Floats
    currents_a: Floats
    hysteresis: Floats
    temperature_c: Floats
    cell_v: Floats


@dataclass(frozen=True)
class Stretch:
    """A charge with a margin either side, or a span after waking, whose `charge_ah` is 0."""

    time_s: float
    charge_ah: float
    charge_variance_ah2: float
    bms_start: float
    bms_end: float
    points: Points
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


def charge_spans(track: Track, episodes: list[Episode]) -> list[tuple[int, int]]:
    """Each charge's first and last row. One that is resumed after a pause, undriven, is a single charge."""
    broken = np.cumsum(track.link == Link.BROKEN)
    spans: list[tuple[int, int]] = []
    for episode in episodes:
        if episode.activity is not Activity.CHARGE:
            continue
        first = episode.start
        if spans:
            paused = spans[-1][1]
            drawn_ah = np.ptp(track.charge_ah[paused : first + 1])
            soon = track.time_s[first] - track.time_s[paused] < _LONG_REST_S
            if soon and broken[first] == broken[paused] and drawn_ah < _RESUMED_SHARE * track.nominal_ah:
                first = spans.pop()[0]
        spans.append((first, episode.stop - 1))
    return spans


def charge_stretches(track: Track, spans: list[tuple[int, int]]) -> list[Stretch]:
    """The charges that are long enough to use, as binned points."""
    awake_s, chain = _awake_s(track), np.cumsum(track.link == Link.BROKEN)
    soc_so_far, soc_to_come = filled(track.bms_soc), filled(track.bms_soc[::-1])[::-1]
    stretches = []
    for first, last in spans:
        charge_ah = track.charge_ah[last] - track.charge_ah[first]
        if charge_ah < MIN_CHARGE_SHARE * track.nominal_ah:
            continue
        start = max(
            np.searchsorted(awake_s, awake_s[first] - _MARGIN_S), np.searchsorted(chain, chain[first])
        )
        stop = min(
            np.searchsorted(awake_s, awake_s[last] + _MARGIN_S), np.searchsorted(chain, chain[last], "right")
        )
        rows = np.arange(start, stop)
        variance = track.charge_variance_ah2
        points = _points(track, rows, first, np.abs(variance[rows] - variance[np.clip(rows, first, last)]))
        # The charge is binned by the charge taken in, and its margins by time.
        inside = (rows >= first) & (rows <= last)
        key = np.where(
            inside, points.charge_ah // (_BIN_SHARE * track.nominal_ah), -1 - awake_s[rows] // _BIN_S
        )
        fresh = np.append(True, np.diff(key) != 0) | (track.link[rows] != Link.LOGGED)
        read = np.isfinite(track.bms_soc[first : last + 1])
        # Readings from far inside the charge would understate the SoC that it gained.
        ends_read = read[:3].any() and read[-3:].any()
        stretches.append(
            Stretch(
                float(track.time_s[last]),
                float(charge_ah),
                float(variance[last] - variance[first]),
                float(soc_to_come[first]) if ends_read else np.nan,
                float(soc_so_far[last]) if ends_read else np.nan,
                _binned(points, np.cumsum(fresh) - 1),
            )
        )
    return stretches


def running_stretches(track: Track, most: int, rows_each: int = 30) -> list[Stretch]:
    """Up to `most` spans of a quarter of an hour, as rows. Those after a long rest come first."""
    awake_s, gap = _awake_s(track), track.link != Link.LOGGED
    start = np.flatnonzero(gap | (np.diff(awake_s // _MARGIN_S, prepend=0) != 0))
    run = np.cumsum(gap)
    stop = np.minimum(
        np.searchsorted(awake_s, awake_s[start] + _MARGIN_S), np.searchsorted(run, run[start], "right")
    )
    before = np.maximum(start - 1, 0)
    rested = (track.link[start] == Link.ASLEEP) & (track.time_s[start] - track.time_s[before] >= _LONG_REST_S)
    long_enough = stop - start >= 3
    woken, others = np.flatnonzero(long_enough & rested), np.flatnonzero(long_enough & ~rested)
    woken = woken[spread_evenly(len(woken), 3 * most // 4)]
    soc_so_far, soc_to_come = filled(track.bms_soc), filled(track.bms_soc[::-1])[::-1]
    stretches = []
    for k in (*woken, *others[spread_evenly(len(others), most - len(woken))]):
        rows = start[k] + spread_evenly(stop[k] - start[k], rows_each)
        variance = track.charge_variance_ah2[rows] - track.charge_variance_ah2[rows[0]]
        soc = float(soc_to_come[rows[0]]) if np.isfinite(track.bms_soc[rows[:3]]).any() else np.nan
        points = _points(track, rows, rows[0], variance)
        stretch = Stretch(
            float(track.time_s[rows[0]]), 0.0, 0.0, soc, soc, _binned(points, np.arange(len(rows)))
        )
        if rested[k]:
            stretch = replace(stretch, woke_correction=float(soc - soc_so_far[before[k]]))
        stretches.append(stretch)
    return stretches


def spread_evenly(count: int, most: int) -> Ints:
    """Up to `most` indices below `count`, from the first to the last."""
    if count <= most:
        return np.arange(count)
    return np.asarray(np.rint(np.arange(most) * ((count - 1) / max(most - 1, 1))), np.int64)


def _awake_s(track: Track) -> Floats:
    step_s = np.diff(track.time_s, prepend=track.time_s[:1])
    return np.cumsum(np.where(track.link == Link.LOGGED, step_s, 0.0))


def _points(track: Track, rows: Ints, origin: int, variance_ah2: Floats) -> Points:
    return Points(
        track.charge_ah[rows] - track.charge_ah[origin],
        variance_ah2,
        track.currents_a[rows],
        track.hysteresis[rows],
        track.temperature_c[rows],
        track.cell_v[rows],
    )


def _binned(points: Points, bins: Ints) -> Points:
    """The mean of each bin's rows, leaving out those without a voltage."""
    known = np.isfinite(points.cell_v)
    if not known.all():
        points, bins = Points(*(values[known] for values in vars(points).values())), bins[known]
    if not len(bins):
        return points
    start = np.flatnonzero(np.append(True, bins[1:] != bins[:-1]))
    count = np.append(start[1:], len(bins)) - start
    return Points(*((np.add.reduceat(values, start).T / count).T for values in vars(points).values()))
