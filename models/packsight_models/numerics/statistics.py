"""Constants of the normal distribution, and a quick median."""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats

Z_90 = 1.6449
"""Half the width of a 90% interval of a normal distribution, in standard deviations."""

MAD_TO_STD = 1.4826
"""The standard deviation of a normal distribution over its median absolute deviation."""


def nan_median(values: Floats) -> Floats:
    """Take the median along the last axis, ignoring NaNs.

    On short rows this is many times quicker than `np.nanmedian`.
    """
    result_shape = values.shape[:-1]
    width = values.shape[-1]
    # Sorting puts the NaNs at the end of each row.
    ordered = np.sort(values.reshape(math.prod(result_shape), width), axis=1)
    has_nan = np.isnan(ordered[:, -1])
    if not has_nan.any():
        medians = (ordered[:, (width - 1) // 2] + ordered[:, width // 2]) / 2
        return np.asarray(medians.reshape(result_shape))

    counts = np.full(len(ordered), width)
    counts[has_nan] -= np.isnan(ordered[has_nan]).sum(axis=1)
    rows = np.arange(len(ordered))
    medians = (ordered[rows, np.maximum(counts - 1, 0) // 2] + ordered[rows, counts // 2]) / 2
    return np.asarray(medians.reshape(result_shape))


def nan_mean(values: Floats) -> float:
    """Return the mean of the values that are not NaN. If there are none, return NaN with no warning."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else math.nan
