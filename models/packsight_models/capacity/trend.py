"""Follow the logarithm of capacity over time as a Gaussian process (docs/methods/capacity.md, eq. 1 to 2)."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from packsight_models.numerics.arrays import Floats

# The priors, which were chosen by judgement. They are of the logarithm, and so fractions of the capacity.
_LEVEL_VARIANCE = 1.0
"""Of the capacity about its first value: so wide that the data alone sets the level."""

_FADE_PER_YEAR = 0.02
_FADE_PER_YEAR_STD = 0.03
"""The expected rate of fade, and its standard deviation."""

_FADE_CHANGE_STD = 0.03
"""How much the rate of fade changes in a year, as a random walk."""

_FLUCTUATION_YEARS = 0.15
"""The correlation time of the capacity's reversible fluctuations about its trend."""

# `track_cycles` averages over these grids, which were also chosen by judgement.
_CYCLES_PER_YEAR = (10.0, 25.0, 60.0, 150.0, 400.0)
"""The numbers of cycles in which a cell on a test bench may age as much as in a year of service."""

_CYCLE_FLUCTUATION_STDS = (0.003, 0.01)

_BLOCK_CYCLES = 750
"""Readings are fitted in blocks of this many, each with the block before it, to bound the cubic cost."""

_MIN_STD = 1e-9
_SEARCH_STDS = 6
_BISECTIONS = 30
"""A quantile is sought within that many standard deviations of the means, by halving this many times."""

_MIN_INFORMATION = 1e-12
"""Avoids a division by zero for a regressor that the data cannot see."""


class GaussianEstimates(NamedTuple):
    """Means, and their standard deviations."""

    mean: Floats
    std: Floats


def mixture_quantiles(
    parts: Sequence[GaussianEstimates], weights: Floats, chances: Sequence[float]
) -> Floats:
    """Return a weighted mixture's quantiles by bisection, shaped (chances, estimates in each part)."""
    # Imported late, because the on-board agent imports this module and has no SciPy.
    from scipy.special import ndtr

    means = np.array([part.mean for part in parts])[:, None]
    stds = np.maximum([part.std for part in parts], _MIN_STD)[:, None]
    wanted = np.array(chances)[:, None]
    low = (means - _SEARCH_STDS * stds).min(axis=0)
    high = (means + _SEARCH_STDS * stds).max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_below = np.tensordot(weights / weights.sum(), ndtr((middle - means) / stds), axes=1) < wanted
        low = np.where(is_below, middle, low)
        high = np.where(is_below, high, middle)
    return np.asarray((low + high) / 2)


class CapacityTrend:
    """A Gaussian process on log-capacity: a trend of fade that may bend, and fluctuations lasting weeks."""

    def __init__(
        self, years: Floats, log_capacity: Floats, noise_covariance: Floats, fluctuation_std: float
    ) -> None:
        """Condition the process on measurements.

        Args:
            years: The time of each measurement, from the start of the history.
            log_capacity: The measured logarithms of capacity.
            noise_covariance: The covariance of their errors, including the errors that they share.
            fluctuation_std: The size of the fluctuations, as a fraction of the capacity.
        """
        # Imported late, because the on-board agent imports this module and has no SciPy.
        from scipy import linalg

        self._solve_triangular = linalg.solve_triangular
        self._years = years
        self._log_capacity = log_capacity
        self._noise_covariance = noise_covariance
        self._fluctuation_std = fluctuation_std
        self._first_log_capacity = float(log_capacity[0])
        covariance = _prior_covariance(years, years, fluctuation_std) + noise_covariance
        self._cholesky = linalg.cholesky(covariance, lower=True)
        self._whitened_residuals = self._whiten(log_capacity - self._prior_mean(years))
        self.deviance = np.cumsum(self._whitened_residuals**2 + 2 * np.log(np.diag(self._cholesky)))
        """Minus twice the log-likelihood of the measurements up to each one, but for a constant."""

    def at(self, years: Floats, causal: bool = False) -> GaussianEstimates:
        """Estimate the log-capacity at each of `years`.

        With `causal`, the k-th estimate uses only the first k measurements.
        """
        gain = self._whiten(_prior_covariance(self._years, years, self._fluctuation_std))
        if causal:
            # Whitening by a Cholesky factor is sequential, so row j holds only what measurement j adds.
            gain = np.triu(gain)
        prior_variance = np.diag(_prior_covariance(years, years, self._fluctuation_std))
        variance = prior_variance - (gain**2).sum(axis=0)
        mean = self._prior_mean(years) + gain.T @ self._whitened_residuals
        return GaussianEstimates(mean, np.sqrt(np.maximum(variance, 0.0)))

    def effect_sizes(self, regressors: Floats) -> GaussianEstimates:
        """Estimate how much of each regressor, taken alone, the measurements hold beyond the trend.

        `regressors` is shaped (measurements, regressors). The estimate is by generalised least squares.
        """
        whitened = self._whiten(regressors)
        information = (whitened**2).sum(axis=0) + _MIN_INFORMATION
        return GaussianEstimates(self._whitened_residuals @ whitened / information, information**-0.5)

    def log_evidence_for(self, regressor: Floats, prior_std: float) -> float:
        """Return how much likelier the measurements are, as a logarithm, if they hold some of a regressor."""
        sizes, stds = self.effect_sizes(regressor[:, None])
        ratio = (prior_std / stds[0]) ** 2
        return float((sizes[0] / stds[0]) ** 2 * ratio / (1 + ratio) - np.log1p(ratio)) / 2

    def with_shared_error(self, std: Floats) -> "CapacityTrend":
        """Return the trend if the measurements also shared one error, each with this standard deviation."""
        noise_covariance = self._noise_covariance + np.outer(std, std)
        return CapacityTrend(self._years, self._log_capacity, noise_covariance, self._fluctuation_std)

    def _prior_mean(self, years: Floats) -> Floats:
        return self._first_log_capacity - _FADE_PER_YEAR * years

    def _whiten(self, values: Floats) -> Floats:
        return np.asarray(self._solve_triangular(self._cholesky, values, lower=True, check_finite=False))


def track_cycles(cycle: Floats, capacity: Floats, capacity_std: Floats) -> tuple[Floats, Floats]:
    """Combine each reading of a laboratory cell's capacity with the readings before it.

    Args:
        cycle: The rising cycle number of each reading.
        capacity: The readings, in any unit.
        capacity_std: Their standard deviations, in the same unit.

    Returns:
        The capacity at each cycle, and its standard deviation.
    """
    log_capacity = np.empty(len(cycle))
    relative_std = np.empty(len(cycle))
    for start in range(0, len(cycle), _BLOCK_CYCLES):
        block = slice(start, start + _BLOCK_CYCLES)
        fitted = slice(max(start - _BLOCK_CYCLES, 0), block.stop)
        estimates = _average_over_ageing_rates(cycle[fitted], capacity[fitted], capacity_std[fitted])
        earlier_count = start - fitted.start
        log_capacity[block] = estimates.mean[earlier_count:]
        relative_std[block] = estimates.std[earlier_count:]
    tracked_capacity = np.exp(log_capacity)
    return tracked_capacity, tracked_capacity * relative_std


def _average_over_ageing_rates(cycle: Floats, capacity: Floats, capacity_std: Floats) -> GaussianEstimates:
    """Average causal fits over the grids, each weighted by its likelihood up to that reading."""
    noise_covariance = np.diag((capacity_std / capacity) ** 2)
    deviances = []
    fits = []
    for cycles_per_year, fluctuation_std in product(_CYCLES_PER_YEAR, _CYCLE_FLUCTUATION_STDS):
        years = (cycle - cycle[0]) / cycles_per_year
        trend = CapacityTrend(years, np.log(capacity), noise_covariance, fluctuation_std)
        deviances.append(trend.deviance)
        fits.append(trend.at(years, causal=True))
    deviance = np.array(deviances)
    likelihood = np.exp((deviance.min(axis=0) - deviance) / 2)
    return GaussianEstimates(
        mean=np.average([fit.mean for fit in fits], axis=0, weights=likelihood),
        std=np.average([fit.std for fit in fits], axis=0, weights=likelihood),
    )


def _prior_covariance(years_a: Floats, years_b: Floats, fluctuation_std: float) -> Floats:
    """Return the covariance of eq. 2 between two sets of times."""
    earlier = np.maximum(np.minimum.outer(years_a, years_b), 0.0)
    separation = np.abs(np.subtract.outer(years_a, years_b))
    linear_fade = _FADE_PER_YEAR_STD**2 * np.outer(years_a, years_b)
    integrated_random_walk = _FADE_CHANGE_STD**2 * earlier**2 * (earlier / 3 + separation / 2)
    fluctuation = fluctuation_std**2 * np.exp(-separation / _FLUCTUATION_YEARS)
    return np.asarray(_LEVEL_VARIANCE + linear_fade + integrated_random_walk + fluctuation)
