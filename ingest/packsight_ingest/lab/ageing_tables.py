"""Read the tables of an ageing test: each cell's charges by cycle, and its capacities by cycle."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from packsight_ingest.lab.checks import CELL_COLUMNS, check_cell_signals, check_temperature
from packsight_ingest.readers import TableOptions, read_columns
from packsight_ingest.readers.rows import SUMMARY_ROW_LABELS
from packsight_models.capacity.charge_curves import LabelledCurve, PartialChargeCurve, find_charge_curve
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.protocol.errors import InputError

LABELS_FILE = "capacity.csv"

_CAPACITY_COLUMN = "discharge_capacity_ah"
_CELL_FILE_SUFFIXES = (".parquet", ".csv", ".csv.gz", ".jsonl", ".xlsx")
_MIN_CAPACITY_RATIO = 0.3
_MAX_CAPACITY_RATIO = 1.5
"""The median capacity must lie between these multiples of the rated one. Chosen by judgement."""
_MAX_CYCLE_NUMBER = 1e12
"""Far above any real count, and low enough to convert to an integer exactly."""


class CapacityHistory(NamedTuple):
    """One cell's measured capacities."""

    cycles: Ints
    """Rising, and each only once."""
    capacity_ah: Floats


def read_charge_curves(
    path: Path, rated_ah: float, options: TableOptions | None = None
) -> dict[int, PartialChargeCurve]:
    """Read one cell's charge curves, by rising cycle number.

    Args:
        path: A table with `cycle`, `time_s`, `current_a`, `voltage_v` and perhaps `temperature_c`.
        rated_ah: The cell's rated capacity.
        options: What the user stated about the file.

    Raises:
        InputError: A column is missing, or its values cannot be this cell's.
    """
    columns = read_columns(path, ["cycle", *CELL_COLUMNS], ["temperature_c"], options)
    check_cell_signals(path, columns, rated_ah)
    temperature_c = columns.get("temperature_c", np.full(len(columns["cycle"]), np.nan))
    check_temperature(path, temperature_c)
    cycles = _cycle_numbers(path, columns["cycle"])
    curves = {}
    for rows in _group_rows(cycles):
        cycle = int(cycles[rows[0]])
        time_s = columns["time_s"][rows]
        if (np.diff(time_s[np.isfinite(time_s)]) < 0).any():
            raise InputError(
                f"{path}: time_s goes backwards in cycle {cycle}. "
                "Sort the rows by time, and give each charge a cycle of its own."
            )
        curves[cycle] = find_charge_curve(
            time_s, columns["current_a"][rows], columns["voltage_v"][rows], temperature_c[rows], rated_ah
        )
    return curves


def read_family(folder: Path, rated_ah: float, options: TableOptions | None = None) -> list[LabelledCurve]:
    """Read the training examples of one type of cell: each charge that has an unflagged capacity.

    Args:
        folder: Holds `capacity.csv`, and a file of charges named after each cell in it.
        rated_ah: The cells' rated capacity.
        options: What the user stated about the files.

    Raises:
        InputError: A file is missing or implausible, or no labelled cycle has a charge.
    """
    labels_path = folder / LABELS_FILE
    if not labels_path.is_file():
        raise InputError(
            f"{folder} has no {LABELS_FILE}. Give a folder with that file (cell, cycle, {_CAPACITY_COLUMN}) "
            "and a CELL.parquet or CELL.csv of each cell's charges."
        )
    histories = read_capacities(labels_path, options, unflagged=True)
    _check_capacities_match_rating(labels_path, histories, rated_ah)

    # Cell names are matched against the listing and never joined to a path, so none can lead outside it.
    paths_by_name = {path.name: path for path in folder.iterdir()}
    examples = []
    for cell, history in histories.items():
        file_names = [cell + suffix for suffix in _CELL_FILE_SUFFIXES if cell + suffix in paths_by_name]
        if not file_names:
            continue
        curves = read_charge_curves(paths_by_name[file_names[0]], rated_ah, options)
        for cycle, capacity_ah in zip(history.cycles.tolist(), history.capacity_ah, strict=True):
            if cycle in curves and curves[cycle].share > 0:
                examples.append(LabelledCurve(curves[cycle], float(capacity_ah / rated_ah), cell))
    if not examples:
        raise InputError(
            f"{folder}: no labelled cycle has a charge. Name each file after its cell in {LABELS_FILE}, "
            "and make current_a positive when charging."
        )
    return examples


def read_capacities(
    path: Path, options: TableOptions | None = None, unflagged: bool = False
) -> dict[str, CapacityHistory]:
    """Read each cell's capacities, in the order in which the cells first appear.

    A capacity that is missing or not above 0 is left out, and several of one cycle are averaged.

    Args:
        path: A table with `cell`, `cycle` and `discharge_capacity_ah`.
        options: What the user stated about the file.
        unflagged: Whether to leave out the rows that have any text in a column `flag`.

    Raises:
        InputError: A row names no cell or no whole cycle, or no capacity is usable.
    """
    optional = ["flag"] if unflagged else []
    columns = read_columns(
        path, ["cell", "cycle", _CAPACITY_COLUMN], optional, options, texts=["cell", "flag"]
    )
    columns = _without_summary_row(columns)
    cells = columns["cell"]
    cycles = _cycle_numbers(path, columns["cycle"])
    capacity_ah = columns[_CAPACITY_COLUMN]

    rows_without_cell = np.flatnonzero(cells == "")
    if len(rows_without_cell):
        raise InputError(f"{path}: data row {rows_without_cell[0] + 1} names no cell. Fill it in.")
    is_usable = np.isfinite(capacity_ah) & (capacity_ah > 0)
    if "flag" in columns:
        is_usable &= columns["flag"] == ""
    if not is_usable.any():
        raise InputError(f"{path}: no row has a {_CAPACITY_COLUMN} above 0. Fill it in.")

    _, cell_indices = np.unique(cells, return_inverse=True)
    histories = {}
    for rows in sorted(_group_rows(cell_indices), key=lambda rows: int(rows[0])):
        usable_rows = rows[is_usable[rows]]
        histories[str(cells[rows[0]])] = _mean_by_cycle(cycles[usable_rows], capacity_ah[usable_rows])
    return histories


def _check_capacities_match_rating(
    path: Path, histories: Mapping[str, CapacityHistory], rated_ah: float
) -> None:
    median_ah = float(np.median(np.concatenate([history.capacity_ah for history in histories.values()])))
    if not _MIN_CAPACITY_RATIO < median_ah / rated_ah < _MAX_CAPACITY_RATIO:
        raise InputError(
            f"{path}: its capacities are about {median_ah:.3g} Ah, and the rated one is {rated_ah:g} Ah. "
            f"Check --rated-ah, and that {_CAPACITY_COLUMN} is in ampere-hours."
        )


def _without_summary_row(columns: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Drop a last row such as "Total", unless a cell really has that name."""
    cells = columns["cell"]
    if cells[-1].lower() in SUMMARY_ROW_LABELS and cells[-1] not in cells[:-1]:
        return {name: values[:-1] for name, values in columns.items()}
    return columns


def _mean_by_cycle(cycles: Ints, capacity_ah: Floats) -> CapacityHistory:
    distinct_cycles, cycle_indices = np.unique(cycles, return_inverse=True)
    mean_ah = np.bincount(cycle_indices, weights=capacity_ah) / np.bincount(cycle_indices)
    return CapacityHistory(distinct_cycles, mean_ah)


def _cycle_numbers(path: Path, numbers: Floats) -> Ints:
    is_whole = (np.abs(numbers) < _MAX_CYCLE_NUMBER) & (numbers == np.round(numbers))
    bad_rows = np.flatnonzero(~is_whole)
    if len(bad_rows):
        raise InputError(f"{path}: the cycle of data row {bad_rows[0] + 1} is no whole number. Correct it.")
    return numbers.astype(np.int64)


def _group_rows(keys: Ints) -> list[Ints]:
    """Split the row indices by key, in rising order of the key. Each group keeps the file's order."""
    order = np.argsort(keys, kind="stable")
    group_starts = np.flatnonzero(np.diff(keys[order])) + 1
    return np.split(order, group_starts)
