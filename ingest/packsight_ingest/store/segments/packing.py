"""Store decimal measurements as small integers where that loses nothing, in the CF conventions' terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packsight_models.numerics.arrays import Floats, Ints, Times

_MOST_DECIMALS = 6
_IN_CACHE = 1 << 16
_TIME_UNITS_US = {"seconds": 1_000_000, "milliseconds": 1_000, "microseconds": 1}


@dataclass(frozen=True)
class Packed:
    values: NDArray[Any]
    attributes: dict[str, Any]


def pack(values: Floats) -> Packed:
    """The narrowest integers from which `unpack` gives every value back exactly, or else the floats."""
    flat = values.reshape(-1)
    sample = flat[:: 1 + len(flat) // 1000]
    largest = float(max(np.fmax.reduce(flat), -np.fmin.reduce(flat)))
    for decimals in range(_MOST_DECIMALS + 1):
        # Beyond 2**24 a float32 no longer holds every integer.
        if not largest * 10**decimals < (2**24 if values.dtype == np.float32 else 2**31 - 1):
            break
        dtype = np.int16 if largest * 10**decimals < 2**15 - 1 else np.int32
        if (
            _scaled(sample, decimals, dtype) is not None
            and (whole := _scaled(flat, decimals, dtype)) is not None
        ):
            attributes = {"scale_factor": 10.0**-decimals, "_FillValue": int(np.iinfo(dtype).min)}
            return Packed(whole.reshape(values.shape), attributes)
    return Packed(values, {})


def unpack(stored: NDArray[Any], attributes: dict[str, Any], dtype: type[np.floating[Any]]) -> Floats:
    if "scale_factor" not in attributes:
        return stored
    # Dividing by 1000 is exact to the last bit, and multiplying by 0.001 is not.
    values: Floats = stored.astype(dtype)
    values /= dtype(round(1 / attributes["scale_factor"]))
    if stored.min(initial=0) == attributes["_FillValue"]:
        values[stored == attributes["_FillValue"]] = np.nan
    return values


def pack_time(time: Times) -> Packed:
    """Counted from the first row's whole second, in the coarsest unit that is exact."""
    origin = time[0].astype("datetime64[s]")
    since_us = (time - origin).astype(np.int64)
    unit = next(name for name, size in _TIME_UNITS_US.items() if not (since_us % size).any())
    attributes = {"units": f"{unit} since {origin}", "calendar": "proleptic_gregorian"}
    return Packed(since_us // _TIME_UNITS_US[unit], attributes)


def unpack_time(stored: NDArray[Any], attributes: dict[str, Any]) -> Times:
    unit, _, origin = attributes["units"].split()
    return np.asarray(np.datetime64(origin, "us") + (stored * _TIME_UNITS_US[unit]).astype("timedelta64[us]"))


def _scaled(flat: Floats, decimals: int, dtype: type[np.integer[Any]]) -> Ints | None:
    factor, packed = flat.dtype.type(10**decimals), np.empty(len(flat), dtype)
    for first in range(0, len(flat), _IN_CACHE):
        values = flat[first : first + _IN_CACHE]
        whole, missing = np.rint(values * factor), np.isnan(values)
        if not ((whole / factor == values) | missing).all():
            return None
        whole[missing] = np.iinfo(dtype).min
        packed[first : first + _IN_CACHE] = whole
    return packed
