"""Regressions on a handful of noisy points, where priors must stand in for what the points cannot show."""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.statistics import MAD_TO_STD

_SCATTER_STEPS = np.linspace(-3.0, 4.0, 29)
"""The residual scatters that are weighed, in standard deviations of its log-normal prior."""

_LOG_SCATTER_STD = 0.5
"""The prior knows the scatter to within a factor of about 1.6."""

_PRIOR_WIDENINGS = {1.0: 0.9, 5.0: 0.1}
"""The prior of the coefficients may itself be wrong: factors on its width, each with its probability."""

_OUTLIER_STDS = 2.5


@dataclass(frozen=True)
class LinearPosterior:
    coefficients: Floats
    covariance: Floats
    scatter_std: float
    """How far one more point would lie from the line, beyond its own error."""


def bayesian_regression(
    design: Floats,
    values: Floats,
    value_stds: Floats,
    prior_mean: Floats,
    prior_std: Floats,
    prior_scatter_std: float,
) -> LinearPosterior:
    """Fit `values = design @ coefficients + scatter + error`, where the scatter's size is unknown.

    The posterior is averaged over a grid of scatters and of widths of the prior.

    Args:
        design: Shaped (points, coefficients).
        values: One for each point.
        value_stds: Each value's own error.
        prior_mean: Of each coefficient.
        prior_std: Of each coefficient.
        prior_scatter_std: The scatter that is expected.
    """
    residual = values - design @ prior_mean
    log_weights, means, covariances, scatters = [], [], [], []
    for widening, probability in _PRIOR_WIDENINGS.items():
        prior_covariance = np.diag((widening * prior_std) ** 2)
        for step in _SCATTER_STEPS:
            scatter_std = prior_scatter_std * np.exp(_LOG_SCATTER_STD * step)
            total = design @ prior_covariance @ design.T + np.diag(value_stds**2 + scatter_std**2)
            precision = np.linalg.inv(total)
            gain = prior_covariance @ design.T @ precision
            log_likelihood = -(residual @ precision @ residual + np.linalg.slogdet(total)[1]) / 2
            log_weights.append(np.log(probability) - step**2 / 2 + log_likelihood)
            means.append(prior_mean + gain @ residual)
            covariances.append(prior_covariance - gain @ design @ prior_covariance)
            scatters.append(scatter_std)

    weights = np.exp(np.array(log_weights) - max(log_weights))
    mean = np.average(means, axis=0, weights=weights)
    spreads = [np.outer(each - mean, each - mean) for each in means]
    covariance = np.average(np.add(covariances, spreads), axis=0, weights=weights)
    return LinearPosterior(mean, covariance, float(np.sqrt(np.average(np.square(scatters), weights=weights))))


def local_line(offsets: Floats, values: Floats, stds: Floats, slope_std: float) -> tuple[float, float]:
    """Return the value at offset 0 of a line through the nearest points, and its standard deviation.

    A point's weight falls by the factor e for each unit of its offset. Outliers get little weight, and
    `slope_std` is the prior of the slope in a unit of offset.
    """
    design = np.column_stack([np.ones(len(offsets)), offsets])
    nearness = np.exp(np.abs(offsets).min() - np.abs(offsets))
    weights = nearness / stds**2
    for _ in range(3):
        covariance = np.linalg.inv((design.T * weights) @ design + np.diag([0.0, slope_std**-2]))
        line = covariance @ (design.T * weights) @ values
        surprise = np.abs(values - design @ line) / stds
        scatter = max(MAD_TO_STD * float(np.median(surprise)), 1.0)
        weights = nearness / (scatter * stds) ** 2 / (1 + (surprise / scatter / _OUTLIER_STDS) ** 4)
    return float(line[0]), float(np.sqrt(covariance[0, 0]))


def fit_gaussian_with_gaps(
    rows: Floats, mean: Floats, prior_covariance: Floats, prior_rows: float, iterations: int
) -> tuple[Floats, Floats]:
    """Return the mean and the covariance of rows in which NaN is missing, by expectation maximisation.

    Args:
        rows: Shaped (rows, variables).
        mean: A first guess of the mean.
        prior_covariance: The covariance that is expected.
        prior_rows: How many rows that expectation counts as.
        iterations: How often the gaps are filled and the estimates renewed.
    """
    covariance = prior_covariance
    for _ in range(iterations):
        filled = np.empty_like(rows)
        unseen_covariance = np.zeros_like(covariance)
        for number, row in enumerate(rows):
            is_seen = np.isfinite(row)
            gain = np.linalg.solve(covariance[np.ix_(is_seen, is_seen)], covariance[is_seen]).T
            filled[number] = mean + gain @ (row - mean)[is_seen]
            unseen_covariance += covariance - gain @ covariance[is_seen]
        mean = filled.mean(axis=0)
        scatter = (filled - mean).T @ (filled - mean) + unseen_covariance
        covariance = (scatter + prior_rows * prior_covariance) / (len(rows) + prior_rows)
    return mean, covariance
