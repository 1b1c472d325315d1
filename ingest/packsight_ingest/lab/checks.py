"""Refuse laboratory columns that cannot be one cell's, in the units that their names state.

The limits were chosen by judgement. They are wide, to catch only a wrong unit or a whole pack.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.errors import InputError

CELL_COLUMNS = ("time_s", "current_a", "voltage_v")
"""The columns that every recording of a cell must have."""

_MIN_CELL_VOLTAGE_V = 1.5
_MAX_CELL_VOLTAGE_V = 5.0
_MAX_C_RATE = 60.0
_HIGH_CURRENT_PERCENTILE = 90
"""This percentile of the current is judged, so that a few spikes do not refuse a file."""
_MAX_TEMPERATURE_C = 120.0


def check_cell_signals(path: Path, columns: Mapping[str, Floats], capacity_ah: float) -> None:
    """Raise InputError for an empty column, or for a voltage or current that is not one cell's."""
    for name in CELL_COLUMNS:
        if not np.isfinite(columns[name]).any():
            raise InputError(f"{path}: the column {name} holds no numbers. Fill it in.")
    median_voltage_v = finite_median(columns["voltage_v"])
    if not _MIN_CELL_VOLTAGE_V < median_voltage_v < _MAX_CELL_VOLTAGE_V:
        raise InputError(
            f"{path}: voltage_v is about {median_voltage_v:g}, which is not one cell's voltage in volts. "
            "Convert millivolts, or divide a pack's voltage by its cells in series."
        )
    current_a = columns["current_a"]
    high_current_a = np.percentile(np.abs(current_a[np.isfinite(current_a)]), _HIGH_CURRENT_PERCENTILE)
    if high_current_a > _MAX_C_RATE * capacity_ah:
        raise InputError(
            f"{path}: current_a reaches {high_current_a:g}, too much for a cell of {capacity_ah:g} Ah. "
            "Convert milliamperes, or check the capacity."
        )


def check_temperature(path: Path, temperature_c: Floats) -> None:
    """Raise InputError for a temperature that is too high to be in degrees Celsius."""
    median_c = finite_median(temperature_c)
    if median_c > _MAX_TEMPERATURE_C:
        raise InputError(f"{path}: temperature_c is about {median_c:.0f}. Give it in degrees Celsius.")


def finite_median(values: Floats) -> float:
    """Return the median of the finite values, or NaN if there are none."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan
