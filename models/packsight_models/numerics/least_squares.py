"""Gauss-Newton steps for problems with many rows, each of which touches a few named unknowns.

SciPy's `least_squares` was measured in place of `NormalEquations` on the field calibration of a real vehicle.
With a sparse Jacobian it found the same capacity, but took over a hundred times as long, since it solves each
step iteratively and cannot eliminate the local unknowns. It also gives no covariance.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from scipy import linalg

from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.compilation import kernel

Term: TypeAlias = tuple[str, Ints | int, Floats | float]
"""An unknown's name, the entry of it that each row touches, and the model's derivative by that entry."""


class NormalEquations:
    """The normal equations of one Gauss-Newton step (docs/methods/least-squares.md, eq. 1 to 3).

    Add measurements with `add` and priors with `add_prior`, and then call `solve`.

    Args:
        unknowns: The present value of each array of unknowns, by name.
        local: The name of the array of which no row touches two entries. Its block of the normal matrix is
            diagonal, so it is eliminated cheaply however long it is. The other unknowns are called shared.
    """

    def __init__(self, unknowns: Mapping[str, Floats], local: str) -> None:
        self._unknowns = unknowns
        shared_names = [name for name in unknowns if name != local]
        self._columns: dict[str, slice] = {}
        column_count = 0
        for name in [*shared_names, local]:
            self._columns[name] = slice(column_count, column_count + unknowns[name].size)
            column_count += unknowns[name].size
        local_count = unknowns[local].size
        self._shared_count = column_count - local_count

        # The normal matrix is held as the rows of the shared unknowns, and the diagonal of the local ones.
        self._shared_rows = np.zeros((self._shared_count, column_count))
        self._local_diagonal = np.zeros(local_count)
        self._moment = np.zeros(column_count)

    def add(self, residual: Floats, std: Floats | float, *terms: Term) -> None:
        """Add rows of measurements.

        Args:
            residual: Each row's measured value less its modelled value.
            std: The standard deviation of each row's error, in the residual's unit.
            terms: The model's non-zero derivatives.
        """
        columns = np.empty((len(terms), len(residual)), np.int32)
        derivatives = np.empty((len(terms), len(residual)))
        for k, (name, entry, derivative) in enumerate(terms):
            columns[k] = self._columns[name].start + entry
            derivatives[k] = derivative / std
        scaled_residual = np.asarray(residual / std)
        _accumulate(
            columns, derivatives, scaled_residual, self._shared_rows, self._local_diagonal, self._moment
        )

    def add_prior(self, name: str, mean: Floats | float, precision: Floats | float) -> None:
        """Add a Gaussian prior on shared unknowns. `precision` is a matrix, or one number for every entry."""
        columns = self._columns[name]
        values = self._unknowns[name]
        matrix = precision * np.eye(values.size) if np.ndim(precision) == 0 else np.asarray(precision)
        self._shared_rows[columns, columns] += matrix
        self._moment[columns] += matrix @ np.ravel(mean - values)

    def solve(self) -> dict[str, Floats]:
        """Return the step to add to each array of unknowns, in that array's shape."""
        shared_block = self._shared_rows[:, : self._shared_count]
        cross_block = self._shared_rows[:, self._shared_count :]
        shared_moment = self._moment[: self._shared_count]
        local_moment = self._moment[self._shared_count :]

        elimination = cross_block / self._local_diagonal
        schur_complement = shared_block - elimination @ cross_block.T
        self._cholesky = linalg.cho_factor(schur_complement)
        shared_step = linalg.cho_solve(self._cholesky, shared_moment - elimination @ local_moment)
        local_step = (local_moment - shared_step @ cross_block) / self._local_diagonal

        step = np.concatenate([shared_step, local_step])
        return {
            name: step[columns].reshape(self._unknowns[name].shape) for name, columns in self._columns.items()
        }

    def std(self, weights: Mapping[str, Floats]) -> float:
        """Return the standard deviation of a weighted sum of shared unknowns. Call `solve` first."""
        vector = np.zeros(self._shared_count)
        for name, values in weights.items():
            vector[self._columns[name]] = values
        return float(np.sqrt(vector @ linalg.cho_solve(self._cholesky, vector)))


@kernel
def _accumulate(
    columns: Ints,
    derivatives: Floats,
    residual: Floats,
    shared_rows: Floats,
    local_diagonal: Floats,
    moment: Floats,
) -> None:
    """Add each row's part of J'J and J'r (docs/methods/least-squares.md, eq. 1).

    `columns` and `derivatives` hold the non-zero entries of J, and are shaped (terms, rows).
    """
    term_count = len(columns)
    shared_count = len(shared_rows)
    # Copying a row makes it contiguous, and unsigned indices spare the check for negative ones.
    row_columns = np.empty(term_count, np.uint32)
    row_derivatives = np.empty(term_count)
    for row in range(len(residual)):
        for k in range(term_count):
            row_columns[k] = columns[k, row]
            row_derivatives[k] = derivatives[k, row]
        for i in range(term_count):
            moment[row_columns[i]] += row_derivatives[i] * residual[row]
            if row_columns[i] < shared_count:
                for j in range(term_count):
                    shared_rows[row_columns[i], row_columns[j]] += row_derivatives[i] * row_derivatives[j]
            else:
                for j in range(term_count):
                    if row_columns[i] == row_columns[j]:
                        local_diagonal[row_columns[i] - shared_count] += (
                            row_derivatives[i] * row_derivatives[j]
                        )


def smoothness_precision(std: Floats, order: int) -> Floats:
    """Return the precision matrix of a prior that a table is smooth.

    Args:
        std: The standard deviation of each difference along the table, in the table's unit.
        order: 1 to penalise the table's slope, and 2 its curvature. The table has `len(std) + order` entries.
    """
    scaled_differences = np.diff(np.eye(len(std) + order), order, axis=0) / std[:, None]
    return scaled_differences.T @ scaled_differences
