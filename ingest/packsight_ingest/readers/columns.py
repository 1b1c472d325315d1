"""Read named columns from any table into memory, for the commands that work on one file."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from packsight_ingest.readers.detection import find_table, open_sheets
from packsight_ingest.readers.numbers import clean_text, widen_to_float64
from packsight_ingest.readers.sheet import (
    MAX_QUOTED_CHARACTERS,
    Header,
    Sheet,
    TableOptions,
    is_nested_or_binary,
    name_key,
)
from packsight_ingest.readers.table import RowBatch, Table
from packsight_ingest.readers.times.parser import TimeParser
from packsight_ingest.readers.times.written_dates import WrittenDates
from packsight_models.numerics.arrays import Ints, Times
from packsight_models.protocol.errors import InputError

_CONFLICTING_UNITS = {
    "a": ("ma", "ka"),
    "ah": ("mah",),
    "c": ("f", "degf", "k"),
    "s": ("ms", "min", "h"),
    "v": ("mv", "kv"),
}
"""For the unit that ends a column's name, the units that contradict it if the file states them."""

_HOURS_MINUTES_SECONDS = r"^\s*([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)\s*$"


def read_columns(
    path: Path | str,
    required: Sequence[str],
    optional: Sequence[str] = (),
    options: TableOptions | None = None,
    texts: Sequence[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
) -> dict[str, NDArray[Any]]:
    """Read whole columns by name. A column whose name ends in `_s` may be written as h:mm:ss or as dates.

    Args:
        path: A table of any kind that `open_sheets` reads.
        required: The columns that the file must have.
        optional: The columns that are read if the file has them.
        options: What the user stated about the file.
        texts: Those of the columns to give as stripped strings, which are empty where a value is missing.
        aliases: For a column's name, the other names (as `name_key` gives them) that a file may use instead.

    Returns:
        The columns by name. Numbers are float64, with NaN for a missing value.

    Raises:
        InputError: A required column is missing, a row is malformed, or a value is no number. Unlike an
            import, the callers have no report in which to list bad rows.
    """
    options = options or TableOptions()
    with open_table(Path(path), required, optional, options, aliases or {}) as table:
        columns, _ = read_table(table, [*required, *optional], options, texts, dates=())
    return columns


@contextmanager
def open_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str],
    options: TableOptions,
    aliases: Mapping[str, Sequence[str]],
    keys: Collection[str] = (),
) -> Iterator[Table]:
    """Open the table that has the required columns.

    The arguments are those of `read_columns`, and `keys` are the columns that name what each row is about.
    """

    def match_header(header: Header) -> tuple[Header, None] | None:
        header = _resolve_aliases(header, aliases)
        has_required = all(name_key(name) in header.keys for name in required)
        has_any = any(name_key(name) in header.keys for name in required or optional)
        key_columns = [column for column, key in enumerate(header.keys) if key in keys]
        return (replace(header, key_columns=key_columns), None) if has_required and has_any else None

    with open_sheets(path, options) as sheets:
        match = find_table(sheets, match_header, options)
        if match is None:
            missing = ", ".join(_missing_names(sheets, required, optional))
            raise InputError(f"{path}: no column is named {missing}. Add or rename it in the header.")
        table, _ = match
        yield table


def _resolve_aliases(header: Header, aliases: Mapping[str, Sequence[str]]) -> Header:
    """Give each standard name to the column that has it or, failing that, its first alias."""
    names = list(header.names)
    for standard_name, alternatives in aliases.items():
        key_in_file = next((key for key in (standard_name, *alternatives) if key in header.keys), None)
        for column, key in enumerate(header.keys):
            if key == key_in_file:
                names[column] = standard_name
    return replace(header, names=names)


def _missing_names(sheets: Sequence[Sheet], required: Sequence[str], optional: Sequence[str]) -> list[str]:
    """List the names that are missing from the row that comes closest to being the header."""
    required_keys = {name_key(name) for name in required}
    rows = [{name_key(field) for field in row} for sheet in sheets for row in sheet.head]
    closest_row = max(rows, key=lambda keys: len(required_keys & keys), default=set())
    return [name for name in required or optional if name_key(name) not in closest_row]


def read_table(
    table: Table, names: Sequence[str], options: TableOptions, texts: Sequence[str], dates: Sequence[str]
) -> tuple[dict[str, NDArray[Any]], Ints]:
    """Read those of the named columns that a table has. Return them, and each row's number in the file."""
    columns = {}
    for name in names:
        column = table.find(name)
        if column is not None:
            columns[name] = column
    _check_units(table, columns, {column: table.unit(column) for column in columns.values()})
    clock_names = _seconds_written_as_text(table, columns)
    arrays, row_numbers = _read_all_rows(table, columns, text_names={*texts, *dates, *clock_names})
    for name in arrays.keys() & set(dates):
        arrays[name] = _times(table, arrays[name], columns[name], row_numbers, options)
    for name in clock_names:
        if re.match(_HOURS_MINUTES_SECONDS, arrays[name][0]):
            arrays[name] = _durations_s(table, arrays[name], row_numbers)
        else:
            times = _times(table, arrays[name], columns[name], row_numbers, options)
            arrays[name] = (times - times[0]) / np.timedelta64(1, "s")
    return arrays, row_numbers


def _check_units(table: Table, columns: Mapping[str, int], units: Mapping[int, str]) -> None:
    for name, column in columns.items():
        unit_in_name = name.rpartition("_")[2]
        if name_key(units.get(column, "")) in _CONFLICTING_UNITS.get(unit_in_name, ()):
            raise InputError(
                f"{table.path}: column {name!r} is in {units[column]}. Convert it to the unit in its name."
            )


def _seconds_written_as_text(table: Table, columns: Mapping[str, int]) -> list[str]:
    """List the columns of seconds whose first value is written as h:mm:ss or as a date."""
    first_row = next((row for row in table.sheet.head[table.header.data_start :] if any(row)), ())
    return [
        name
        for name, column in columns.items()
        if name.endswith("_s") and column < len(first_row)
        if re.match(_HOURS_MINUTES_SECONDS, first_row[column]) or _is_date(first_row[column])
    ]


def _is_date(field: str) -> bool:
    return ":" in field and WrittenDates(clean_text(pl.Series([field]))).has_any_date()


def _read_all_rows(
    table: Table, columns: Mapping[str, int], text_names: Collection[str]
) -> tuple[dict[str, NDArray[Any]], Ints]:
    text_columns = [column for name, column in columns.items() if name in text_names]
    number_columns = [column for column in columns.values() if column not in text_columns]
    parts: dict[str, list[NDArray[Any]]] = {name: [] for name in columns}
    row_numbers = []
    for batch in table.batches(number_columns=number_columns, raw_columns=text_columns):
        _raise_first_fault(table, batch)
        _check_units(table, columns, batch.units)
        row_numbers.append(batch.row_numbers)
        for name, column in columns.items():
            if name in text_names:
                parts[name].append(_as_strings(table, batch.raw[column], batch.row_numbers))
            else:
                parts[name].append(widen_to_float64(batch.numbers[column]))
    if not any(map(len, row_numbers)):
        raise InputError(f"{table.path}: there are no rows below the header. Export it again.")
    return {name: np.concatenate(arrays) for name, arrays in parts.items()}, np.concatenate(row_numbers)


def _raise_first_fault(table: Table, batch: RowBatch) -> None:
    faults = list(batch.malformed_rows)
    for column, non_numeric in batch.non_numeric.items():
        faults += non_numeric.faults(batch.row_numbers, table.name(column))
    if faults:
        first = min(faults, key=lambda fault: fault.row)
        raise InputError(f"{table.where(first.row)}: {first.reason}. Correct or remove it.")


def _as_strings(table: Table, column: pl.Series, row_numbers: Ints) -> NDArray[Any]:
    if is_nested_or_binary(column):
        raise InputError(f"{table.path}: a column holds {column.dtype}. Save it as text.")
    text = column.cast(pl.String).str.strip_chars_end("\0").str.strip_chars().fill_null("")
    broken_rows = row_numbers[text.str.contains("\ufffd", literal=True).to_numpy()]
    if len(broken_rows):
        raise InputError(
            f"{table.where(broken_rows[0])}: a character cannot be read. Correct it, or check --encoding."
        )
    if column.dtype.is_float():
        # A spreadsheet keeps the id 7 as 7.0.
        text = text.str.strip_suffix(".0")
    return text.to_numpy()


def _times(table: Table, texts: NDArray[Any], column: int, row_numbers: Ints, options: TableOptions) -> Times:
    """Convert dates to UTC, with NaT for an empty text."""
    text = clean_text(pl.Series(texts, dtype=pl.String))
    parser = TimeParser(table.path, table.name(column), options, whole_column=lambda: [text])
    times = parser.from_any_spelling(text)
    unreadable = np.flatnonzero(np.isnat(times) & text.is_not_null().to_numpy())
    if len(unreadable):
        index = unreadable[0]
        raise InputError(
            f"{table.where(row_numbers[index])}: {texts[index][:MAX_QUOTED_CHARACTERS]!r} in column "
            f"{table.name(column)!r} is not a date between 1990 and 2100. Write it as 2024-05-31."
        )
    return times


def _durations_s(table: Table, texts: NDArray[Any], row_numbers: Ints) -> NDArray[np.float64]:
    """Convert h:mm:ss to seconds, with NaN for an empty text."""
    parts = pl.Series(texts, dtype=pl.String).str.extract_groups(_HOURS_MINUTES_SECONDS).struct.unnest()
    seconds = np.asarray(parts.cast(pl.Float64).to_numpy() @ [3600, 60, 1])
    unreadable = np.flatnonzero(np.isnan(seconds) & (texts != ""))
    if len(unreadable):
        index = unreadable[0]
        raise InputError(
            f"{table.where(row_numbers[index])}: {texts[index][:MAX_QUOTED_CHARACTERS]!r} is not h:mm:ss. "
            "Correct it."
        )
    return seconds
