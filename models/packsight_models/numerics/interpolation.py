"""The weights of linear interpolation between knots."""

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints


def bracket_weights(values: Floats, knots: Floats) -> list[tuple[Ints, Floats]]:
    """Linear interpolation as the knots around each value, with their weights. NaN is the knots' mean."""
    if len(knots) < 2:
        return [(np.zeros(len(values), np.int64), np.ones(len(values)))]
    position = np.interp(np.where(np.isnan(values), knots.mean(), values), knots, np.arange(len(knots)))
    below = np.minimum(position.astype(np.int64), len(knots) - 2)
    return [(below, 1 - (position - below)), (below + 1, position - below)]


def knot_weights(values: Floats, knots: Floats) -> Floats:
    """The same weights as a matrix, shaped (values, knots)."""
    matrix = np.zeros((len(values), max(len(knots), 1)))
    for knot, weight in bracket_weights(values, knots):
        matrix[np.arange(len(values)), knot] = weight
    return matrix
