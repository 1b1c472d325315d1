"""Choose the columns of the state of charge, the temperatures and the remaining signals.

None of these stops an import: one whose unit is unclear is left out with a warning. All weights and bounds
here were chosen by judgement.
"""

import re

import numpy as np

from packsight_ingest.importing.inference import scales
from packsight_ingest.importing.inference.arrays import ColumnArray
from packsight_ingest.importing.inference.ranking import leaders
from packsight_ingest.importing.inference.sample import Column
from packsight_ingest.importing.inference.selection import Selection
from packsight_models.protocol.signals import SIGNALS
from packsight_models.protocol.units import native_unit

_POINTS_FOR_SAYING_SOC = 5.0
"""`Battery level` may be the phone's or the dashboard's, where `SOC` is the BMS's."""
_POINTS_FOR_CELSIUS = 1.0
_MAX_OFFSET_MISMATCH_C = 10.0
_MIN_USUAL_INSULATION_KOHM = 100.0
"""A typical value below this, with no unit, may be in megohms."""

_RARE_SIGNALS = ("onboard_soc", "lowest_cell", "strain_ue", "balance_current_a", "balancing")
"""These have no words in the vocabulary, and are taken only by their native name or the user's."""


def choose_other_columns(selection: Selection) -> None:
    """Add to a selection every signal but the voltages and the current."""
    for signal in _RARE_SIGNALS:
        _take_by_name(selection, signal)
    _choose_soc(selection)
    _choose_temperatures(selection)
    for column in leaders(selection.candidates("odometer_km", "odometer", Column.holds_extreme(None)))[:1]:
        _take_in_stated_unit(selection, "odometer_km", column)
    _choose_insulation(selection)


def _take_by_name(selection: Selection, signal: str) -> None:
    stated = selection.options.columns.get(signal)
    unit = selection.stated_unit(signal) or native_unit(signal)
    if SIGNALS[signal].dimension:
        for array in selection.arrays_named(f"{signal}_{{n}}" if stated is None else stated)[:1]:
            selection.take(signal, array, unit)
    else:
        for column in selection.columns_named(signal if stated is None else stated)[:1]:
            selection.take(signal, column, unit)


def _choose_soc(selection: Selection) -> None:
    def extra_points(column: Column) -> float:
        return _POINTS_FOR_SAYING_SOC * bool(re.search("soc|state ?of", column.name.words))

    for column in leaders(selection.candidates("bms_soc", "soc", Column.holds_extreme(None)), extra_points)[
        :1
    ]:
        stated = selection.stated_unit("bms_soc")
        unit_and_scale = (stated, 1.0) if stated else scales.soc_unit_and_scale(column)
        if unit_and_scale is None:
            selection.leave_out("bms_soc", column)
        else:
            unit, scale = unit_and_scale
            selection.take("bms_soc", column, unit, scale=scale)


def _choose_temperatures(selection: Selection) -> None:
    _choose_temperature(selection, "temperature_min_c", "min")
    _choose_temperature(selection, "temperature_max_c", "max")
    arrays = selection.candidate_arrays("probe_temperature_c", "temperature")
    if arrays:
        probes = max(arrays, key=lambda array: (array.reading_count, _points_for_unit(array.first)))
        _take_temperature(selection, "probe_temperature_c", probes, probes.first)
    for array in arrays:
        selection.set_aside(array)
    _choose_temperature(selection, "temperature_c", None)


def _choose_temperature(selection: Selection, signal: str, extreme: str | None) -> None:
    def fits(column: Column) -> bool:
        name = column.name
        # A vehicle has dozens of temperatures, so one with an unknown word must name the battery.
        is_the_batterys = name.names_battery or not name.unknown_words
        # The extremes tell more of the pack than one numbered probe does.
        is_needless = extreme is None and name.has_number and "temperature_max_c" in selection.entries
        return is_the_batterys and name.extreme == extreme and not is_needless

    for column in leaders(selection.candidates(signal, "temperature", fits), _points_for_unit)[:1]:
        _take_temperature(selection, signal, column, column)


def _points_for_unit(column: Column) -> float:
    return _POINTS_FOR_CELSIUS * (column.name.unit("temperature_c") == "degC")


def _take_temperature(selection: Selection, signal: str, source: Column | ColumnArray, first: Column) -> None:
    findings = selection.findings
    stated = selection.stated_unit(signal) or first.name.unit(signal)
    unit = stated or scales.temperature_unit(source.typical, first.is_whole)
    if unit is None:
        selection.leave_out(signal, first)
        return
    if signal == "probe_temperature_c" and unit == "degC" and _has_byte_offset(selection, source.typical):
        selection.take(signal, source, unit, offset=scales.BYTE_TEMPERATURE_OFFSET)
        findings.remarks[signal].append(f"less {-scales.BYTE_TEMPERATURE_OFFSET:g} to agree with the highest")
        return
    selection.take(signal, source, unit)
    if not stated:
        findings.assumed_units.append(signal)


def _has_byte_offset(selection: Selection, typical_probe: float) -> bool:
    """Tell whether the probes are still as they were sent, beside extremes that have been decoded."""
    highest = selection.chosen.get("temperature_max_c")
    if highest is None or selection.entries["temperature_max_c"]["unit"] != "degC":
        return False
    excess_c = typical_probe - np.median(highest.numbers)
    return bool(abs(excess_c + scales.BYTE_TEMPERATURE_OFFSET) < _MAX_OFFSET_MISMATCH_C)


def warn_of_doubtful_temperatures(selection: Selection) -> None:
    """Warn of temperatures that were taken for °C and are then unusually hot. They may be, and are kept."""
    for signal in selection.findings.assumed_units:
        entry = selection.entries[signal]
        column = selection.chosen[signal]
        typical = selection.typical[signal]
        if entry["unit"] == "degC" and scales.is_unusually_hot(typical + entry.get("offset", 0)):
            selection.findings.warnings.append(
                f"{column.name.text!r} is about {typical:g}, which was read as °C and is hot for a "
                f"battery. If it is in °F, import the file again with --unit {signal}=degF."
            )


def _choose_insulation(selection: Selection) -> None:
    signal = "insulation_kohm"
    for column in leaders(selection.candidates(signal, "insulation", Column.holds_extreme(None)))[:1]:
        is_stated = selection.stated_unit(signal) or column.name.unit(signal)
        if is_stated or column.typical >= _MIN_USUAL_INSULATION_KOHM:
            _take_in_stated_unit(selection, signal, column)
        elif column.typical:
            selection.leave_out(signal, column)


def _take_in_stated_unit(selection: Selection, signal: str, column: Column) -> None:
    unit = selection.stated_unit(signal) or column.name.unit(signal)
    selection.take(signal, column, unit or native_unit(signal))
    if unit is None:
        selection.findings.assumed_units.append(signal)
