"""Forecast the age at which a battery falls to a given health, by the best method that its peers allow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from packsight_models.forecast.fade_curve import FadeCurve
from packsight_models.forecast.fade_rates import FadeRates
from packsight_models.forecast.peer_regression import (
    EndedPeer,
    end_of_life_by_peer_regression,
    observed_end_of_life,
)
from packsight_models.numerics.arrays import Floats

_QUANTILES = np.linspace(0.005, 0.995, 199)
"""The probabilities at which a forecast's distribution is tabulated."""

# These constants were chosen by judgement.
_OBSERVED_MARGIN_STDS = 2.0
"""A battery has passed the threshold once it is below it by this many of its `level_std`."""

_MAX_REGRESSION_PEERS = 400
"""More peers than this are thinned out, since the regression's cost grows with the cube of their number."""

_MAX_INTERVAL_RATIO = 3.5
"""A forecast is too wide to use if its slow end (95%) takes this many times as long as its median."""


@dataclass(frozen=True)
class EndOfLifeDistribution:
    """The distribution of the age at which a battery reaches the threshold."""

    ages: Floats
    """Evenly spaced quantiles, in the unit of the curve's age."""
    method: str
    """`observed`, `analogues` (peer regression) or `rates`, as reports spell them."""
    is_informative: bool = True
    """Whether the forecast is narrow enough to report."""

    @property
    def interval(self) -> tuple[float, float, float]:
        """The median, and then the low and the high end of the 90% interval."""
        median, low, high = np.interp((0.5, 0.05, 0.95), _QUANTILES, self.ages)
        return float(median), float(low), float(high)

    def chance_by(self, age: float) -> float:
        """Return the probability that the battery has reached the threshold by `age`."""
        return float(np.mean(self.ages <= age))


class Forecaster:
    """Forecasts for the batteries of one type, each of which has all the others as its peers."""

    def __init__(self, curves: Sequence[FadeCurve], usual_rate: float | None = None) -> None:
        """Take the batteries' histories. Nothing is fitted until a forecast needs it.

        Args:
            curves: The histories, with at least two points each, and ages in one unit.
            usual_rate: The health lost in one unit of age that is expected before any data.
        """
        self._curves = curves
        self._usual_rate = usual_rate
        self._ended_peers_by_threshold: dict[float, list[EndedPeer]] = {}

    def forecast(self, index: int, threshold: float) -> EndOfLifeDistribution:
        """Forecast when a battery reaches a health (docs/methods/forecast.md).

        Args:
            index: The battery's position among the curves.
            threshold: The health at its end of life, as a fraction of its baseline.
        """
        curve = self._curves[index]
        if _has_passed(curve, threshold):
            return _observed_crossing(curve, threshold)
        return self._by_peer_regression(curve, threshold) or self._by_fade_rates(index, threshold)

    def _by_peer_regression(self, curve: FadeCurve, threshold: float) -> EndOfLifeDistribution | None:
        if not (curve.from_new and curve.latest_health > threshold):
            return None
        more_faded_peers = [
            peer
            for peer in self._ended_peers(threshold)
            if peer.curve is not curve and peer.curve.monotonic_health[-1] < curve.latest_health
        ]
        ages = end_of_life_by_peer_regression(curve, more_faded_peers, _QUANTILES)
        return None if ages is None else EndOfLifeDistribution(ages, "analogues")

    def _by_fade_rates(self, index: int, threshold: float) -> EndOfLifeDistribution:
        draws = self._fade_rates.draw_remaining_life(index, threshold)
        remaining_life = np.quantile(draws.health_to_lose * draws.age_per_health, _QUANTILES)
        slow_end = np.quantile(draws.age_per_health, 0.95)
        is_informative = bool(slow_end < _MAX_INTERVAL_RATIO * np.median(draws.age_per_health))
        return EndOfLifeDistribution(self._curves[index].age[-1] + remaining_life, "rates", is_informative)

    def _ended_peers(self, threshold: float) -> list[EndedPeer]:
        """Return the batteries that were seen from new down to the threshold."""
        if threshold not in self._ended_peers_by_threshold:
            peers = []
            for curve in self._curves:
                end_age = observed_end_of_life(curve, threshold) if curve.from_new else None
                if end_age:
                    peers.append(EndedPeer(curve, end_age))
            stride = 1 + len(peers) // _MAX_REGRESSION_PEERS
            self._ended_peers_by_threshold[threshold] = peers[::stride]
        return self._ended_peers_by_threshold[threshold]

    @cached_property
    def _fade_rates(self) -> FadeRates:
        return FadeRates(self._curves, self._usual_rate)


def _has_passed(curve: FadeCurve, threshold: float) -> bool:
    clearly_below = curve.latest_health <= threshold - _OBSERVED_MARGIN_STDS * curve.level_std
    return clearly_below and curve.age_at(threshold) is not None


def _observed_crossing(curve: FadeCurve, threshold: float) -> EndOfLifeDistribution:
    """Read the age of a past crossing off the curve, allowing for a uniformly distributed error in health."""
    half_width = np.hypot(curve.level_std, curve.noise) * np.sqrt(3)
    ages = []
    for health in threshold + half_width * (1 - 2 * _QUANTILES):
        age = curve.age_at(health)
        ages.append(curve.age[-1] if age is None else age)
    return EndOfLifeDistribution(np.array(ages), "observed")
