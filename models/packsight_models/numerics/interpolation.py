"""Linear interpolation between knots (docs/methods/cell-model.md, eq. 7 and 8).

Kernels use the scalar helpers. Least-squares fits need the weights of whole arrays, which `bracket_weights`
and `knot_weights` give; a test holds the two forms equal.
"""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.compilation import kernel_helper


@kernel_helper
def lerp(lower: float, upper: float, upper_weight: float) -> float:
    """Interpolate linearly between two values."""
    return lower + upper_weight * (upper - lower)


@kernel_helper
def bracket(knots: Floats, value: float) -> tuple[int, int, float]:
    """Return the indices of the knots below and above `value`, and the weight of the one above.

    Beyond the first or last knot, that knot has all the weight. NaN counts as the mean of the knots.
    With fewer than two knots, both indices are 0.
    """
    if len(knots) < 2:
        return 0, 0, 0.0
    if math.isnan(value):
        value = 0.0
        for knot in knots:
            value += knot / len(knots)
    # There are few knots, so counting them is quicker than a binary search.
    lower = 0
    for k in range(1, len(knots) - 1):
        if value > knots[k]:
            lower += 1
    upper_weight = (value - knots[lower]) / (knots[lower + 1] - knots[lower])
    return lower, lower + 1, min(max(upper_weight, 0.0), 1.0)


@kernel_helper
def bracket_uniform(position: float, intervals: int) -> tuple[int, float]:
    """Return the knot below `position` and the next knot's weight, for knots at 0, 1, ..., `intervals`.

    Beyond the ends the weight leaves the range 0 to 1, so that `lerp` extrapolates.
    """
    lower = min(max(int(position), 0), intervals - 1)
    return lower, position - lower


def bracket_weights(values: Floats, knots: Floats) -> list[tuple[Ints, Floats]]:
    """Apply `bracket` to an array.

    Returns:
        The index and weight of the knot below each value, then those of the knot above it. With fewer than
        two knots there is only one pair, of index 0 and weight 1.
    """
    if len(knots) < 2:
        return [(np.zeros(len(values), np.int64), np.ones(len(values)))]
    filled = np.where(np.isnan(values), knots.mean(), values)
    position = np.interp(filled, knots, np.arange(len(knots)))
    lower = np.minimum(position.astype(np.int64), len(knots) - 2)
    upper_weight = position - lower
    return [(lower, 1 - upper_weight), (lower + 1, upper_weight)]


def knot_weights(values: Floats, knots: Floats) -> Floats:
    """Return the matrix, shaped (values, knots), that interpolates a table on `knots` at `values`."""
    matrix = np.zeros((len(values), max(len(knots), 1)))
    for knot, weight in bracket_weights(values, knots):
        matrix[np.arange(len(values)), knot] = weight
    return matrix
