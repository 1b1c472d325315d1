"""List the units that a mapping may declare, and convert from them to the native ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Final

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.signals import SIGNALS

_DECIMALS_KEPT = 9
"""Rounding here removes the binary noise of a conversion, and no digit that a sensor gives."""


@dataclass(frozen=True)
class Unit:
    """A unit's conversion: native value = (value + offset) × factor."""

    factor: float = 1.0
    offset: float = 0.0


_UNITS_BY_NATIVE_UNIT: Final[Mapping[str, Mapping[str, Unit]]] = {
    "A": {"A": Unit(), "mA": Unit(1e-3), "kA": Unit(1e3), "0.1A": Unit(0.1), "0.01A": Unit(0.01)},
    "V": {"V": Unit(), "mV": Unit(1e-3), "kV": Unit(1e3), "0.1V": Unit(0.1), "0.01V": Unit(0.01)},
    "1": {"fraction": Unit(), "percent": Unit(1e-2), "0.1%": Unit(1e-3)},
    "degC": {
        "degC": Unit(),
        "degF": Unit(5 / 9, offset=-32.0),
        "K": Unit(offset=-273.15),
        "0.1degC": Unit(0.1),
    },
    "cell": {"cell": Unit()},
    "km": {"km": Unit(), "m": Unit(1e-3), "mi": Unit(1.609344), "0.1km": Unit(0.1)},
    "kohm": {"kohm": Unit(), "ohm": Unit(1e-3), "Mohm": Unit(1e3), "milliohm": Unit(1e-6)},
    "1e-6": {"microstrain": Unit(), "strain": Unit(1e6)},
}

_PLAUSIBLE_RANGE_BY_SIGNAL_PREFIX = {
    "cell_voltage": (1.0, 5.0),
    "voltage": (2.0, 1500.0),
    "bms_soc": (0.0, 1.05),
    "insulation": (0.0, np.inf),
    "odometer": (0.0, 2e6),
}
"""In native units. Chosen by judgement, to take in anything from a single cell to a heavy vehicle."""


def units_of(signal: str) -> Mapping[str, Unit]:
    """Return the units in which a signal may come, by name. The native unit is first."""
    return _UNITS_BY_NATIVE_UNIT[SIGNALS[signal].unit]


def native_unit(signal: str) -> str:
    """Return the name that mappings use for a signal's native unit."""
    return next(iter(units_of(signal)))


def plausible_range(signal: str) -> tuple[float, float] | None:
    """Return the range of native values by which a signal's unit can be inferred, or None if it cannot."""
    for prefix, bounds in _PLAUSIBLE_RANGE_BY_SIGNAL_PREFIX.items():
        if signal.startswith(prefix):
            return bounds
    return None


def convert(values: Floats, unit: Unit, scale: float = 1.0, offset: float = 0.0) -> Floats:
    """Convert raw values, of which `values` × `scale` + `offset` is in `unit`, to the native unit.

    The result is rounded, so that 3712 mV is exactly 3.712 V.
    """
    if unit == Unit() and scale == 1.0 and offset == 0.0:
        return values
    with np.errstate(over="ignore", invalid="ignore"):
        native = (values.astype(np.float64) * scale + (offset + unit.offset)) * unit.factor
        return np.round(native, _DECIMALS_KEPT)
