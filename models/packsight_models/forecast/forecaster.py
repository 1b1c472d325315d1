"""When a battery will fall to a given health, by the best route that its peers allow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from packsight_models.forecast.fade_curve import FadeCurve
from packsight_models.forecast.fade_rates import FadeRates
from packsight_models.forecast.peer_regression import end_of_life_by_peer_regression, observed_end_of_life
from packsight_models.numerics.arrays import Floats

_QUANTILES = np.linspace(0.005, 0.995, 199)
_MOST_ANALOGUES = 400
# A forecast whose 90% interval reaches further than this many times its middle tells nobody anything.
_WIDEST = 3.5


@dataclass(frozen=True)
class EndOfLifeDistribution:
    ages: Floats
    """Evenly spaced quantiles of the age at the threshold."""
    method: str
    """`observed`, `analogues` or `rates`."""
    telling: bool = True

    @property
    def interval(self) -> tuple[float, float, float]:
        """The median, and the 90% interval."""
        value, low, high = np.interp((0.5, 0.05, 0.95), _QUANTILES, self.ages)
        return float(value), float(low), float(high)

    def chance_by(self, age: float) -> float:
        return float(np.mean(self.ages <= age))


class Forecaster:
    """Each curve's peers are all the others. Curves need two points or more."""

    def __init__(self, curves: Sequence[FadeCurve], usual_rate: float | None = None) -> None:
        self._curves, self._usual_rate = curves, usual_rate
        self._ended: dict[float, list[tuple[FadeCurve, float]]] = {}

    def forecast(self, number: int, threshold: float) -> EndOfLifeDistribution:
        curve = self._curves[number]
        spread = np.hypot(curve.level_std, curve.noise)
        if curve.now <= threshold - 2 * curve.level_std and curve.age_at(threshold) is not None:
            levels = threshold + spread * np.sqrt(3) * (1 - 2 * _QUANTILES)
            passed = [curve.age[-1] if (age := curve.age_at(level)) is None else age for level in levels]
            return EndOfLifeDistribution(np.array(passed), "observed")
        if curve.from_new and curve.now > threshold:
            ended = self._ended_peers(threshold)
            peers = [(peer, end) for peer, end in ended if peer is not curve and peer.falling[-1] < curve.now]
            ages = end_of_life_by_peer_regression(curve, peers, _QUANTILES)
            if ages is not None:
                return EndOfLifeDistribution(ages, "analogues")
        to_lose, slowness = self._rates.remaining(number, threshold)
        telling = bool(np.quantile(slowness, 0.95) < _WIDEST * np.median(slowness))
        return EndOfLifeDistribution(
            curve.age[-1] + np.quantile(to_lose * slowness, _QUANTILES), "rates", telling
        )

    def _ended_peers(self, threshold: float) -> list[tuple[FadeCurve, float]]:
        """Those seen from new to the threshold, each with its age there."""
        if threshold not in self._ended:
            ended = [
                (c, end) for c in self._curves if c.from_new and (end := observed_end_of_life(c, threshold))
            ]
            self._ended[threshold] = ended[:: 1 + len(ended) // _MOST_ANALOGUES]
        return self._ended[threshold]

    @cached_property
    def _rates(self) -> FadeRates:
        return FadeRates(self._curves, self._usual_rate)
