"""Settle the units that a file does not state, by what a battery's readings can be.

All bounds here were chosen by judgement.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from packsight_ingest.importing.inference.sample import Column
from packsight_models.protocol.units import units_of

_CELL_RANGE_V = (1.0, 5.0)
_PACK_RANGE_V = (1.0, 1500.0)
_MAX_CELL_MISMATCH = 0.015
"""By this fraction the pack's voltage over its cells may lie outside the cells' own extremes."""
_MAX_SUM_MISMATCH = 0.1

_SOC_UNITS = (("fraction", 1.05), ("percent", 105.0), ("0.1%", 1050.0))
"""Each with the most that a state of charge can be in it."""
_MIN_TENTHS_SOC = 210.0
"""Up to this, a state of charge above 105 could as well be in half percents."""
_FINE_SOC_SCALES = (1e-2, 1e-3, 1e-4)

_KELVIN_RANGE = (233.0, 353.0)
_MAX_USUAL_TEMPERATURE_C = 55.0
_MAX_DEGREES = 130.0
"""Above this, a typical temperature is in neither degrees Celsius nor Fahrenheit."""
BYTE_TEMPERATURE_OFFSET = -40.0
"""GB/T 32960 and most CAN messages add 40 to a temperature, so that it fits an unsigned byte."""

_MAX_CURRENT_A = 2500.0
_MAX_LOW_VOLTAGE_V = 100.0
_MAX_USUAL_LOW_VOLTAGE_CURRENT_A = 300.0
"""A low-voltage battery that shows more than this may well be logged in milliamperes."""
_CAPACITY_RANGE_AH = (0.2, 3000.0)
_MAX_USUAL_CAPACITY_AH = 1000.0
_RATED_CAPACITY_RATIOS = (0.33, 3.0)
_MAX_C_RATE = 20.0
_RAW_CURRENT_ZEROS = (10_000.0, 30_000.0)
"""What GB/T 32960 and Daly's BMS send for 0 A, in tenths of an ampere."""
_MAX_TYPICAL_RAW_CURRENT = 3000.0


class CellVoltages(NamedTuple):
    """What is known of the cells, against which the pack's voltage is judged."""

    low_v: float | None = None
    high_v: float | None = None
    """The typical voltages of the lowest and the highest cell."""
    series: int | None = None

    @property
    def sum_v(self) -> float | None:
        if self.series is None or self.low_v is None or self.high_v is None:
            return None
        return self.series * (self.low_v + self.high_v) / 2


def volts(value: float, unit: str) -> float:
    return value * units_of("voltage_v")[unit].factor


def cell_voltage_unit(typical: float, stated: str | None, is_surely_cell: bool) -> str | None:
    """Return the unit in which this is a cell's voltage, or None if it is in none."""
    units = [stated] if stated else []
    units += ["V", "mV", "0.01V"] if is_surely_cell else ["V", "mV"]
    return next((unit for unit in units if _is_within(volts(typical, unit), _CELL_RANGE_V)), None)


def pack_voltage_units(column: Column, cells: CellVoltages) -> list[str]:
    """List the units that a pack's voltage may be in. Several mean that nothing tells them apart."""
    stated = column.name.unit("voltage_v")
    if not column.typical or (stated and _is_within(volts(column.typical, stated), _PACK_RANGE_V)):
        return [stated or "V"]
    units = ["V", "mV", "0.1V", "0.01V"] if column.is_whole else ["V", "mV"]
    volts_by_unit = {unit: volts(column.typical, unit) for unit in units}
    volts_by_unit = {
        unit: pack_v for unit, pack_v in volts_by_unit.items() if _is_within(pack_v, _PACK_RANGE_V)
    }
    for unit, pack_v in volts_by_unit.items():
        if is_sum_of_cells(pack_v, cells):
            return [unit]
    if "V" in volts_by_unit:
        return ["V"]
    fitting = [unit for unit, pack_v in volts_by_unit.items() if _is_whole_number_of_cells(pack_v, cells)]
    return fitting or list(volts_by_unit)


def is_sum_of_cells(pack_v: float, cells: CellVoltages) -> bool:
    if cells.sum_v:
        return abs(pack_v / cells.sum_v - 1) < _MAX_SUM_MISMATCH
    return _is_within(pack_v / cells.series, _CELL_RANGE_V) if cells.series else False


def soc_unit_and_scale(column: Column) -> tuple[str, float] | None:
    """Return the unit and the scale that keep a state of charge within 100%, or None if that is unclear."""
    stated = column.name.unit("bms_soc")
    high = float(np.percentile(column.numbers, 75))
    for unit, upper_bound in _SOC_UNITS:
        # A column that is headed with a percent sign holds fractions if a spreadsheet formatted it.
        if (
            unit == "fraction"
            and (column.is_whole or (stated and column.numbers.max() > 1))
            and stated != unit
        ):
            continue
        if high <= upper_bound:
            is_unclear = unit == "0.1%" and stated != unit and high < _MIN_TENTHS_SOC
            return None if is_unclear else (stated if stated == "0.1%" else unit, 1.0)
    scale = next((scale for scale in _FINE_SOC_SCALES if high * scale <= 100), None)
    return ("percent", scale) if scale else None


def temperature_unit(typical: float, is_whole: bool) -> str | None:
    """Choose the unit of a temperature that states none, or return None if it could be either of two."""
    if typical <= _MAX_DEGREES:
        return "degC"
    if _is_within(typical, _KELVIN_RANGE):
        return None if is_whole else "K"
    return "0.1degC"


def is_unusually_hot(temperature_c: float) -> bool:
    return temperature_c > _MAX_USUAL_TEMPERATURE_C


def raw_current_zero(column: Column) -> float | None:
    """Return the count that stands for 0 A, if the values look like an unsigned field in tenths."""
    if not column.is_whole or column.numbers.min() < 0:
        return None
    return next(
        (zero for zero in _RAW_CURRENT_ZEROS if abs(column.typical - zero) < _MAX_TYPICAL_RAW_CURRENT), None
    )


class CurrentEvidence(NamedTuple):
    """What is known of a current whose unit the file does not state. Sizes are in the file's own numbers."""

    high: float
    is_whole: bool
    implied_capacity: float | None
    """The counted charge over the change of the SoC."""
    rated_ah: float | None
    pack_v: float | None
    voltage_unit: str | None


def current_units(evidence: CurrentEvidence) -> list[str]:
    """List the units that a current may be in. Several mean that nothing tells them apart."""
    units = ["A", "mA", "0.1A", "0.01A"] if evidence.is_whole else ["A", "mA"]
    units = _narrow(units, [evidence.high * _amperes(unit) < _MAX_CURRENT_A for unit in units])
    if evidence.implied_capacity:
        low_ah, high_ah = capacity_range_ah(evidence.rated_ah)
        units = _narrow(
            units, [low_ah < evidence.implied_capacity * _amperes(unit) < high_ah for unit in units]
        )
    if evidence.rated_ah:
        max_current_a = _MAX_C_RATE * evidence.rated_ah
        units = _narrow(units, [evidence.high * _amperes(unit) < max_current_a for unit in units])

    is_low_voltage = evidence.pack_v is not None and evidence.pack_v < _MAX_LOW_VOLTAGE_V
    is_large = evidence.high > _MAX_USUAL_LOW_VOLTAGE_CURRENT_A
    # A device that logs raw counts of voltage does the same for its current.
    is_raw_count = evidence.is_whole and evidence.voltage_unit not in (None, "V")
    if "A" in units and not is_raw_count:
        has_usual_capacity = 0 < (evidence.implied_capacity or 0) < _MAX_USUAL_CAPACITY_AH
        if not (is_low_voltage and is_large) or has_usual_capacity or evidence.rated_ah:
            return ["A"]
    elif "mA" in units and is_large and evidence.voltage_unit in ("mV", "V") and is_low_voltage:
        return ["mA"]
    return units


def capacity_range_ah(rated_ah: float | None) -> tuple[float, float]:
    """Return the range in which the capacity that a log implies must lie."""
    if rated_ah is None:
        return _CAPACITY_RANGE_AH
    low_ratio, high_ratio = _RATED_CAPACITY_RATIOS
    return low_ratio * rated_ah, high_ratio * rated_ah


def _narrow(units: list[str], fits: Sequence[bool]) -> list[str]:
    """Keep the units that fit, unless none does."""
    return [unit for unit, is_fitting in zip(units, fits, strict=True) if is_fitting] or units


def _is_whole_number_of_cells(pack_v: float, cells: CellVoltages) -> bool:
    if cells.low_v is None or cells.high_v is None:
        return False
    count = max(round(2 * pack_v / (cells.low_v + cells.high_v)), 1)
    bounds_v = (cells.low_v * (1 - _MAX_CELL_MISMATCH), cells.high_v * (1 + _MAX_CELL_MISMATCH))
    return _is_within(pack_v / count, bounds_v)


def _is_within(value: float, bounds: tuple[float, float]) -> bool:
    return bounds[0] <= value <= bounds[1]


def _amperes(unit: str) -> float:
    return units_of("current_a")[unit].factor
