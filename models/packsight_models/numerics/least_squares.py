"""Gauss-Newton steps for problems with many rows, each of which touches a few named unknowns."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from scipy import linalg

from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.compilation import kernel

Term: TypeAlias = tuple[str, Ints | int, Floats | float]
"""An unknown's name, which of its entries each row touches, and the derivative there."""


class NormalEquations:
    """The entries of `local` must never share a row: they are eliminated first, however many they are."""

    def __init__(self, unknowns: Mapping[str, Floats], local: str) -> None:
        names = [*(name for name in unknowns if name != local), local]
        edges = np.cumsum([0, *(unknowns[name].size for name in names)])
        self._place = {name: slice(edges[k], edges[k + 1]) for k, name in enumerate(names)}
        self._shared, self._size = int(edges[-2]), int(edges[-1])
        self._unknowns = unknowns
        self._upper = np.zeros((self._shared, self._size))
        self._diagonal, self._moment = np.zeros(self._size - self._shared), np.zeros(self._size)

    def add(self, residual: Floats, std: Floats | float, *terms: Term) -> None:
        """Rows whose measured less modelled value is `residual`; the terms are the model's derivatives."""
        columns, values = (
            np.empty((len(terms), len(residual)), np.int32),
            np.empty((len(terms), len(residual))),
        )
        for k, (name, entry, derivative) in enumerate(terms):
            columns[k], values[k] = self._place[name].start + entry, derivative / std
        _accumulate(columns, values, np.asarray(residual / std), self._upper, self._diagonal, self._moment)

    def add_prior(self, name: str, mean: Floats | float, precision: Floats | float) -> None:
        """`precision` is a matrix, or one number for every entry."""
        place, values = self._place[name], self._unknowns[name]
        matrix = precision * np.eye(values.size) if np.ndim(precision) == 0 else np.asarray(precision)
        self._upper[place, place] += matrix
        self._moment[place] += matrix @ np.ravel(mean - values)

    def solve(self) -> dict[str, Floats]:
        """The step in each unknown."""
        across = self._upper[:, self._shared :]
        eliminated, local_moment = across / self._diagonal, self._moment[self._shared :]
        self._factor = linalg.cho_factor(self._upper[:, : self._shared] - eliminated @ across.T)
        shared = linalg.cho_solve(self._factor, self._moment[: self._shared] - eliminated @ local_moment)
        step = np.concatenate([shared, (local_moment - shared @ across) / self._diagonal])
        return {name: step[place].reshape(self._unknowns[name].shape) for name, place in self._place.items()}

    def std(self, weights: Mapping[str, Floats]) -> float:
        """After `solve`: the standard deviation of a weighted sum of unknowns, none of them local."""
        vector = np.zeros(self._shared)
        for name, values in weights.items():
            vector[self._place[name]] = values
        return float(np.sqrt(vector @ linalg.cho_solve(self._factor, vector)))


@kernel
def _accumulate(
    columns: Ints, values: Floats, residual: Floats, upper: Floats, diagonal: Floats, moment: Floats
) -> None:
    """Add each row's outer product. `columns` and `values` are shaped (terms, rows)."""
    places, slopes = np.empty(len(columns), np.uint32), np.empty(len(columns))
    for row in range(len(residual)):
        for k in range(len(columns)):
            places[k], slopes[k] = columns[k, row], values[k, row]
        for i in range(len(places)):
            moment[places[i]] += slopes[i] * residual[row]
            if places[i] < len(upper):
                for j in range(len(places)):
                    upper[places[i], places[j]] += slopes[i] * slopes[j]
            else:
                for j in range(len(places)):
                    diagonal[places[i] - len(upper)] += slopes[i] * slopes[j] * (places[i] == places[j])


def smoothness_precision(std: Floats, order: int) -> Floats:
    """The precision of a table whose differences of this order have these standard deviations."""
    difference = np.diff(np.eye(len(std) + order), order, axis=0) / std[:, None]
    return difference.T @ difference
