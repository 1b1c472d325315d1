"""A battery's health over its life, and the readings of it that forecasts need."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, optimize

from packsight_models.numerics.arrays import Floats

BASELINE_CYCLES = 10
_DESPIKED_OVER = 5
_LEAST_NOISE = 0.001


@dataclass(frozen=True, eq=False)
class FadeCurve:
    """`age` rises, in any unit. `health` is a share of the baseline."""

    age: Floats
    health: Floats
    noise: float
    """How far the health may lie off the trend, beside its other values."""
    level_std: float = 0.0
    """The error of the last health, which the whole curve may share."""
    from_new: bool = True
    baseline_ah: float = 1.0

    @cached_property
    def falling(self) -> Floats:
        return np.asarray(optimize.isotonic_regression(self.health, increasing=False).x)

    def until(self, age: float) -> "FadeCurve":
        rows = max(int(np.searchsorted(self.age, age, "right")), 2)
        return replace(self, age=self.age[:rows], health=self.health[:rows])

    def line(self, share: float) -> tuple[float, float]:
        """The last health and the fade in a unit of age, by a line through the last `share` of it."""
        rows = int(np.searchsorted(self.age, self.age[-1] - share * np.ptp(self.age)))
        rows = max(min(rows, len(self.age) - np.clip(len(self.age) // 6, 2, 5)), 0)
        slope, last = np.polyfit(self.age[rows:] - self.age[-1], self.health[rows:], 1)
        return float(last), float(-slope)

    @cached_property
    def now(self) -> float:
        return self.line(0.03)[0]

    def age_at(self, health: float) -> float | None:
        """When it fell to `health`; None if it has not."""
        if self.falling[-1] > health:
            return None
        row = int(np.searchsorted(-self.falling, -health))
        near = slice(max(row - 1, 0), row + 1)
        return float(np.interp(-health, -self.falling[near], self.age[near]))


def fade_curve_from_cycles(cycle: Floats, capacity_ah: Floats) -> FadeCurve:
    """Against the median of the first ten cycles, and without single cycles that stand out."""
    baseline_ah = float(np.median(capacity_ah[:BASELINE_CYCLES]))
    health = capacity_ah / baseline_ah
    smooth = ndimage.median_filter(health, _DESPIKED_OVER, mode="nearest")
    # At the end the filter keeps the last value as it is, so that one is held to the line of those before.
    if len(health) > 6 * _DESPIKED_OVER:
        before = health[-2 * _DESPIKED_OVER :]
        expected = np.median(before[:-1] + np.median(np.diff(before)) * np.arange(len(before) - 1, 0, -1))
        smooth[-1] = expected if abs(smooth[-1] - expected) > 0.005 else smooth[-1]
        smooth[-2] = np.median([smooth[-3], health[-2], smooth[-1]])
    scatter = float(np.std(smooth - optimize.isotonic_regression(smooth, increasing=False).x))
    return FadeCurve(np.asarray(cycle, float), smooth, max(scatter, _LEAST_NOISE), baseline_ah=baseline_ah)
