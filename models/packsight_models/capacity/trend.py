"""Follow the logarithm of capacity as a Gaussian process: a trend that may bend, and weeks of wander."""

import numpy as np

from packsight_models.numerics.arrays import Floats

# Priors, as shares of capacity: the fade in a year, and how much that rate changes in a year.
_FADE, _FADE_STD, _BEND_STD = 0.02, 0.03, 0.03
_WANDER_YEARS = 0.15
# A cell on a test bench lives a year of service in one of these numbers of cycles.
_CYCLES_A_YEAR = (10.0, 25.0, 60.0, 150.0, 400.0)
_MOST_CYCLES = 1500


class CapacityTrend:
    """`noise` is the covariance of the values' errors, those that they share included."""

    def __init__(self, years: Floats, value: Floats, noise: Floats, wander: float) -> None:
        # Imported late, since a vehicle has no SciPy and needs only this module's constant.
        from scipy import linalg

        self._solve = linalg.solve_triangular
        self._years, self._wander, self._level = years, wander, float(value[0])
        self._root = linalg.cholesky(_covariance(years, years, wander) + noise, lower=True)
        self._white = self._whitened(value - self._level + _FADE * years)
        self.misfit = np.cumsum(self._white**2 + 2 * np.log(np.diag(self._root)))
        """Minus twice the log-likelihood of the values up to each."""

    def at(self, years: Floats, causal: bool = False) -> tuple[Floats, Floats]:
        """Mean and standard deviation. With `causal`, the k-th of `years` knows only the first k values."""
        reach = self._whitened(_covariance(self._years, years, self._wander))
        reach = np.triu(reach) if causal else reach
        left = np.diag(_covariance(years, years, self._wander)) - (reach**2).sum(axis=0)
        return self._level - _FADE * years + reach.T @ self._white, np.sqrt(np.maximum(left, 0.0))

    def effects(self, columns: Floats) -> tuple[Floats, Floats]:
        """How much of each column, taken alone, the values hold beyond the trend; and its deviation."""
        white = self._whitened(columns)
        information = (white**2).sum(axis=0) + 1e-12
        return self._white @ white / information, information**-0.5

    def _whitened(self, values: Floats) -> Floats:
        return np.asarray(self._solve(self._root, values, lower=True, check_finite=False))


def track_cycles(cycle: Floats, value: Floats, std: Floats) -> tuple[Floats, Floats]:
    """Each reading pooled with those before it, at the pace of ageing that has fitted them best so far."""
    found, step = np.empty((2, len(cycle))), _MOST_CYCLES // 2
    for start in range(0, len(cycle), step):
        rows = slice(max(start - step, 0), start + step)
        noise, fits = np.diag((std / value)[rows] ** 2), []
        for pace in _CYCLES_A_YEAR:
            years = (cycle[rows] - cycle[rows][0]) / pace
            for wander in (0.003, 0.01):
                trend = CapacityTrend(years, np.log(value[rows]), noise, wander)
                fits.append([trend.misfit, *trend.at(years, causal=True)])
        misfit, mean, spread = np.array(fits).transpose(1, 0, 2)
        weight = np.exp((misfit.min(axis=0) - misfit) / 2)
        pooled = np.array([(weight * values).sum(axis=0) for values in (mean, spread)]) / weight.sum(axis=0)
        found[:, start : start + step] = pooled[:, start - rows.start :]
    return np.exp(found[0]), np.exp(found[0]) * found[1]


def _covariance(a: Floats, b: Floats, wander: float) -> Floats:
    first = np.maximum(np.minimum.outer(a, b), 0.0)
    apart = np.abs(np.subtract.outer(a, b))
    bend = _BEND_STD**2 * first**2 * (first / 3 + apart / 2)
    return np.asarray(1.0 + _FADE_STD**2 * np.outer(a, b) + bend + wander**2 * np.exp(-apart / _WANDER_YEARS))
