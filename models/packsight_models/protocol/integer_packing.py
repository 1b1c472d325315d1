"""Turn decimal measurements into small integers where that loses nothing.

Sensors report a few decimals, so 3.701 V can be kept as 3701 with three decimals. Integers compress
far better than floats. Both the stored segments and the binary batches use this.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packsight_models.numerics.arrays import Floats

MAX_DECIMALS = 6

_PROBE_VALUES = 1000
"""A number of decimals is tried on about this many values, before it is tried on all."""

_BLOCK_VALUES = 1 << 16
"""This many values are converted at a time, so that they stay in the processor's cache."""

_FLOAT32_EXACT_BELOW = 2**24
"""A float32 holds every integer up to here."""


@dataclass(frozen=True)
class ScaledIntegers:
    """Values times ten to the power of `decimals`. The integer type's lowest value stands for NaN."""

    integers: NDArray[Any]
    decimals: int


def to_scaled_integers(values: Floats) -> ScaledIntegers | None:
    """Return the narrowest integers that give every value back exactly, or None if there are none."""
    flat = values.reshape(-1)
    probe = flat[:: 1 + len(flat) // _PROBE_VALUES]
    largest = float(max(np.fmax.reduce(flat, initial=0), -np.fmin.reduce(flat, initial=0)))
    limit = _FLOAT32_EXACT_BELOW if values.dtype == np.float32 else np.iinfo(np.int32).max
    for decimals in range(MAX_DECIMALS + 1):
        largest_integer = largest * 10**decimals
        if largest_integer >= limit:
            break
        integer_type = np.int16 if largest_integer < np.iinfo(np.int16).max else np.int32
        if _scale_exactly(probe, decimals, integer_type) is None:
            continue
        integers = _scale_exactly(flat, decimals, integer_type)
        if integers is not None:
            return ScaledIntegers(integers.reshape(values.shape), decimals)
    return None


def from_scaled_integers(scaled: ScaledIntegers, float_type: type[np.floating[Any]]) -> Floats:
    """Undo `to_scaled_integers`."""
    values: Floats = scaled.integers.astype(float_type)
    # Dividing by 1000 is exact to the last bit, and multiplying by 0.001 is not.
    values /= float_type(10**scaled.decimals)
    missing = missing_marker(scaled.integers.dtype)
    if scaled.integers.min(initial=0) == missing:
        values[scaled.integers == missing] = np.nan
    return values


def missing_marker(integer_type: Any) -> int:
    """Return the integer that stands for NaN in this type."""
    return int(np.iinfo(integer_type).min)


def _scale_exactly(flat: Floats, decimals: int, integer_type: type[np.integer[Any]]) -> NDArray[Any] | None:
    factor = flat.dtype.type(10**decimals)
    integers = np.empty(len(flat), integer_type)
    for first in range(0, len(flat), _BLOCK_VALUES):
        block = slice(first, first + _BLOCK_VALUES)
        values = flat[block]
        rounded = np.rint(values * factor)
        missing = np.isnan(values)
        if not ((rounded / factor == values) | missing).all():
            return None
        rounded[missing] = missing_marker(integer_type)
        integers[block] = rounded
    return integers
