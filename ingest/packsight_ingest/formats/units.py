"""The units that a mapping may declare, and exact conversion from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Final

import numpy as np

from packsight_ingest.readers import name_key
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.signals import SIGNALS

# Rounding here removes the binary noise of a conversion, and no digit that a sensor gives.
_DECIMALS = 9


@dataclass(frozen=True)
class Unit:
    """native = (value + offset) × factor"""

    factor: float = 1.0
    offset: float = 0.0


_BY_NATIVE_UNIT: Final[Mapping[str, Mapping[str, Unit]]] = {
    "A": {"A": Unit(), "mA": Unit(1e-3), "kA": Unit(1e3)},
    "V": {"V": Unit(), "mV": Unit(1e-3), "kV": Unit(1e3)},
    "1": {"fraction": Unit(), "percent": Unit(1e-2)},
    "degC": {"degC": Unit(), "degF": Unit(5 / 9, -32.0), "K": Unit(1.0, -273.15)},
    "cell": {"cell": Unit()},
    "km": {"km": Unit(), "m": Unit(1e-3), "mi": Unit(1.609344)},
    "kohm": {"kohm": Unit(), "ohm": Unit(1e-3), "Mohm": Unit(1e3)},
    "1e-6": {"microstrain": Unit(), "strain": Unit(1e6)},
}
_SPELLINGS = {
    "%": "percent",
    "1": "fraction",
    "c": "degc",
    "f": "degf",
    "kω": "kohm",
    "miles": "mi",
    "mω": "mohm",
    "ω": "ohm",
}


def units_of(signal: str) -> Mapping[str, Unit]:
    """The units in which a signal may come, its native one first."""
    return _BY_NATIVE_UNIT[SIGNALS[signal].unit]


def unit_name(signal: str, spelling: str) -> str | None:
    """The name of the signal's unit that is spelt so, if any."""
    key = _SPELLINGS.get(name_key(spelling), name_key(spelling))
    return next((name for name in units_of(signal) if name.lower() == key), None)


def convert(values: Floats, unit: Unit, scale: float = 1.0, offset: float = 0.0) -> Floats:
    """Native values from those where `values` × `scale` + `offset` is in `unit`. 3712 mV is exactly 3.712."""
    if (unit, scale, offset) == (Unit(), 1.0, 0.0):
        return values
    with np.errstate(over="ignore", invalid="ignore"):
        return np.round((values.astype(np.float64) * scale + (offset + unit.offset)) * unit.factor, _DECIMALS)
