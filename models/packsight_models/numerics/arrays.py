"""The array types used in signatures, and small operations on such arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Times: TypeAlias = NDArray[np.datetime64]


def forward_fill(values: Floats) -> Floats:
    """Replace each NaN by the last value before it, if there is one."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    last_known_row = np.maximum.accumulate(np.where(missing, 0, np.arange(len(values))))
    return np.asarray(values[last_known_row])


def backward_fill(values: Floats) -> Floats:
    """Replace each NaN by the next value after it, if there is one."""
    return forward_fill(values[::-1])[::-1]


def evenly_spaced_indices(count: int, max_count: int) -> Ints:
    """Choose up to `max_count` of the indices below `count`, evenly from the first to the last."""
    if count <= max_count:
        return np.arange(count)
    stride = (count - 1) / max(max_count - 1, 1)
    return np.asarray(np.rint(np.arange(max_count) * stride), np.int64)
