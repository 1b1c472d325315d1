"""Pack a segment's arrays as integers, described by attributes of the CF conventions.

xarray reads these attributes, so `xarray.open_zarr` gives the measured values and times back.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packsight_models.numerics.arrays import Floats, Times
from packsight_models.protocol.integer_packing import (
    ScaledIntegers,
    from_scaled_integers,
    missing_marker,
    to_scaled_integers,
)

_TIME_UNITS_US = {"seconds": 1_000_000, "milliseconds": 1_000, "microseconds": 1}


@dataclass(frozen=True)
class Packed:
    """An array as it is stored, with the attributes that say how to read it."""

    values: NDArray[Any]
    attributes: dict[str, Any]


def pack(values: Floats) -> Packed:
    """Pack a signal as integers if that loses nothing, and otherwise leave it as floats."""
    scaled = to_scaled_integers(values)
    if scaled is None:
        return Packed(values, {})
    attributes = {"scale_factor": 10.0**-scaled.decimals, "_FillValue": missing_marker(scaled.integers.dtype)}
    return Packed(scaled.integers, attributes)


def unpack(stored: NDArray[Any], attributes: dict[str, Any], dtype: type[np.floating[Any]]) -> Floats:
    """Undo `pack`."""
    if "scale_factor" not in attributes:
        return stored
    decimals = round(-math.log10(attributes["scale_factor"]))
    return from_scaled_integers(ScaledIntegers(stored, decimals), dtype)


def pack_time(time: Times) -> Packed:
    """Count times from the first row's whole second, in the coarsest unit that is exact."""
    origin = time[0].astype("datetime64[s]")
    elapsed_us = (time - origin).astype(np.int64)
    unit = next(unit for unit, unit_us in _TIME_UNITS_US.items() if not (elapsed_us % unit_us).any())
    attributes = {"units": f"{unit} since {origin}", "calendar": "proleptic_gregorian"}
    return Packed(elapsed_us // _TIME_UNITS_US[unit], attributes)


def unpack_time(stored: NDArray[Any], attributes: dict[str, Any]) -> Times:
    """Undo `pack_time`."""
    unit, _, origin = attributes["units"].split()
    elapsed = (stored * _TIME_UNITS_US[unit]).astype("timedelta64[us]")
    return np.asarray(np.datetime64(origin, "us") + elapsed)
