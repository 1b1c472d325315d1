"""Tables of cycles: a cell's charges, a folder of labelled cells, and capacities by cycle."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from packsight_ingest.lab.recordings import check_cell_signals, check_temperature
from packsight_ingest.readers import TableOptions, read_numbers
from packsight_models.capacity.charge_curves import LabelledCurve, PartialChargeCurve, find_charge_curve
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.protocol.errors import InputError

LABELS_FILE = "capacity.csv"
_SUFFIXES = (".parquet", ".csv", ".csv.gz", ".jsonl", ".xlsx")
_PLAUSIBLE_SHARE = (0.3, 1.5)
_TOTALS = ("total", "totals", "sum", "mean", "average")
_CAPACITY = "discharge_capacity_ah"


def read_charge_curves(
    path: Path, rated_ah: float, options: TableOptions | None = None
) -> dict[int, PartialChargeCurve]:
    """The charge in each cycle, by its rising number."""
    names = ["time_s", "current_a", "voltage_v"]
    columns = read_numbers(path, ["cycle", *names], ["temperature_c"], options)
    check_cell_signals(path, columns, rated_ah)
    heat_c = columns.get("temperature_c", np.full(len(columns["cycle"]), np.nan))
    check_temperature(path, heat_c)
    cycles = _cycles(path, columns["cycle"])
    pieces = {}
    for rows in _groups(cycles):
        time_s, current_a, voltage_v = (columns[name][rows] for name in names)
        if (np.diff(time_s[np.isfinite(time_s)]) < 0).any():
            raise InputError(
                f"{path}: time_s goes backwards in cycle {cycles[rows[0]]}. "
                "Sort the rows by time, and give each charge a cycle of its own."
            )
        pieces[int(cycles[rows[0]])] = find_charge_curve(time_s, current_a, voltage_v, heat_c[rows], rated_ah)
    return pieces


def read_family(folder: Path, rated_ah: float, options: TableOptions | None = None) -> list[LabelledCurve]:
    """Each unflagged cycle of `capacity.csv` whose charge is in its cell's file, by cell and cycle."""
    if not (folder / LABELS_FILE).is_file():
        raise InputError(
            f"{folder} has no {LABELS_FILE}. Give a folder with that file (cell, cycle, {_CAPACITY}) "
            "and a CELL.parquet or CELL.csv of each cell's charges."
        )
    labels = read_capacities(folder / LABELS_FILE, options, unflagged=True)
    typical = float(np.median(np.concatenate([ah for _, ah in labels.values()]))) / rated_ah
    if not _PLAUSIBLE_SHARE[0] < typical < _PLAUSIBLE_SHARE[1]:
        raise InputError(
            f"{folder / LABELS_FILE}: its capacities are about {typical * rated_ah:.3g} Ah, and the rated "
            f"one is {rated_ah:g} Ah. Check --rated-ah, and that {_CAPACITY} is in ampere-hours."
        )
    # Cell names are matched against the listing, and never joined to a path.
    files = {path.name: path for path in folder.iterdir()}
    labelled = []
    for cell, (cycles, capacity_ah) in labels.items():
        if path := next((files[cell + suffix] for suffix in _SUFFIXES if cell + suffix in files), None):
            pieces = read_charge_curves(path, rated_ah, options)
            labelled += [
                LabelledCurve(pieces[cycle], float(ah / rated_ah), cell)
                for cycle, ah in zip(cycles.tolist(), capacity_ah, strict=True)
                if cycle in pieces and pieces[cycle].share
            ]
    if not labelled:
        raise InputError(
            f"{folder}: no labelled cycle has a charge. Name each file after its cell in {LABELS_FILE}, "
            "and make current_a positive when charging."
        )
    return labelled


def read_capacities(
    path: Path, options: TableOptions | None = None, unflagged: bool = False
) -> dict[str, tuple[Ints, Floats]]:
    """Each cell's rising cycles and their mean capacities, without those that are missing or not above 0."""
    columns = read_numbers(
        path, ["cell", "cycle", _CAPACITY], ["flag"] * unflagged, options, ["cell", "flag"]
    )
    if columns["cell"][-1].lower() in _TOTALS and columns["cell"][-1] not in columns["cell"][:-1]:
        columns = {name: values[:-1] for name, values in columns.items()}
    cells, cycles, capacity_ah = columns["cell"], _cycles(path, columns["cycle"]), columns[_CAPACITY]
    if len(nameless := np.flatnonzero(cells == "")):
        raise InputError(f"{path}: data row {nameless[0] + 1} names no cell. Fill it in.")
    usable = (capacity_ah > 0) & np.isfinite(capacity_ah) & (columns.get("flag", np.array("")) == "")
    if not usable.any():
        raise InputError(f"{path}: no row has a {_CAPACITY} above 0. Fill it in.")
    found: dict[str, tuple[Ints, Floats]] = {}
    for rows in sorted(_groups(np.unique(cells, return_inverse=True)[1]), key=lambda rows: int(rows[0])):
        cell, kept = str(cells[rows[0]]), rows[usable[rows]]
        own, place = np.unique(cycles[kept], return_inverse=True)
        found[cell] = own, np.bincount(place, capacity_ah[kept]) / np.bincount(place)
    return found


def _cycles(path: Path, numbers: Floats) -> Ints:
    if len(odd := np.flatnonzero(~(np.abs(numbers) < 1e12) | (numbers != np.round(numbers)))):
        raise InputError(f"{path}: the cycle of data row {odd[0] + 1} is no whole number. Correct it.")
    return numbers.astype(np.int64)


def _groups(keys: Ints) -> Iterator[Ints]:
    order = np.argsort(keys, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
