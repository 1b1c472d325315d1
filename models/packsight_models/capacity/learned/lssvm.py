"""Estimate capacity from a charge's time between two voltages, by a least-squares SVM (LS-SVM).

This follows Shu et al., "An Adaptive Fusion Estimation Algorithm for State of Charge of Lithium-ion Batteries
Considering Wide Operating Temperature and Degradation". The time is counted in hours at 1C, which is the
charge as a share of rated capacity. At their constant current that is the same feature, and it bears a
wavering charger.

scikit-learn's `KernelRidge` is not used, because it has no bias term. Without one, predictions on the three
laboratory families moved by up to a tenth of rated capacity. Recovering the bias from a second target gives
our result exactly, but needs as much code as the solve below and made training at least twice as slow.
Prediction must run on board in any case, where there is no scikit-learn.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from packsight_models.capacity.charge_curves import STEP_SHARE, LabelledCurve, PartialChargeCurve
from packsight_models.capacity.learned.windows import labels_of
from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.protocol.errors import InputError

# These were chosen by judgement.
_MAX_SUPPORT = 400
"""The most charges in a model. The solve costs the cube of this."""
_MAX_SEARCH_SUPPORT = 150
"""The same, while the voltages and the hyperparameters are searched for."""
_CANDIDATE_QUANTILES = np.linspace(0.03, 0.97, 14)
"""The candidate voltages are these quantiles of the training curves."""
_TOP_MARGIN_V = 0.015
"""The highest candidate is lowered by this, to lie below a constant-voltage step."""
_WIDTHS_STDS = (0.7, 2.0, 6.0)
"""Candidate widths of the kernel, in standard deviations of the time."""
_PENALTIES = (1.0, 30.0, 1000.0)
"""Candidates for the paper's C."""
_MIN_SPANNING_SHARE = 0.25
"""A pair of voltages is tried only if this share of the charges passes both."""
_MIN_SCORED_CHARGES = 10
_MIN_HOURS_STD = 1e-4
"""Keeps the kernel's width above zero when all the times are equal."""
_MAX_EXTRAPOLATION_STDS = 1.5
"""A time further than this outside those trained on is declined."""


@dataclass(frozen=True)
class Lssvm:
    """A fitted LS-SVM. The field names are the names of a stored model's arrays."""

    limits_v: Floats
    """The lower and the upper voltage."""
    support: Floats
    """The training charges' times, in hours at 1C."""
    dual: Floats
    """The Lagrange multiplier of each."""
    bias: Floats
    """One value, as a share of rated capacity."""
    width: Floats
    """One value: the Gaussian kernel's standard deviation, in hours."""

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> "Lssvm":
        return cls(
            limits_v=arrays["limits_v"],
            support=arrays["support"],
            dual=arrays["dual"],
            bias=arrays["bias"],
            width=arrays["width"],
        )

    def predict(self, hours: Floats) -> Floats:
        """Return the capacity share (the paper's eq. 41), or NaN for a time far outside those trained on."""
        share = _gaussian_kernel(hours, self.support, self.width) @ self.dual + self.bias
        extrapolation = np.abs(hours - np.clip(hours, self.support.min(), self.support.max()))
        return np.where(extrapolation <= _MAX_EXTRAPOLATION_STDS * self.support.std(), share, np.nan)

    def predict_curves(self, curves: Sequence[PartialChargeCurve]) -> Floats:
        """Return each curve's capacity share, or NaN for one that does not pass both voltages."""
        at_lower, at_upper = _crossing_hours(curves, self.limits_v).T
        return self.predict(at_upper - at_lower)


def fit_lssvm(limits_v: Floats, hours: Floats, labels: Floats, width_stds: float, penalty: float) -> Lssvm:
    """Solve the paper's eq. 40 (docs/methods/capacity-models.md, eq. 3).

    Args:
        limits_v: The two voltages that `hours` was measured between.
        hours: Each training charge's time, in hours at 1C.
        labels: Each one's capacity, as a share of rated capacity.
        width_stds: The kernel's width, in standard deviations of `hours`.
        penalty: The paper's C. A larger one follows the labels more closely.
    """
    width = np.array([width_stds * max(hours.std(), _MIN_HOURS_STD)])
    count = len(hours)
    system = np.ones((count + 1, count + 1))
    system[0, 0] = 0.0
    system[1:, 1:] = _gaussian_kernel(hours, hours, width) + np.eye(count) / penalty
    solution = np.linalg.solve(system, np.append(0.0, labels))
    return Lssvm(limits_v=limits_v, support=hours, dual=solution[1:], bias=solution[:1], width=width)


class _Candidate(NamedTuple):
    """A pair of voltages with each charge's time between them, and the hyperparameters to try."""

    limits_v: Floats
    hours: Floats
    width_stds: float = _WIDTHS_STDS[1]
    penalty: float = _PENALTIES[1]


@dataclass(frozen=True)
class _CrossValidation:
    labels: Floats
    fold: Ints
    shuffled: Ints
    """The order in which charges are taken as support."""

    def fit(self, candidate: _Candidate, allowed: Mask, max_support: int) -> Lssvm:
        usable = allowed & np.isfinite(candidate.hours)
        support = self.shuffled[usable[self.shuffled]][:max_support]
        hours = candidate.hours[support]
        return fit_lssvm(
            candidate.limits_v, hours, self.labels[support], candidate.width_stds, candidate.penalty
        )

    def predict_held_out(self, candidate: _Candidate, max_support: int) -> Floats:
        predicted = np.empty(len(self.labels))
        for number in np.unique(self.fold):
            in_fold = self.fold == number
            predicted[in_fold] = self.fit(candidate, ~in_fold, max_support).predict(candidate.hours[in_fold])
        return predicted

    def cost(self, candidate: _Candidate) -> float:
        """Return the mean squared error, raised for a candidate that declines many of the charges."""
        squared_errors = (self.predict_held_out(candidate, _MAX_SEARCH_SUPPORT) - self.labels) ** 2
        is_scored = np.isfinite(squared_errors)
        if is_scored.sum() < _MIN_SCORED_CHARGES:
            return np.inf
        return float(squared_errors[is_scored].mean() / is_scored.mean() ** 2)


def train_lssvm(
    labelled: Sequence[LabelledCurve], fold: Ints, max_window_share: float, rng: np.random.Generator
) -> tuple[Lssvm, Floats]:
    """Choose the two voltages, and then the hyperparameters, by cross-validation.

    Args:
        labelled: The training charges.
        fold: Each one's fold.
        max_window_share: The most charge that may usually lie between the two voltages.
        rng: Chooses the support among the charges.

    Returns:
        The model, and each charge's capacity share as predicted with its fold left out.

    Raises:
        InputError: If too few charges pass the same two voltages.
    """
    validation = _CrossValidation(labels_of(labelled), fold, shuffled=rng.permutation(len(labelled)))
    voltage_pairs = _voltage_pairs([charge.curve for charge in labelled], fold, max_window_share)
    best_pair = min(voltage_pairs, key=validation.cost, default=None)
    if best_pair is None or validation.cost(best_pair) == np.inf:
        raise InputError("Too few of the charges pass the same two voltages for LS-SVM. Give longer charges.")

    grid = [
        best_pair._replace(width_stds=width_stds, penalty=penalty)
        for width_stds, penalty in product(_WIDTHS_STDS, _PENALTIES)
    ]
    best = min(grid, key=validation.cost)
    svm = validation.fit(best, np.ones(len(labelled), bool), _MAX_SUPPORT)
    return svm, validation.predict_held_out(best, _MAX_SUPPORT)


def _voltage_pairs(
    curves: Sequence[PartialChargeCurve], fold: Ints, max_window_share: float
) -> list[_Candidate]:
    """List the pairs of voltages that enough charges pass, in more than one fold and within the window."""
    all_voltages_v = np.concatenate([curve.voltage_v for curve in curves])
    levels_v = np.unique(np.quantile(all_voltages_v, _CANDIDATE_QUANTILES).round(3))
    levels_v[-1] -= _TOP_MARGIN_V
    levels_v = np.sort(levels_v)
    crossings = _crossing_hours(curves, levels_v)

    pairs = []
    for lower, upper in combinations(range(len(levels_v)), 2):
        hours = crossings[:, upper] - crossings[:, lower]
        spans = np.isfinite(hours)
        is_common = spans.mean() >= _MIN_SPANNING_SHARE and len(np.unique(fold[spans])) > 1
        if is_common and np.median(hours[spans]) <= max_window_share:
            pairs.append(_Candidate(levels_v[[lower, upper]], hours))
    return pairs


def _crossing_hours(curves: Sequence[PartialChargeCurve], levels_v: Floats) -> Floats:
    """Return the time at which each curve first reaches each level, or NaN if it does not pass it."""
    hours = np.full((len(curves), len(levels_v)), np.nan)
    for row, curve in enumerate(curves):
        if curve.share > 0:
            new_highs_v, first_points = np.unique(np.maximum.accumulate(curve.voltage_v), return_index=True)
            hours[row] = STEP_SHARE * np.interp(
                levels_v, new_highs_v, first_points, left=np.nan, right=np.nan
            )
    return hours


def _gaussian_kernel(left: Floats, right: Floats, width: Floats) -> Floats:
    return np.asarray(np.exp(-(np.subtract.outer(left, right) ** 2) / (2 * width**2)))
