"""Kernel ridge regression of one query, averaged over hyperparameters by their leave-one-out errors.

scikit-learn's `KernelRidge` gives only the mean. The forecast's interval also needs the predictive variance
and every leave-one-out residual, which come here in closed form from one matrix inverse.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packsight_models.numerics.arrays import Floats


class _RbfTerm(NamedTuple):
    """The kernel's radial basis function term, on standardised features."""

    amplitude: float
    length_scale: float


# The grid and the other constants were chosen by judgement. Each data set then weights the grid for itself.
_RIDGES = (0.003, 0.03, 0.3, 3.0)
_RBF_TERMS = (
    _RbfTerm(amplitude=0.0, length_scale=1.0),
    _RbfTerm(amplitude=0.3, length_scale=0.7),
    _RbfTerm(amplitude=0.3, length_scale=2.0),
    _RbfTerm(amplitude=3.0, length_scale=0.7),
    _RbfTerm(amplitude=3.0, length_scale=2.0),
)

_INTERCEPT_VARIANCE = 10.0
"""The kernel's constant term, which is large so that the intercept is nearly free."""

_SAMPLES_PER_WEIGHT_POWER = 4
"""A fit's weight is its inverse error raised to the number of samples over this."""

_MIN_ERROR = 1e-9
"""Keeps the weights finite when a fit is perfect."""


@dataclass(frozen=True)
class RidgePrediction:
    """The prediction for the query. Variances are relative to that of the median training sample."""

    mean: float
    relative_variance: float
    loo_residuals: Floats
    """Each training sample's target less its prediction from all the others."""
    loo_relative_variances: Floats

    @property
    def scaled_residuals(self) -> Floats:
        """The errors that the query would have had, judging by each training sample's."""
        standardised = self.loo_residuals / np.sqrt(self.loo_relative_variances)
        return np.asarray(standardised * np.sqrt(self.relative_variance))


def predict_by_kernel_ridge(features: Floats, targets: Floats, query: Floats) -> RidgePrediction:
    """Predict the target of one query (docs/methods/forecast.md, eq. 3 to 5).

    Args:
        features: The training samples, standardised and shaped (samples, features).
        targets: Each sample's target.
        query: The features to predict from, standardised in the same way.
    """
    points = np.vstack([features, query])
    linear_kernel = points @ points.T / points.shape[1]
    mean_square_distance = ((points[:, None] - points) ** 2).mean(axis=2)
    fits = []
    for rbf in _RBF_TERMS:
        rbf_kernel = rbf.amplitude * np.exp(-mean_square_distance / (2 * rbf.length_scale**2))
        fits += _fit_each_ridge(_INTERCEPT_VARIANCE + linear_kernel + rbf_kernel, targets)
    return _average_by_loo_error(fits)


def _fit_each_ridge(kernel: Floats, targets: Floats) -> list[RidgePrediction]:
    """Apply eq. 4 with each ridge. The kernel's last row and column are the query's."""
    # One eigendecomposition gives the inverse for every ridge.
    eigenvalues, eigenvectors = np.linalg.eigh(kernel[:-1, :-1])
    query_kernel = kernel[-1, :-1]
    fits = []
    for ridge in _RIDGES:
        inverse = eigenvectors / (eigenvalues + ridge) @ eigenvectors.T
        dual_coefficients = inverse @ (targets - targets.mean())
        query_variance = kernel[-1, -1] + ridge - query_kernel @ inverse @ query_kernel
        loo_variances = 1 / np.diag(inverse)
        median_variance = np.median(loo_variances)
        fit = RidgePrediction(
            mean=targets.mean() + query_kernel @ dual_coefficients,
            relative_variance=query_variance / median_variance,
            loo_residuals=dual_coefficients / np.diag(inverse),
            loo_relative_variances=loo_variances / median_variance,
        )
        fits.append(fit)
    return fits


def _average_by_loo_error(fits: list[RidgePrediction]) -> RidgePrediction:
    """Average the fits with the weights of eq. 5. The more samples there are, the more the best fit leads."""
    loo_residuals = np.array([fit.loo_residuals for fit in fits])
    errors = np.abs(loo_residuals).mean(axis=1) + _MIN_ERROR
    sample_count = loo_residuals.shape[1]
    weights = (errors.min() / errors) ** (sample_count / _SAMPLES_PER_WEIGHT_POWER)
    weights /= weights.sum()
    return RidgePrediction(
        mean=float(weights @ [fit.mean for fit in fits]),
        relative_variance=float(weights @ [fit.relative_variance for fit in fits]),
        loo_residuals=weights @ loo_residuals,
        loo_relative_variances=weights @ np.array([fit.loo_relative_variances for fit in fits]),
    )
