"""Named numeric columns from any table, for commands that work on one file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from packsight_ingest.readers.detection import find_table, open_sheets
from packsight_ingest.readers.sheet import Header, TableOptions, name_key
from packsight_ingest.readers.table import Table
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.errors import InputError

# For the unit that ends a column's name, the units in a units row that contradict it.
_RIVALS = {
    "a": ("ma", "ka"),
    "ah": ("mah",),
    "c": ("f", "degf", "k"),
    "s": ("ms", "min", "h"),
    "v": ("mv", "kv"),
}
_CLOCK = r"^\s*([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)\s*$"


def read_numbers(
    path: Path | str,
    required: Sequence[str],
    optional: Sequence[str] = (),
    options: TableOptions | None = None,
    texts: Sequence[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
) -> dict[str, NDArray[Any]]:
    """The `required` columns and those `optional` ones that exist, with NaN for missing values.

    Those that are also in `texts` come as stripped strings, empty where missing. A column that is absent
    may go by one of its `aliases`. One named as seconds may be spelt h:mm:ss.
    A torn row or a value that is no number is an error, since the caller could not report it.
    """
    path, options = Path(path), options or TableOptions()
    wanted = {name_key(name) for name in required}
    any_of = wanted or {name_key(name) for name in optional}

    def recognise(header: Header) -> tuple[Header, None] | None:
        names = list(header.names)
        for name, others in (aliases or {}).items():
            found = next((key for key in (name, *others) if key in header.keys), name)
            names = [name if key == found else own for own, key in zip(names, header.keys, strict=True)]
        header = replace(header, names=names)
        return (header, None) if wanted <= set(header.keys) and any_of & set(header.keys) else None

    with open_sheets(path, options) as sheets:
        found = find_table(sheets, recognise, options)
        if found is None:
            rows = [{name_key(name) for name in row} for sheet in sheets for row in sheet.head]
            nearest = max(rows, key=lambda keys: len(wanted & keys), default=set())
            missing = ", ".join(name for name in required or optional if name_key(name) not in nearest)
            raise InputError(f"{path}: no column is named {missing}. Add or rename it in the header.")
        return _read(found[0], [*required, *optional], texts)


def widened(values: Floats) -> NDArray[np.float64]:
    """As float64, by the shortest decimal: a float32 3.712 becomes 3.712 and not 3.7119998931884766."""
    if values.dtype == np.float32:
        values = pl.Series(values).cast(pl.String).cast(pl.Float64).to_numpy()
    return np.asarray(values, np.float64)


def _text(table: Table, column: pl.Series) -> NDArray[Any]:
    if column.dtype.is_nested() or column.dtype == pl.Binary:
        raise InputError(f"{table.path}: a column holds {column.dtype}. Save it as text.")
    text = column.cast(pl.String).str.strip_chars().fill_null("")
    # A spreadsheet keeps the id 7 as 7.0.
    return (text.str.strip_suffix(".0") if column.dtype.is_float() else text).to_numpy()


def _read(table: Table, names: Sequence[str], texts: Sequence[str]) -> dict[str, NDArray[Any]]:
    columns = {name: column for name in names if (column := table.find(name)) is not None}
    for name, column in columns.items():
        if name_key(table.unit(column)) in _RIVALS.get(name.rpartition("_")[2], ()):
            raise InputError(
                f"{table.path}: the units row gives {table.unit(column)} for column {name!r}. "
                "Convert it to the unit in its name."
            )
    parts: dict[str, list[NDArray[Any]]] = {name: [] for name in columns}
    rows = 0
    first = next((row for row in table.sheet.head[table.header.data_from :] if any(row)), ())
    clocks = [
        n for n, k in columns.items() if n.endswith("_s") and k < len(first) and re.match(_CLOCK, first[k])
    ]
    texts = [*texts, *clocks]
    worded = [column for name, column in columns.items() if name in texts]
    for batch in table.batches([column for column in columns.values() if column not in worded], (), worded):
        faults = [*batch.torn]
        for column, junk in batch.junk.items():
            faults += junk.faults(batch.rows, table.name(column))
        if faults:
            fault = min(faults, key=lambda fault: fault.row)
            raise InputError(
                f"{table.path}, {table.sheet.row_word} {fault.row}: {fault.reason}. Correct or remove it."
            )
        rows += len(batch.rows)
        for name, column in columns.items():
            parts[name].append(
                _text(table, batch.others[column]) if name in texts else widened(batch.numbers[column])
            )
    if not rows:
        raise InputError(f"{table.path}: there are no rows below the header. Export it again.")
    found = {name: np.concatenate(values) for name, values in parts.items()}
    return found | {name: _seconds(table, found[name]) for name in clocks}


def _seconds(table: Table, clock: NDArray[Any]) -> NDArray[np.float64]:
    parts = pl.Series(clock, dtype=pl.String).str.extract_groups(_CLOCK).struct.unnest().cast(pl.Float64)
    seconds = np.asarray(parts.to_numpy() @ [3600, 60, 1])
    if len(odd := np.flatnonzero(np.isnan(seconds) & (clock != ""))):
        raise InputError(
            f"{table.path}, data row {odd[0] + 1}: {clock[odd[0]][:40]!r} is not h:mm:ss. Correct it."
        )
    return seconds
