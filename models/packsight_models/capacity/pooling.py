"""Pool the charges' evidence into a capacity over time, with a 90% interval.

The logarithm of capacity is a Gaussian process: a trend that may bend, and a wander of some weeks. Each
method adds a bias that all of a vehicle's charges share, so that no number of charges averages it away.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from packsight_models.arrays import Floats, Mask
from packsight_models.capacity.evidence import CapacityEvidence, Method

Z_90 = 1.6449
_YEAR_S = 365.25 * 86400
_WEEK_S = 7 * 86400
# Priors, as shares of capacity: the fade in a year, and how much that rate changes in a year.
_FADE, _FADE_STD, _BEND_STD = 0.02, 0.03, 0.03
# The data picks one: a steady pack, a seasonal one, or one whose capacity jumped.
_WANDER_STDS = (0.003, 0.01, 0.03, 0.1)
_WANDER_YEARS = 0.15
_NEIGHBOURS = 4
_OUTLIER_STDS = 4.0


@dataclass(frozen=True)
class CapacityHistory:
    """Capacity at each of `time_s`, and which of the evidence was set aside as stray."""

    time_s: Floats
    value_ah: Floats
    low_ah: Floats
    high_ah: Floats
    stray: list[bool]


def pool(
    evidence: Sequence[CapacityEvidence], bias_std: Mapping[Method, float], shared_std: float, time_s: Floats
) -> CapacityHistory:
    """`evidence` is in time order. `shared_std` is the relative error common to every method."""
    stray = np.zeros(len(evidence), bool)
    weeks = []
    for number, method in enumerate(Method):
        own = np.array([k for k, item in enumerate(evidence) if item.method is method], int)
        if not len(own):
            continue
        when, capacity, std = np.array([(e.time_s, e.capacity_ah, e.std_ah) for e in evidence]).T[:, own]
        value = np.log(capacity)
        weight, stray[own] = _weights(value, std / capacity)
        week = np.unique(when // _WEEK_S, return_inverse=True)[1]
        total = np.bincount(week, weight)
        means = (np.bincount(week, weight * column) / total for column in (when, value))
        tags = (np.full(len(total), tag) for tag in (number, bias_std[method]))
        weeks.append(np.stack([*means, 1 / total, *tags]))
    when, value, variance, method_number, bias = np.concatenate(weeks, axis=1)

    years, asked = (when - when.min()) / _YEAR_S, (time_s - when.min()) / _YEAR_S
    level = float(np.median(value))
    centred = value - level + _FADE * years
    noise = np.diag(variance) + np.outer(bias, bias) * (method_number[:, None] == method_number)

    def solved(wander: float) -> tuple[float, float, Floats, Floats]:
        root = linalg.cholesky(_covariance(years, years, wander) + noise, lower=True)
        white = linalg.solve_triangular(root, centred, lower=True)
        return float(white @ white + 2 * np.log(np.diag(root)).sum()), wander, root, white

    _, wander, root, white = min(map(solved, _WANDER_STDS), key=lambda fit: fit[0])
    reach = linalg.solve_triangular(root, _covariance(years, asked, wander), lower=True)
    mean = level - _FADE * asked + reach.T @ white
    left = np.diag(_covariance(asked, asked, wander)) - (reach**2).sum(axis=0)
    half = Z_90 * np.sqrt(np.maximum(left, 0.0) + shared_std**2)
    return CapacityHistory(time_s, np.exp(mean), np.exp(mean - half), np.exp(mean + half), stray.tolist())


def _weights(value: Floats, std: Floats) -> tuple[Floats, Mask]:
    """Inverse variances, scaled to the scatter seen and shrunk for charges far from their neighbours."""
    width = min(len(value), 2 * _NEIGHBOURS + 1)
    medians = np.median(sliding_window_view(value, width), axis=1)
    local = medians[np.clip(np.arange(len(value)) - width // 2, 0, len(medians) - 1)]
    surprise = np.abs(value - local) / std
    # A few charges cannot show that their stated errors are too wide.
    scatter = max(1.6 * float(np.median(surprise)), 0.5 + 2 / (3 + len(value)))
    surprise /= scatter
    return 1 / (scatter * std) ** 2 / (1 + (surprise / 3) ** 4), surprise > _OUTLIER_STDS


def _covariance(a: Floats, b: Floats, wander: float) -> Floats:
    first = np.maximum(np.minimum.outer(a, b), 0.0)
    apart = np.abs(np.subtract.outer(a, b))
    bend = _BEND_STD**2 * (first**3 / 3 + apart * first**2 / 2)
    return np.asarray(1.0 + _FADE_STD**2 * np.outer(a, b) + bend + wander**2 * np.exp(-apart / _WANDER_YEARS))
