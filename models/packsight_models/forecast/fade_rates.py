"""Forecast from peers that have each been seen for only a part of their life.

The rate of fade is a curve over health that all share, times each battery's own pace. Older packs thus
show the younger ones where the knee is.
"""

from collections.abc import Sequence

import numpy as np

from packsight_models.forecast.fade_curve import FadeCurve
from packsight_models.numerics.arrays import Floats

_KNOTS = np.arange(0.3, 1.161, 0.02)
_STAGE = 0.02
# Standard deviations of the logarithm of the rate: its level, its step and bend from knot to knot, a
# battery's pace, and one stage's own luck.
_LEVEL_STD, _STEP_STD, _BEND_STD, _PACE_STD, _STAGE_STD = 0.8, 0.3, 0.2, 0.3, 0.25
_PACE_KEPT, _NEW_PACE_STD = 0.8, 0.3
_DRAWS, _ROUNDS = 1000, 25


class FadeRates:
    def __init__(self, curves: Sequence[FadeCurve], usual_rate: float | None = None) -> None:
        """`usual_rate` is the fade in a unit of age that is expected before any data."""
        self._curves = curves
        stages = [(number, *stage) for number, curve in enumerate(curves) for stage in _stages(curve)]
        numbers, health, rate, noise = np.array(stages).T
        owner, basis = numbers.astype(np.int64), _basis(health)
        prior = np.log(usual_rate or float(np.median(np.maximum(rate, noise))))
        step, bend = (np.diff(np.eye(len(_KNOTS)), order, axis=0) for order in (1, 2))
        level = _basis(np.array([np.median(health)]))
        precision = (
            step.T @ step / _STEP_STD**2 + bend.T @ bend / _BEND_STD**2 + level.T @ level / _LEVEL_STD**2
        )

        self._shared, self._pace = np.full(len(_KNOTS), prior), np.zeros(len(curves))
        for _ in range(_ROUNDS):
            expected = np.exp(basis @ self._shared + self._pace[owner])
            weight = 1 / ((noise / expected) ** 2 + _STAGE_STD**2)
            pull = weight * np.clip(rate / expected - 1, -3 / np.sqrt(weight), 3 / np.sqrt(weight))
            self._own = np.bincount(owner, weight, len(curves)) + _PACE_STD**-2
            self._across = np.zeros((len(curves), len(_KNOTS)))
            np.add.at(self._across, owner, weight[:, None] * basis)
            own_pull = np.bincount(owner, pull, len(curves)) - self._pace / _PACE_STD**2
            carried = self._across.T / self._own
            self._precision = precision + basis.T * weight @ basis - carried @ self._across
            moment = basis.T @ pull - precision @ (self._shared - prior) - carried @ own_pull
            change = np.linalg.solve(self._precision, moment)
            damping = 0.7 / max(1.0, np.abs(change).max())
            self._shared += damping * change
            self._pace += damping * (own_pull - self._across @ change) / self._own
        self._normal = np.random.default_rng(0).standard_normal((len(_KNOTS) + 3, _DRAWS))
        self._strays = np.linalg.solve(np.linalg.cholesky(self._precision).T, self._normal[3:])

    def remaining(self, number: int, threshold: float) -> tuple[Floats, Floats]:
        """Draws of the health that this curve has left above `threshold`, and of the age a unit takes."""
        curve, own = self._curves[number], self._own[number]
        pace = self._pace[number] - self._across[number] @ self._strays / own + self._normal[0] / np.sqrt(own)
        pace = _PACE_KEPT * pace + _NEW_PACE_STD * self._normal[1]
        to_lose = np.maximum(
            curve.now + np.hypot(curve.level_std, curve.noise) * self._normal[2] - threshold, 0
        )
        way = _basis(np.linspace(threshold, max(curve.now, threshold), 41)[1::2])
        return to_lose, np.exp(-way @ (self._shared[:, None] + self._strays) - pace).mean(axis=0)


def _stages(curve: FadeCurve) -> list[tuple[float, float, float]]:
    """For every two points of fade: the health half way, the rate and its error."""
    falling = curve.falling
    levels = np.linspace(falling[0], falling[-1], 1 + max(int(np.ptp(falling) / _STAGE), 1))
    rows = np.unique([0, *np.searchsorted(-falling, -levels[1:-1]), len(falling) - 1])
    spans, health = np.diff(curve.age[rows]), falling[rows]
    return list(
        zip((health[1:] + health[:-1]) / 2, -np.diff(health) / spans, 1.4 * curve.noise / spans, strict=True)
    )


def _basis(health: Floats) -> Floats:
    position = np.interp(health, _KNOTS, np.arange(len(_KNOTS)))
    return np.asarray(np.maximum(1 - np.abs(position[:, None] - np.arange(len(_KNOTS))), 0.0))
