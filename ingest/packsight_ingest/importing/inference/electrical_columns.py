"""Choose the columns of the cells' voltages, the pack's voltage and the current.

The cells come first, as their values are the easiest to recognise. The pack's voltage is judged against
them, and the current against that. All weights and bounds here were chosen by judgement.
"""

from collections.abc import Sequence

import numpy as np

from packsight_ingest.importing.inference import scales, vocabulary
from packsight_ingest.importing.inference.findings import quoted
from packsight_ingest.importing.inference.ranking import leaders, name_score, step_correlation
from packsight_ingest.importing.inference.sample import Column
from packsight_ingest.importing.inference.scales import CellVoltages, volts
from packsight_ingest.importing.inference.selection import Selection

_MIN_ACCESSORY_V = 9.0
_MAX_ACCESSORY_V = 30.0
_MIN_TRACTION_V = 40.0
"""Beside a voltage above this, one between the two above is that of the 12 V or 24 V system."""
_MAX_BALANCING_CELL_DEVIATION = 0.2
"""A negative value within this fraction of the typical cell is a cell's voltage with a minus sign."""

_POINTS_FOR_SUM_OF_CELLS = 3.0
_POINTS_FOR_FULL_CORRELATION = 2.0
_POINTS_FOR_SAME_DEVICE = 1.0


def choose_electrical_columns(selection: Selection) -> None:
    """Add the voltages and the current to a selection. The current's sign and unit are provisional."""
    cells = _choose_cells(selection)
    cells = _choose_cell_extremes(selection, cells)
    _choose_pack_voltage(selection, cells)
    _choose_current(selection)


def _cell_unit(selection: Selection, signal: str, column: Column, typical: float) -> str | None:
    is_surely_cell = column.name.says(vocabulary.CELL) or signal in selection.options.columns
    unit_in_file = column.name.unit(signal)
    return selection.stated_unit(signal) or scales.cell_voltage_unit(typical, unit_in_file, is_surely_cell)


def _choose_cells(selection: Selection) -> CellVoltages:
    series = selection.options.spec.series
    for array in selection.candidate_arrays("cell_voltage_v", "voltage"):
        unit = _cell_unit(selection, "cell_voltage_v", array.first, array.typical)
        if unit is None:
            continue
        # LeafSpy, for one, marks a cell that is being balanced with a minus sign.
        values = np.concatenate([column.numbers for column in array.columns])
        has_minus = bool(np.isclose(-values, array.typical, rtol=_MAX_BALANCING_CELL_DEVIATION).any())
        selection.take("cell_voltage_v", array, unit, minus_means_balancing=has_minus)
        cell_v = volts(array.typical, unit)
        return CellVoltages(cell_v, cell_v, series or array.reading_count)
    return CellVoltages(series=series)


def _choose_cell_extremes(selection: Selection, cells: CellVoltages) -> CellVoltages:
    extremes_v = []
    for signal, extreme in (("cell_voltage_min_v", "min"), ("cell_voltage_max_v", "max")):
        candidates = selection.candidates(signal, "voltage", Column.holds_extreme(extreme))
        for column in sorted(candidates, key=lambda column: -name_score(column.name)):
            unit = _cell_unit(selection, signal, column, column.typical)
            if unit is not None:
                selection.take(signal, column, unit)
                extremes_v.append(volts(column.typical, unit))
                break
    return cells._replace(low_v=min(extremes_v), high_v=max(extremes_v)) if extremes_v else cells


def _choose_pack_voltage(selection: Selection, cells: CellVoltages) -> None:
    def possible_units(column: Column) -> list[str]:
        stated = selection.stated_unit("voltage_v")
        return [stated] if stated else scales.pack_voltage_units(column, cells)

    def typical_v(column: Column) -> float:
        return volts(column.typical, possible_units(column)[0])

    def fits(column: Column) -> bool:
        name = column.name
        is_extreme = name.extreme is not None and name.words != "high voltage"
        is_one_cell = name.says(vocabulary.CELL) and not name.says(vocabulary.PACK)
        return not is_extreme and not (is_one_cell and cells.low_v)

    def extra_points(column: Column) -> float:
        return _POINTS_FOR_SUM_OF_CELLS * scales.is_sum_of_cells(typical_v(column), cells)

    candidates = list(filter(possible_units, selection.candidates("voltage_v", "voltage", fits)))
    known_voltages_v = [*map(typical_v, candidates), cells.sum_v or 0.0]
    if max(known_voltages_v) > _MIN_TRACTION_V and "voltage_v" not in selection.options.columns:
        accessory = [
            column for column in candidates if _MIN_ACCESSORY_V < typical_v(column) < _MAX_ACCESSORY_V
        ]
        candidates = [column for column in candidates if column not in accessory]
        _rule_out_accessory(selection, accessory, candidates)
    best = leaders(candidates, extra_points)
    if not best:
        selection.pack_v = cells.sum_v
        return

    column = best[0]
    units = possible_units(column)
    selection.take("voltage_v", column, units[0])
    selection.pack_v = typical_v(column)
    _ask_if_several(selection, "voltage_v", "voltage", best)
    if len(units) > 1:
        selection.findings.questions.append(
            f"values such as {column.typical:g} in {column.name.text!r} do not show their unit. State it "
            f"with --unit voltage_v={'|'.join(units)}, or give the cells in series with --series."
        )
    elif "cell_voltage_v" in selection.entries and not scales.is_sum_of_cells(selection.pack_v, cells):
        selection.findings.remarks["cell_voltage_v"].append("which do not add up to the pack's voltage")


def _rule_out_accessory(
    selection: Selection, accessory: Sequence[Column], traction: Sequence[Column]
) -> None:
    """Note the 12 V system's voltages, so that the current and the SoC of their names are passed over too."""
    traction_devices = {column.name.device for column in traction}
    currents = [column for column in selection.scalars if column.name.quantity == "current"]
    # `Battery current` beside `HV current` is the accessory battery's, but alone it may be the pack's.
    has_own_current = any(column.name.device in traction_devices for column in currents)
    for column in accessory:
        selection.findings.objections[column.name.text] = "not the battery's"
        if has_own_current and column.name.device and column.name.device not in traction_devices:
            selection.accessory_devices.add(column.name.device)


def _choose_current(selection: Selection) -> None:
    voltage = selection.chosen.get("voltage_v") or selection.chosen.get("cell_voltage_min_v")

    def extra_points(column: Column) -> float:
        if voltage is None:
            return 0.0
        is_same_device = column.name.device == voltage.name.device
        correlation = step_correlation(column, voltage)
        return _POINTS_FOR_SAME_DEVICE * is_same_device + _POINTS_FOR_FULL_CORRELATION * correlation

    candidates = selection.candidates("current_a", "current", Column.holds_extreme(None))
    best = leaders(candidates, extra_points)
    if not best:
        return
    unit = selection.stated_unit("current_a") or best[0].name.unit("current_a") or "A"
    pair = _charge_and_discharge(candidates)
    if pair and best[0] in pair:
        charge, discharge = pair
        selection.take(
            "current_a", charge, unit, sign="charge-positive", discharge_column=discharge.name.text
        )
        selection.findings.remarks["current_a"].append(f"less {discharge.name.text!r}")
    else:
        selection.take("current_a", best[0], unit, sign="charge-positive")
        _ask_if_several(selection, "current_a", "current", best)


def _charge_and_discharge(currents: Sequence[Column]) -> tuple[Column, Column] | None:
    """Find two columns that each hold one direction of the current."""
    one_way = [column for column in currents if column.numbers.min() >= 0 or column.numbers.max() <= 0]
    charge = leaders([column for column in one_way if column.name.says(vocabulary.CHARGE)])
    discharge = leaders([column for column in one_way if column.name.says(vocabulary.DISCHARGE)])
    if not charge or not discharge or not np.array_equal(charge[0].row_numbers, discharge[0].row_numbers):
        return None
    return charge[0], discharge[0]


def _ask_if_several(selection: Selection, signal: str, quantity: str, best: Sequence[Column]) -> None:
    if len(best) > 1:
        names = [column.name.text for column in best]
        selection.findings.questions.append(
            f"the pack's {quantity} could be any of {quoted(names)}. "
            f'Say which with --column "{signal}={names[0]}" or the like.'
        )
