"""A battery's state of health over its age: the input of every life forecast."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from packsight_models.numerics.arrays import Floats

# These constants were chosen by judgement.
BASELINE_CYCLES = 10
"""A laboratory cell's baseline is the median capacity of this many first cycles."""

_MEDIAN_FILTER_CYCLES = 5
"""The width of the running median that removes single cycles that stand out."""

_MIN_CYCLES_TO_CHECK_END = 31
"""A shorter history has too few cycles to tell whether its last one is a spike."""

_END_TREND_CYCLES = 10
"""The last cycle is compared with the trend through this many, itself included."""

_MAX_END_DEVIATION = 0.005
"""A last health further than this from that trend is a spike."""

_MIN_NOISE = 0.001
"""The smallest noise that a curve is given, as a fraction of the baseline."""

_LATEST_AGE_FRACTION = 0.03
"""The latest health is read from a line through this last part of the history."""

_MIN_LINE_POINTS = 5
"""A line is fitted to at least this many points; on a short curve, to a sixth of them, or two."""


class FadeLine(NamedTuple):
    """A straight line through the end of a fade curve."""

    last_health: float
    fade_rate: float
    """The health lost in one unit of age."""


@dataclass(frozen=True, eq=False)
class FadeCurve:
    """One battery's health at each of a series of ages."""

    age: Floats
    """Rising, in any unit: years for packs in the field, and cycles for cells in a laboratory."""
    health: Floats
    """Capacity as a fraction of `baseline_ah`."""
    noise: float
    """The standard deviation of one health about the curve's trend."""
    level_std: float = 0.0
    """The standard deviation of an error in the last health, which the whole curve may share."""
    from_new: bool = True
    """Whether the curve starts when the battery was new."""
    baseline_ah: float = 1.0

    @cached_property
    def monotonic_health(self) -> Floats:
        """The closest curve to `health` that never rises."""
        return _closest_non_increasing(self.health)

    @cached_property
    def latest_health(self) -> float:
        """The health at the last age, with less noise than the last value has."""
        return self.line(_LATEST_AGE_FRACTION).last_health

    @property
    def age_span(self) -> float:
        """The age from the first point to the last."""
        return float(np.ptp(self.age))

    def until(self, age: float) -> "FadeCurve":
        """Return the curve as it was known at `age`, but with at least two points."""
        count = max(int(np.searchsorted(self.age, age, "right")), 2)
        return replace(self, age=self.age[:count], health=self.health[:count])

    def line(self, age_fraction: float) -> FadeLine:
        """Fit a straight line to the last `age_fraction` of the curve's span of age."""
        first = int(np.searchsorted(self.age, self.age[-1] - age_fraction * self.age_span))
        min_points = int(np.clip(len(self.age) // 6, 2, _MIN_LINE_POINTS))
        first = max(min(first, len(self.age) - min_points), 0)
        slope, last_health = np.polyfit(self.age[first:] - self.age[-1], self.health[first:], 1)
        return FadeLine(float(last_health), float(-slope))

    def age_at(self, health: float) -> float | None:
        """Return the age at which the battery fell to `health`, or None if it has not."""
        if self.monotonic_health[-1] > health:
            return None
        # Negated, because searching and interpolating need rising values.
        rising = -self.monotonic_health
        crossing = int(np.searchsorted(rising, -health))
        around = slice(max(crossing - 1, 0), crossing + 1)
        return float(np.interp(-health, rising[around], self.age[around]))


def fade_curve_from_cycles(cycle: Floats, capacity_ah: Floats) -> FadeCurve:
    """Make a laboratory cell's fade curve from each cycle's capacity (docs/methods/forecast.md, eq. 1)."""
    baseline_ah = float(np.median(capacity_ah[:BASELINE_CYCLES]))
    health = _remove_spikes(capacity_ah / baseline_ah)
    scatter = float(np.std(health - _closest_non_increasing(health)))
    return FadeCurve(
        age=np.asarray(cycle, float),
        health=health,
        noise=max(scatter, _MIN_NOISE),
        baseline_ah=baseline_ah,
    )


def _remove_spikes(health: Floats) -> Floats:
    """Filter out single cycles that stand out, such as a cycle that was interrupted."""
    filtered = ndimage.median_filter(health, _MEDIAN_FILTER_CYCLES, mode="nearest")
    if len(health) < _MIN_CYCLES_TO_CHECK_END:
        return filtered

    # A running median leaves the last value as it is, so that one is checked against those before it.
    recent = health[-_END_TREND_CYCLES:]
    change_per_cycle = np.median(np.diff(recent))
    cycles_to_end = np.arange(len(recent) - 1, 0, -1)
    expected_last = np.median(recent[:-1] + change_per_cycle * cycles_to_end)
    if abs(filtered[-1] - expected_last) > _MAX_END_DEVIATION:
        filtered[-1] = expected_last
    filtered[-2] = np.median([filtered[-3], health[-2], filtered[-1]])
    return filtered


def _closest_non_increasing(values: Floats) -> Floats:
    return np.asarray(optimize.isotonic_regression(values, increasing=False).x)
