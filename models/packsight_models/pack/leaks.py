"""Find the cells whose SoC sinks steadily against their neighbours', and measure how fast.

Each day ends windows of several lengths. A window is cut into quarters, and a cell leaks if it falls from
each quarter to the next, by far more than the pack's cells scatter (docs/methods/leaks.md).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal

from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.numerics.statistics import nan_median
from packsight_models.pack.deviation import MIN_CELLS_FOR_SCATTER, scatter
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

MONTH_DAYS = 30
"""A rate is the SoC that is lost in this many days."""

# The remaining constants were tuned on the development cells and dates of `benchmarks/leaks.py`.
_WINDOW_DAYS = (4, 6, 8, 10, 12, 16, 24, 32, 48, 64, 96)
"""The windows' lengths in days with data, rising."""
_QUARTERS = 4

_NEIGHBOURS = 3
"""A cell is compared with the median of itself and this many on each side.

Whole modules drift against each other, since their monitor boards draw unequal currents.
"""

_SPAN_DAYS = (12.0, 20.0)
_MIN_FALLS = (0.016, 0.009)
"""The SoC that a leak must have lost over each of those spans, and beyond them.

A balancer may take a point or so from a healthy cell within ten days, and then stop.
"""

_MIN_FALL_PER_OFFSET_DAYS = 3.0
"""The curve places a far cell less exactly. So the fall exceeds its offset times this, over the window."""

_MIN_PACK_SCATTERS = 6.0
"""The fall is this many times the scatter of all cells' falls in the same window."""
_MIN_OWN_STDS = 4.5
"""It is also this many times what the cell's own noise from day to day would give."""

_MIN_STEADY_SHARE = 0.3
"""From each quarter to the next, the cell falls at this share of its mean rate at least, less the scatter."""
_MIN_SMALL_STEADY_SHARE = 0.45
"""A fall below the larger of `_MIN_FALLS` needs this share in full, since noise could hide a small step."""

_SUSTAIN_FRACTION = 0.7
"""A leak that was found lasts while its fall is this share of all the limits."""

_MIN_DAY_STD = 0.001
"""No day's offset is surer than this."""
_NOISE_MEMORY = 0.9
"""The weight that each day leaves to the days before it, in a cell's own noise."""

_RECENT_DAYS = 90
_MIN_RECENT_DAYS_WITH_DATA = 4
"""A cell that does not leak is given its slope over that time, and over at least this many days with data."""
_INDEPENDENT_DAYS = 4
"""The errors of this many days count as one in the slope's error, since SoC and weather change slowly."""

_RELATIVE_RATE_STD = 0.15
"""The error of turning voltage into SoC and charge, as a share of a rate."""


@dataclass(frozen=True)
class DailyOffsets:
    """Each cell's SoC less the typical cell's, as each day's rows alone give it."""

    time_s: Floats
    offset: Floats
    """Shaped (days, cells). It is NaN where a cell's sensor was missing or faulty."""
    variance: Floats
    """Of each day's offsets."""

    @property
    def weight(self) -> Floats:
        return np.asarray(1 / (self.variance + _MIN_DAY_STD**2))

    def recent_mean(self, day_count: int) -> Floats:
        """Return, on each day, each cell's weighted mean offset over that many of the last days with data."""
        stop = np.arange(len(self.time_s)) + 1
        sums = _RunningSums(_with_gaps_filled(self.offset), self.weight)
        return sums.mean(np.maximum(stop - day_count, 0), stop)


class LossRate(NamedTuple):
    """The SoC that each cell loses in `MONTH_DAYS`, as a fraction. It is negative for a cell that gains."""

    value: Floats
    std: Floats

    def as_current_ma(self, capacity_ah: float) -> "LossRate":
        """Return the steady current that would drain that SoC (docs/methods/leaks.md, eq. 4)."""
        ma_per_soc = 1000 * capacity_ah * HOUR_S / (MONTH_DAYS * DAY_S)
        return LossRate(self.value * ma_per_soc, self.std * ma_per_soc)


@dataclass(frozen=True)
class Leaks:
    """What the windows that end on each day have shown. The arrays are shaped (days, cells)."""

    days: DailyOffsets
    is_found: Mask
    is_sustained: Mask
    """A looser test, for a leak that was already found."""
    window_rate: Floats
    """Where the looser test is passed, the rate in the passing window with the largest fall."""
    window_rate_std: Floats

    def rate_on(self, day: int) -> LossRate:
        """Return each cell's rate as it was known on a day: a leak's own, or else the recent slope."""
        recent = _recent_rate(self.days, day)
        value = np.where(self.is_sustained[day], self.window_rate[day], recent.value)
        std = np.where(self.is_sustained[day], self.window_rate_std[day], recent.std)
        return LossRate(value, np.hypot(std, _RELATIVE_RATE_STD * value))


class _WindowTest(NamedTuple):
    """The result for the windows of one length in which any cell fell. Arrays have a row for each."""

    last_day: Ints
    fall: Floats
    margin: Floats
    """The fall over the least that makes a leak."""
    is_steady: Mask
    rate: Floats
    rate_std: Floats


class _RunningSums:
    """Gives the weighted means of any runs of days."""

    def __init__(self, values: Floats, weight: Floats) -> None:
        self._weight = np.cumsum(np.append(0.0, weight))
        self._values = np.cumsum(np.vstack([np.zeros(values.shape[1]), weight[:, None] * values]), axis=0)

    def mean(self, start: Ints, stop: Ints) -> Floats:
        weight = self._weight[stop] - self._weight[start]
        return np.asarray((self._values[stop] - self._values[start]) / weight[..., None])


def find_leaks(days: DailyOffsets, min_rate: float) -> Leaks:
    """Test every window (docs/methods/leaks.md, eq. 2 to 3).

    Args:
        days: The offsets. A pack that reports only its extremes has one column, which is minus its spread.
        min_rate: The least loss of SoC in `MONTH_DAYS` that counts as a leak.
    """
    offset = _with_gaps_filled(days.offset)
    offsets = _RunningSums(offset, days.weight)
    times = _RunningSums((days.time_s[:, None] - days.time_s[0]) / DAY_S, days.weight)
    noise = _own_noise(offset, days.weight)

    is_found = np.zeros(offset.shape, bool)
    largest_fall = np.zeros(offset.shape)
    rate = np.zeros(offset.shape)
    rate_std = np.zeros(offset.shape)
    for length in _WINDOW_DAYS:
        test = _test_windows(offsets, times, noise, length, min_rate)
        day = test.last_day
        is_found[day] |= (test.margin > 1) & test.is_steady
        # The fall is largest in the window that begins about when the leak did.
        is_largest = (test.margin > _SUSTAIN_FRACTION) & (test.fall > largest_fall[day])
        largest_fall[day] = np.where(is_largest, test.fall, largest_fall[day])
        rate[day] = np.where(is_largest, test.rate, rate[day])
        rate_std[day] = np.where(is_largest, test.rate_std, rate_std[day])
    is_sustained = largest_fall > 0
    # One odd day is never enough: the day before must have passed the looser test.
    is_found &= on_day_before(is_sustained) & np.isfinite(days.offset)
    return Leaks(days, is_found, is_sustained, rate, rate_std)


def on_day_before(condition: Mask) -> Mask:
    """Return, for each day on the first axis, whether the condition held on the last day with data."""
    return np.concatenate([np.zeros_like(condition[:1]), condition[:-1]])


def _test_windows(
    offsets: _RunningSums, times: _RunningSums, noise: Floats, length: int, min_rate: float
) -> _WindowTest:
    first_days = np.arange(len(noise) - length + 1)
    edges = first_days[:, None] + np.linspace(0, length, _QUARTERS + 1).round().astype(int)
    plain_fall = offsets.mean(edges[:, 0], edges[:, 1]) - offsets.mean(edges[:, -2], edges[:, -1])
    # This cheap test spares most windows the medians.
    has_fallen = plain_fall.max(axis=1) > min(_MIN_FALLS) / 2
    edges = edges[has_fallen]
    last_day = edges[:, -1] - 1

    # Shaped (windows, quarters, cells).
    quarter_offset = offsets.mean(edges[:, :-1], edges[:, 1:])
    quarter_day = times.mean(edges[:, :-1], edges[:, 1:])
    span_days = quarter_day[:, -1] - quarter_day[:, 0]
    fall = _against_neighbours(plain_fall[has_fallen])
    fall_scatter = scatter(fall)[:, None]
    own_std = noise[last_day] * np.sqrt(2 * _QUARTERS / length)

    min_fall = np.interp(span_days, _SPAN_DAYS, _MIN_FALLS)
    first_offset = _against_neighbours(quarter_offset[:, 0])
    min_fall = np.maximum(min_fall, _MIN_FALL_PER_OFFSET_DAYS / length * np.abs(first_offset))
    min_fall = np.maximum(min_fall, min_rate * span_days / MONTH_DAYS)
    min_fall = np.maximum(min_fall, _MIN_PACK_SCATTERS * fall_scatter)
    min_fall = np.maximum(min_fall, _MIN_OWN_STDS * own_std)

    margin = fall / min_fall

    # The steps from quarter to quarter are worked out only where they may matter.
    rows = (margin > _SUSTAIN_FRACTION).any(axis=1)
    steps = _against_neighbours(-np.diff(quarter_offset[rows], axis=1))
    step_days = np.diff(quarter_day[rows], axis=1)
    even_steps = (fall / span_days)[rows, None] * step_days
    is_steady = np.where(
        fall[rows, None] > max(_MIN_FALLS),
        steps + scatter(steps)[..., None] > _MIN_STEADY_SHARE * even_steps,
        steps > _MIN_SMALL_STEADY_SHARE * even_steps,
    )
    if length == _QUARTERS:
        # With one day to a quarter, two falls in a row already rule out a step.
        is_steady = is_steady[:, 1:]

    # The leak may have begun within the first quarter, which is therefore left out of its rate.
    months = step_days[:, 1:].sum(axis=1) / MONTH_DAYS
    return _WindowTest(
        last_day=last_day[rows],
        fall=fall[rows],
        margin=margin[rows],
        is_steady=is_steady.all(axis=1),
        rate=steps[:, 1:].sum(axis=1) / months,
        rate_std=np.maximum(fall_scatter, own_std)[rows] / months,
    )


def _against_neighbours(values: Floats) -> Floats:
    """Subtract the median of each cell's neighbourhood, along the last axis."""
    cell_count = values.shape[-1]
    if cell_count == 1:
        return values
    if cell_count < MIN_CELLS_FOR_SCATTER:
        return values - nan_median(values)[..., None]
    # At each end of the pack, the neighbourhood is the first or the last cells.
    size = 2 * _NEIGHBOURS + 1
    medians = np.sort(np.lib.stride_tricks.sliding_window_view(values, size, axis=-1))[..., _NEIGHBOURS]
    neighbourhood = np.clip(np.arange(cell_count) - _NEIGHBOURS, 0, cell_count - size)
    return np.asarray(values - medians[..., neighbourhood])


def _own_noise(offset: Floats, weight: Floats) -> Floats:
    """Return each cell's recent noise from day to day, by second differences, which a steady fall lacks."""
    second_difference = np.diff(offset, n=2, axis=0, prepend=offset[[0, 0]])
    # For independent normal errors, half the mean size of a second difference is their standard deviation.
    size = np.abs(_against_neighbours(second_difference)) / 2
    root_weight = np.sqrt(weight)[:, None]
    weighted_sum = signal.lfilter([1], [1, -_NOISE_MEMORY], root_weight * size, axis=0)
    return np.asarray(weighted_sum / signal.lfilter([1], [1, -_NOISE_MEMORY], root_weight, axis=0))


def _with_gaps_filled(offset: Floats) -> Floats:
    """Give a cell its last known offset where it has none, and its first before that."""
    is_known = np.isfinite(offset)
    known_day = np.where(is_known, np.arange(len(offset))[:, None], is_known.argmax(axis=0))
    return np.nan_to_num(np.take_along_axis(offset, np.maximum.accumulate(known_day), axis=0))


def _recent_rate(days: DailyOffsets, last_day: int) -> LossRate:
    """Fit a line to each cell's recent offsets. With too few days, the error is infinite."""
    cell_count = days.offset.shape[1]
    if last_day + 1 < _MIN_RECENT_DAYS_WITH_DATA:
        return LossRate(np.zeros(cell_count), np.full(cell_count, np.inf))
    first_day = np.searchsorted(days.time_s, days.time_s[last_day] - _RECENT_DAYS * DAY_S)
    recent = slice(min(int(first_day), last_day + 1 - _MIN_RECENT_DAYS_WITH_DATA), last_day + 1)
    months = (days.time_s[recent] - days.time_s[last_day]) / DAY_S / MONTH_DAYS
    offset = _with_gaps_filled(days.offset[recent])
    (slope, _), covariance = np.polyfit(months, offset, 1, w=np.sqrt(days.weight[recent]), cov=True)
    median_slope = np.median(slope) if cell_count > 1 else 0.0
    return LossRate(median_slope - slope, np.sqrt(_INDEPENDENT_DAYS * covariance[0, 0]))
