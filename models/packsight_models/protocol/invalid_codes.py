"""Tell the codes that vehicles send for "no reading" from readings.

The bounds are those of what a sensor can measure, never of what a healthy pack does: a cell at 2 V or a
probe at 125 degC is an event, and stays.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.protocol.signals import Telemetry


@dataclass(frozen=True)
class _ValidRange:
    """Valid readings lie strictly between `above` and `below`, and are none of `codes`."""

    above: float
    below: float
    codes: tuple[float, ...] = ()


_CELL = _ValidRange(0.0, 5.5)
# GB/T 32960's scale ends at 210. Under its offset, -40 is a byte of zero, and 214 and 215 are FE and FF.
_TEMPERATURE = _ValidRange(-40.0, 210.5)
_VALID_RANGES = {
    "current_a": _ValidRange(-3000.0, 3000.0),
    "voltage_v": _ValidRange(0.0, 1600.0, (1310.7, 1310.68)),  # FFFF and FFFE at 0.02 V a bit
    "bms_soc": _ValidRange(-1e-9, 1.05),
    "onboard_soc": _ValidRange(-1e-9, 1.05),
    "temperature_c": _TEMPERATURE,
    "temperature_min_c": _TEMPERATURE,
    "temperature_max_c": _TEMPERATURE,
    "probe_temperature_c": _TEMPERATURE,
    "cell_voltage_min_v": _CELL,
    "cell_voltage_max_v": _CELL,
    "cell_voltage_v": _CELL,
    "lowest_cell": _ValidRange(0.0, 2001.0),
    "odometer_km": _ValidRange(-1e-9, 1e7),
    "insulation_kohm": _ValidRange(-1e-9, 1e9, (65534.0, 65535.0)),
    "strain_ue": _ValidRange(-1e6, 1e6),
    "balance_current_a": _ValidRange(-100.0, 100.0),
    "balancing": _ValidRange(-1e-9, 1.000001),
}


def invalid_values(signals: Mapping[str, Floats]) -> dict[str, Mask]:
    """Mark the values that are no readings, for each signal that has any. NaN is missing, and not invalid."""
    masks: dict[str, Mask] = {}
    for name, values in signals.items():
        valid = _VALID_RANGES[name]
        is_invalid = (values <= valid.above) | (values >= valid.below)
        for code in valid.codes:
            is_invalid |= values == code
        if name == "current_a" and "voltage_v" in signals:
            # A BMS that reads the pack at 0 V is not awake, and its current is the bottom of its scale.
            is_invalid |= (signals["voltage_v"] == 0) & (np.abs(values) > 0)
        if is_invalid.any():
            masks[name] = is_invalid
    return masks


def mask_invalid(rows: Telemetry) -> Telemetry:
    """Return the rows with NaN in place of each invalid value."""
    signals = dict(rows.signals)
    for name, is_invalid in invalid_values(rows.signals).items():
        signals[name] = np.where(is_invalid, np.nan, signals[name])
    return Telemetry(rows.time, signals)
