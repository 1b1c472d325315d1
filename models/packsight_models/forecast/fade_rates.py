"""Forecast from peers that have each been seen for only a part of their life.

The logarithm of the rate of fade is a curve over health that all batteries share, plus each battery's own
pace. Older packs thus show the younger ones where the knee is. Reports call this method `rates`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packsight_models.forecast.fade_curve import FadeCurve
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.interpolation import knot_weights

# These constants were chosen by judgement. The method was developed on the Attia LFP and XJTU NCM cells of
# the `life` benchmark.
_HEALTH_KNOTS = np.arange(0.3, 1.161, 0.02)
"""The healths at which the shared log-rate is tabulated."""

_STAGE_FADE = 0.02
"""A history is cut into stages of at least this much fade, each of which gives one measured rate."""

_DIFFERENCE_NOISE_FACTOR = 1.4
"""The noise of a difference of two healths over the noise of one: the square root of 2, rounded."""

# Standard deviations of the logarithm of the rate.
_LEVEL_STD = 0.8
"""Of the shared curve about the expected rate, at the stages' median health."""
_SLOPE_STD = 0.3
"""Of the shared curve's change from one knot to the next."""
_CURVATURE_STD = 0.2
"""Of its second difference."""
_PACE_STD = 0.3
"""Of a battery's pace."""
_STAGE_STD = 0.25
"""Of one stage about the battery's own curve, besides its measurement noise."""
_PACE_CHANGE_STD = 0.3
"""Of the part of a battery's future pace that its past does not explain."""

_PACE_PERSISTENCE = 0.8
"""The fraction of a battery's past pace that carries into its future."""

_MAX_RESIDUAL_STDS = 3.0
"""A stage's residual is clipped here, so that one odd stage cannot bend the curve."""

_ITERATIONS = 25
_STEP_DAMPING = 0.7
"""The fraction of each Gauss-Newton step that is taken, and the most that it may move any knot."""

_DRAW_COUNT = 1000
_PATH_STEPS = 20
"""The way from the latest health to the threshold is integrated in this many steps, at their midpoints."""


class RemainingLifeDraws(NamedTuple):
    """Monte Carlo draws of the two factors whose product is the remaining life."""

    health_to_lose: Floats
    age_per_health: Floats
    """The mean of the inverse rate of fade, on the way to the threshold."""


@dataclass(frozen=True)
class _Stages:
    """The measured rates of fade, with one entry for each stage of each battery."""

    battery: Ints
    health: Floats
    """The health half way through the stage."""
    rate: Floats
    rate_std: Floats


@dataclass(frozen=True)
class _Posterior:
    """The Gaussian approximation to the posterior of the shared log-rate and of the batteries' paces."""

    log_rate: Floats
    """At each of `_HEALTH_KNOTS`."""
    log_rate_precision: Floats
    """With the paces marginalised out."""
    pace: Floats
    pace_precision: Floats
    """Of each battery's pace, given the shared curve."""
    cross_precision: Floats
    """Between the paces and the shared curve, shaped (batteries, knots)."""


class FadeRates:
    """The rate of fade as a function of health, fitted to all the batteries of one type."""

    def __init__(self, curves: Sequence[FadeCurve], usual_rate: float | None = None) -> None:
        """Fit the model (docs/methods/forecast.md, eq. 7 to 8).

        Args:
            curves: The batteries' histories.
            usual_rate: The health lost in one unit of age that is expected before any data. By default it
                is the median of the measured rates.
        """
        self._curves = curves
        self._posterior = _fit(_stages_of_all(curves), len(curves), usual_rate)

        # Every forecast uses the same seeded draws, so that a repeated analysis gives the same dates.
        normal = np.random.default_rng(0).standard_normal((3 + len(_HEALTH_KNOTS), _DRAW_COUNT))
        self._pace_normal, self._pace_change_normal, self._health_normal = normal[:3]
        precision_root = np.linalg.cholesky(self._posterior.log_rate_precision)
        self._log_rate_errors = np.linalg.solve(precision_root.T, normal[3:])

    def draw_remaining_life(self, index: int, threshold: float) -> RemainingLifeDraws:
        """Draw the way of curve `index` down to the health `threshold` (docs/methods/forecast.md, eq. 9)."""
        curve = self._curves[index]
        health_std = np.hypot(curve.level_std, curve.noise)
        present_health = curve.latest_health + health_std * self._health_normal

        path_health = np.linspace(threshold, max(curve.latest_health, threshold), 2 * _PATH_STEPS + 1)[1::2]
        shared_log_rates = self._posterior.log_rate[:, None] + self._log_rate_errors
        path_log_rates = knot_weights(path_health, _HEALTH_KNOTS) @ shared_log_rates
        path_log_rates += self._draw_future_pace(index)
        return RemainingLifeDraws(
            health_to_lose=np.maximum(present_health - threshold, 0),
            age_per_health=np.exp(-path_log_rates).mean(axis=0),
        )

    def _draw_future_pace(self, index: int) -> Floats:
        posterior = self._posterior
        precision = posterior.pace_precision[index]
        # In a draw whose shared curve is faster, the same data implies a slower pace.
        shift = posterior.cross_precision[index] @ self._log_rate_errors / precision
        past_pace = posterior.pace[index] - shift + self._pace_normal / np.sqrt(precision)
        return np.asarray(_PACE_PERSISTENCE * past_pace + _PACE_CHANGE_STD * self._pace_change_normal)


def _stages_of_all(curves: Sequence[FadeCurve]) -> _Stages:
    stages = [_stages_of(curve, battery) for battery, curve in enumerate(curves)]
    return _Stages(
        battery=np.concatenate([part.battery for part in stages]),
        health=np.concatenate([part.health for part in stages]),
        rate=np.concatenate([part.rate for part in stages]),
        rate_std=np.concatenate([part.rate_std for part in stages]),
    )


def _stages_of(curve: FadeCurve, battery: int) -> _Stages:
    """Cut one history into stages of equal fade, and measure the rate in each."""
    health = curve.monotonic_health
    stage_count = max(int(np.ptp(health) / _STAGE_FADE), 1)
    inner_levels = np.linspace(health[0], health[-1], stage_count + 1)[1:-1]
    edges = np.unique([0, *np.searchsorted(-health, -inner_levels), len(health) - 1])
    edge_health = health[edges]
    duration = np.diff(curve.age[edges])
    return _Stages(
        battery=np.full(len(duration), battery),
        health=(edge_health[1:] + edge_health[:-1]) / 2,
        rate=-np.diff(edge_health) / duration,
        rate_std=_DIFFERENCE_NOISE_FACTOR * curve.noise / duration,
    )


def _prior_precision(typical_health: float) -> Floats:
    """Return the precision of a smooth shared curve whose level is loosely known at one health."""
    identity = np.eye(len(_HEALTH_KNOTS))
    slope = np.diff(identity, 1, axis=0)
    curvature = np.diff(identity, 2, axis=0)
    level = knot_weights(np.array([typical_health]), _HEALTH_KNOTS)
    return np.asarray(
        slope.T @ slope / _SLOPE_STD**2
        + curvature.T @ curvature / _CURVATURE_STD**2
        + level.T @ level / _LEVEL_STD**2
    )


def _fit(stages: _Stages, battery_count: int, usual_rate: float | None) -> _Posterior:
    """Find the most probable shared curve and paces by damped Gauss-Newton steps."""
    prior_log_rate = np.log(usual_rate or float(np.median(np.maximum(stages.rate, stages.rate_std))))
    prior_precision = _prior_precision(float(np.median(stages.health)))
    basis = knot_weights(stages.health, _HEALTH_KNOTS)

    log_rate = np.full(len(_HEALTH_KNOTS), prior_log_rate)
    pace = np.zeros(battery_count)
    for _ in range(_ITERATIONS):
        expected_rate = np.exp(basis @ log_rate + pace[stages.battery])
        weight, residual = _weights_and_residuals(stages, expected_rate)

        # The normal equations have one block for the shared curve, and a diagonal one for the paces.
        pace_precision = np.bincount(stages.battery, weight, battery_count) + _PACE_STD**-2
        pace_gradient = np.bincount(stages.battery, weight * residual, battery_count) - pace / _PACE_STD**2
        curve_precision = prior_precision + basis.T * weight @ basis
        curve_gradient = basis.T @ (weight * residual) - prior_precision @ (log_rate - prior_log_rate)
        cross_precision = np.zeros((battery_count, len(_HEALTH_KNOTS)))
        np.add.at(cross_precision, stages.battery, weight[:, None] * basis)

        # Eliminating the paces (a Schur complement) leaves a system that does not grow with the fleet.
        elimination = cross_precision.T / pace_precision
        log_rate_precision = curve_precision - elimination @ cross_precision
        log_rate_step = np.linalg.solve(log_rate_precision, curve_gradient - elimination @ pace_gradient)
        pace_step = (pace_gradient - cross_precision @ log_rate_step) / pace_precision

        damping = _STEP_DAMPING / max(1.0, np.abs(log_rate_step).max())
        log_rate += damping * log_rate_step
        pace += damping * pace_step
    return _Posterior(
        log_rate=log_rate,
        log_rate_precision=log_rate_precision,
        pace=pace,
        pace_precision=pace_precision,
        cross_precision=cross_precision,
    )


def _weights_and_residuals(stages: _Stages, expected_rate: Floats) -> tuple[Floats, Floats]:
    """Apply eq. 8. The residual is a ratio and not a logarithm, because a measured rate can be zero."""
    weight = 1 / ((stages.rate_std / expected_rate) ** 2 + _STAGE_STD**2)
    max_residual = _MAX_RESIDUAL_STDS / np.sqrt(weight)
    return weight, np.clip(stages.rate / expected_rate - 1, -max_residual, max_residual)
