"""Put a live sender's signals into their native units, a few rows at a time.

A file's unit is settled once, from all its values. A batch may have a single row, so here the unit and the
last reading are remembered from batch to batch. All thresholds were chosen by judgement.
"""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.invalid_codes import invalid_values
from packsight_models.protocol.unit_inference import UnitCheck, infer_unit
from packsight_models.protocol.units import convert, native_unit, units_of


@dataclass(frozen=True)
class _OtherUnit:
    """The unit, other than the native one, that a signal's values can show without doubt."""

    name: str
    max_jump: float
    """A reading is a continuation of the last if it is this near to it, in the native unit."""
    min_raw: float = 0.0
    """Smaller raw values could be in a third unit."""


_MILLIVOLTS_OF_A_CELL = _OtherUnit("mV", max_jump=0.5)
_OTHER_UNITS = {
    "bms_soc": _OtherUnit("percent", max_jump=0.2),
    "cell_voltage_v": _MILLIVOLTS_OF_A_CELL,
    "cell_voltage_min_v": _MILLIVOLTS_OF_A_CELL,
    "cell_voltage_max_v": _MILLIVOLTS_OF_A_CELL,
    # 48,000 may be 48 V in millivolts, or 480 V in hundredths. No pack has over 1,600 V.
    "voltage_v": _OtherUnit("mV", max_jump=200.0, min_raw=160_000.0),
}

_SOC_CODES = (2.54, 2.55)
"""The bytes FE and FF, scaled to a fraction. They are no evidence of percentages."""

_MAX_CODES = 4
"""More different values than this are readings, and not a sensor's codes."""


@dataclass
class SignalMemory:
    """What is known of one signal from earlier batches."""

    unit: str
    last: float | None = None
    """The last valid reading in the native unit. Of cells it is their median."""


def to_native_unit(name: str, raw: Floats, memories: dict[str, SignalMemory]) -> tuple[Floats, str]:
    """Return a signal's values in its native unit, and the unit that they came in. Update its memory."""
    if name not in _OTHER_UNITS:
        return raw, native_unit(name)
    memory = memories.setdefault(name, SignalMemory(native_unit(name)))
    memory.unit = _choose_unit(name, raw, memory)
    with np.errstate(over="ignore"):
        values: Floats = convert(raw, units_of(name)[memory.unit]).astype(raw.dtype, copy=False)
    last = _valid_median(name, values[-1:])
    if last is not None:
        memory.last = last
    return values, memory.unit


def unit_problem(name: str, values: Floats, unit: str) -> str | None:
    """Explain why converted values seem to be in an unknown unit, or in two, if they do."""
    readings = values[np.isfinite(values)]
    # A SoC that runs down to 1% looks like fractions among percentages, but gets there without a jump.
    runs_down = unit == "percent" and not (np.abs(np.diff(readings)) > _OTHER_UNITS[name].max_jump).any()
    check = UnitCheck()
    check.add(readings, invalid_values({name: readings}).get(name), None if runs_down else unit)
    if not check.unit_seems_wrong:
        return None
    return f"Many values of {name} make no sense in {unit}. Send them all in {native_unit(name)}."


def _choose_unit(name: str, raw: Floats, memory: SignalMemory) -> str:
    other = _OTHER_UNITS[name]
    native = native_unit(name)
    if memory.unit == native and name not in invalid_values({name: raw}):
        return native
    alternative = other.name if memory.unit == native else native
    evidence = raw[np.isfinite(raw) & ~np.isin(raw, _SOC_CODES if name == "bms_soc" else ())]
    # The native unit comes first, so that it wins if both fit.
    inferred = infer_unit(name, (native, other.name), evidence)
    if inferred != alternative or (inferred == other.name and np.median(evidence) < other.min_raw):
        return memory.unit

    reading = _valid_median(name, convert(evidence, units_of(name)[alternative]))
    if reading is None:
        return memory.unit
    if memory.last is None:
        return alternative
    # A value that fits both units, such as a SoC of 1, is in the one that continues the last reading.
    reading_as_before = _valid_median(name, convert(evidence, units_of(name)[memory.unit]))
    jump = abs(reading - memory.last)
    if alternative == native:
        is_nearer = reading_as_before is None or jump < abs(reading_as_before - memory.last)
        return alternative if is_nearer else memory.unit
    # A code such as 5000 among volts must not become a cell at 5 V.
    are_readings = len(np.unique(evidence)) > _MAX_CODES
    return alternative if are_readings or jump <= other.max_jump else memory.unit


def _valid_median(name: str, values: Floats) -> float | None:
    is_invalid = invalid_values({name: values}).get(name, False)
    valid = values[np.isfinite(values) & np.logical_not(is_invalid)]
    return float(np.sort(valid)[valid.size // 2]) if valid.size else None
