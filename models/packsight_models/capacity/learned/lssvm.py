"""Shu et al.'s least-squares SVM: health from the time that a charge takes between two voltages.

The time is counted as at 1C, which at their constant current is the same feature, and bears a charger
that wavers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from packsight_models.capacity.charge_curves import STEP_SHARE, LabelledCurve, PartialChargeCurve
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.protocol.errors import InputError

_SUPPORT, _SEARCH_SUPPORT = 400, 150
_VOLTAGES = 14
_WIDTHS, _PENALTIES = (0.7, 2.0, 6.0), (1.0, 30.0, 1000.0)
_FEWEST_PIECES, _LEAST_SPANNING = 10, 0.25
_REACH_STDS = 1.5


@dataclass(frozen=True)
class Lssvm:
    limits_v: Floats
    support: Floats
    dual: Floats
    bias: Floats
    width: Floats

    def predict(self, hours: Floats) -> Floats:
        """Eq. 41; NaN for a time far outside those trained on."""
        beyond = np.abs(hours - np.clip(hours, self.support.min(), self.support.max()))
        found = _kernel(hours, self.support, self.width) @ self.dual + self.bias
        return np.where(beyond <= _REACH_STDS * self.support.std(), found, np.nan)

    def read(self, pieces: Sequence[PartialChargeCurve]) -> Floats:
        """NaN for a piece that does not pass both voltages."""
        return self.predict(np.diff(_crossings(pieces, self.limits_v), axis=1)[:, 0])


def fit_lssvm(limits_v: Floats, hours: Floats, labels: Floats, width: float, penalty: float) -> Lssvm:
    """Eq. 40. `width` is in standard deviations of the time."""
    scaled = np.array([width * max(hours.std(), 1e-4)])
    system = np.ones((len(hours) + 1, len(hours) + 1))
    system[0, 0], system[1:, 1:] = 0.0, _kernel(hours, hours, scaled) + np.eye(len(hours)) / penalty
    solved = np.linalg.solve(system, np.append(0.0, labels))
    return Lssvm(limits_v, hours, solved[1:], solved[:1], scaled)


def train_lssvm(
    labelled: Sequence[LabelledCurve], fold: Ints, longest_share: float, draw: np.random.Generator
) -> tuple[Lssvm, Floats]:
    """The best model by cross-validation, and its reading of each piece with that piece's fold left out."""
    pieces, labels = [item.piece for item in labelled], np.array([item.capacity_share for item in labelled])
    # The voltage's last climb and a constant-voltage step both lie above the highest level.
    all_v = np.concatenate([piece.voltage_v for piece in pieces])
    levels_v = np.unique(np.quantile(all_v, np.linspace(0.03, 0.97, _VOLTAGES)).round(3))
    levels_v[-1] -= 0.015
    levels_v = np.sort(levels_v)
    crossings, order = _crossings(pieces, levels_v), draw.permutation(len(labels))

    def fitted(pair: tuple[int, int], settings: tuple[float, float], without: int, most: int) -> Lssvm:
        hours = crossings[:, pair[1]] - crossings[:, pair[0]]
        rows = order[(np.isfinite(hours) & (fold != without))[order]][:most]
        return fit_lssvm(levels_v[list(pair)], hours[rows], labels[rows], *settings)

    def held_out(pair: tuple[int, int], settings: tuple[float, float], most: int) -> Floats:
        hours, found = crossings[:, pair[1]] - crossings[:, pair[0]], np.empty(len(labels))
        for k in np.unique(fold):
            found[fold == k] = fitted(pair, settings, k, most).predict(hours[fold == k])
        return found

    def cost(pair: tuple[int, int], settings: tuple[float, float] = (2.0, 30.0)) -> float:
        squares = (held_out(pair, settings, _SEARCH_SUPPORT) - labels) ** 2
        read = np.isfinite(squares)
        return float(squares[read].mean() / read.mean() ** 2) if read.sum() >= _FEWEST_PIECES else np.inf

    pairs = []
    for low, high in combinations(range(len(levels_v)), 2):
        spanned = np.isfinite(hours := crossings[:, high] - crossings[:, low])
        enough = spanned.mean() >= _LEAST_SPANNING and len(np.unique(fold[spanned])) > 1
        if enough and np.median(hours[spanned]) <= longest_share:
            pairs.append((low, high))
    best = min(pairs, key=cost, default=None)
    if best is None or cost(best) == np.inf:
        raise InputError("Too few of the charges pass the same two voltages for LS-SVM. Give longer charges.")
    settings = min(product(_WIDTHS, _PENALTIES), key=lambda settings: cost(best, settings))
    return fitted(best, settings, -1, _SUPPORT), held_out(best, settings, _SUPPORT)


def _crossings(pieces: Sequence[PartialChargeCurve], levels_v: Floats) -> Floats:
    """The charge at which each piece first reaches each level."""
    found = np.full((len(pieces), len(levels_v)), np.nan)
    for row, piece in enumerate(pieces):
        if piece.share:
            highest_v, first = np.unique(np.maximum.accumulate(piece.voltage_v), return_index=True)
            found[row] = STEP_SHARE * np.interp(levels_v, highest_v, first, np.nan, np.nan)
    return found


def _kernel(a: Floats, b: Floats, width: Floats) -> Floats:
    return np.asarray(np.exp(-(np.subtract.outer(a, b) ** 2) / (2 * width**2)))
