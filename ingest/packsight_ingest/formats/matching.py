"""Recognise a file's format by its header, and find each signal's columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

from packsight_ingest.formats.mapping import REQUIRED_SIGNALS, Format, Source
from packsight_ingest.readers import Header, NotTelemetry, Sheet, Table, TableOptions, find_table, name_key
from packsight_ingest.readers.headers import HeaderStyle
from packsight_ingest.readers.long_table import long_as_wide
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import MAX_SERIES

MAX_CELL_NUMBER = 2 * MAX_SERIES
"""The highest number in a column's name, which sets the width of the array. Chosen by judgement."""
_UNNAMED_COLUMN = r"|unnamed_\d+|duplicated_\d+|column_?\d+"
"""An empty name, or what pandas and polars call a column that had none."""
_WITHOUT_FORMAT = "Check the format, or leave --format out to have the columns inferred."
_MAX_NAMES_SHOWN = 12
_MAX_NAME_CHARACTERS_SHOWN = 30


@dataclass(frozen=True)
class SignalColumns:
    """Where one signal is in a table. Columns are given by their position, counted from 0."""

    source: Source
    columns: Sequence[int | None]
    """One column, or one for each cell or probe. A cell whose number the header skips has None."""
    is_list: bool
    """Whether the one column holds all cells or probes as a list."""
    validity_column: int | None
    discharge_column: int | None

    @property
    def present_columns(self) -> list[int]:
        return [column for column in self.columns if column is not None]

    @property
    def first_column(self) -> int:
        return self.present_columns[0]


@dataclass(frozen=True)
class ColumnLayout:
    """A table, and the positions of the columns that a format reads from it."""

    table: Table
    format: Format
    time_column: int
    time_spelling: str
    """The format's spelling, or "elapsed_s" if the table has only its column of elapsed time."""
    date_column: int | None
    day_column: int | None
    vehicle_column: int | None
    signals: Mapping[str, SignalColumns]
    """The format's signals that the table has."""

    def unused_names(self) -> list[str]:
        """List the names of the columns that the format does not read."""
        used = {self.time_column, self.date_column, self.day_column, self.vehicle_column}
        for signal in self.signals.values():
            used.update(signal.columns, [signal.validity_column, signal.discharge_column])
        return [name for column, name in enumerate(self.table.header.names) if name and column not in used]


class _RequiredColumns:
    """The columns of time, current and voltage, by which a format is recognised."""

    def __init__(self, format: Format) -> None:
        self.format = format
        alternatives = [format.time.column + format.time.elapsed_column]
        alternatives += [
            format.signals[signal].column for signal in REQUIRED_SIGNALS if signal in format.signals
        ]
        self._keys_by_label = {" or ".join(names): set(map(name_key, names)) for names in alternatives}

    def missing_from(self, header: Header) -> list[str]:
        """List the columns that a header lacks, as they are shown to the user."""
        return [label for label, keys in self._keys_by_label.items() if keys.isdisjoint(header.keys)]


class _NearMiss(NamedTuple):
    row: Header
    format: Format
    missing: list[str]


def recognise(sheets: Sequence[Sheet], formats: Sequence[Format], options: TableOptions) -> ColumnLayout:
    """Find the first of `formats` whose time, current and voltage the file has, and locate its columns.

    Raises:
        NotTelemetry: No format fits. The message says what the closest one lacks.
        InputError: The header is ambiguous, or several worksheets fit.
    """
    # Only a user's mapping or an inferred one has these keys, and such a one is offered alone.
    style = HeaderStyle(formats[0].header_rows, formats[0].number_repeated_names)
    if formats[0].long is not None:
        return _recognise_long(sheets, formats[0], style, options)
    requirements = [_RequiredColumns(format) for format in formats]

    def match_header(row: Header) -> tuple[Header, Format] | None:
        for required in requirements:
            if not required.missing_from(row):
                return Header(row.names, row.data_start, required.format.spare_fields), required.format
        for required in requirements:
            header = _header_for_headerless_file(required.format, row.names)
            if header is not None and not required.missing_from(header):
                return header, required.format
        return None

    match = find_table(sheets, match_header, options, style)
    if match is None:
        raise _not_recognised(sheets, requirements, style)
    table, format = match
    return locate_columns(table, format)


def _recognise_long(
    sheets: Sequence[Sheet], format: Format, style: HeaderStyle, options: TableOptions
) -> ColumnLayout:
    """Find a long table's columns of names and values, and then the format's signals among the names."""
    long = format.long
    assert long is not None

    def match_header(row: Header) -> tuple[Header, None] | None:
        has_both = all(
            set(map(name_key, names)) & set(row.keys) for names in (long.name_column, long.value_column)
        )
        return (Header(row.names, row.data_start, format.spare_fields), None) if has_both else None

    match = find_table(sheets, match_header, options, style)
    if match is None:
        raise NotTelemetry(
            sheets[0].path,
            f"it lacks the columns {long.name_column[0]} and {long.value_column[0]} "
            f"of the {format.name} format",
            _WITHOUT_FORMAT,
        )
    table, _ = match
    name_column, value_column, unit_column = (
        _find_any(table, names) for names in (long.name_column, long.value_column, long.unit_column)
    )
    assert name_column is not None
    assert value_column is not None
    wide = long_as_wide(table, name_column, value_column, unit_column, options.decimal)
    required = _RequiredColumns(format)
    if required.missing_from(wide.header):
        raise _not_recognised([wide.sheet], [required], HeaderStyle())
    return locate_columns(wide, format)


def _header_for_headerless_file(format: Format, row: Sequence[str]) -> Header | None:
    """Return the header that the format assumes, if this row looks like its data."""
    headerless = format.headerless
    if headerless is None or abs(len(row) - len(headerless.columns)) > format.spare_fields:
        return None
    names = list(headerless.columns[: len(row)])
    names += [""] * (len(row) - len(names))
    values = dict(zip(names, row, strict=True))
    for name, pattern in headerless.looks_like.items():
        if not re.fullmatch(pattern, values.get(name, "").strip()):
            return None
    return Header(names, data_start=0, spare_fields=format.spare_fields)


def _not_recognised(
    sheets: Sequence[Sheet], requirements: Sequence[_RequiredColumns], style: HeaderStyle
) -> NotTelemetry:
    """Build the error for a file of no known format, from the row and format that come closest."""
    rows = [
        style.header_at(sheet, index) for sheet in sheets for index, row in enumerate(sheet.head) if any(row)
    ]
    misses = (
        _NearMiss(row, required.format, required.missing_from(row))
        for row in rows or [Header((), data_start=0)]
        for required in requirements
    )
    closest = min(misses, key=lambda miss: len(miss.missing))

    names = [repr(name[:_MAX_NAME_CHARACTERS_SHOWN]) for name in closest.row.names[:_MAX_NAMES_SHOWN]]
    if len(closest.row.names) > _MAX_NAMES_SHOWN:
        names.append("...")
    noun = "columns" if len(closest.missing) > 1 else "column"
    return NotTelemetry(
        sheets[0].path,
        f"not recognised: for the {closest.format.name} format it lacks the {noun} "
        + ", ".join(closest.missing),
        f"Its header seems to be {', '.join(names) or 'empty'}. {_WITHOUT_FORMAT}",
    )


def locate_columns(table: Table, format: Format) -> ColumnLayout:
    """Find a format's columns in a table that has its time and its current."""
    signals = {}
    for name, source in format.signals.items():
        signal_columns = _locate_signal(table, source)
        if signal_columns is not None:
            signals[name] = signal_columns
    probes = signals.get("probe_temperature_c")
    if probes and "temperature_c" in signals and probes.columns == signals["temperature_c"].columns:
        # A lone probe that is already the pack's temperature adds nothing.
        del signals["probe_temperature_c"]

    time_column = _find_any(table, format.time.column)
    time_spelling = format.time.spelling
    if time_column is None:
        time_column = _find_any(table, format.time.elapsed_column)
        time_spelling = "elapsed_s"
    assert time_column is not None, "the format was recognised by one of these two columns"
    return ColumnLayout(
        table=table,
        format=format,
        time_column=time_column,
        time_spelling=time_spelling,
        date_column=_find_any(table, format.time.date_column),
        day_column=_find_any(table, format.time.day_column),
        vehicle_column=_find_any(table, format.vehicle_column),
        signals=signals,
    )


def _locate_signal(table: Table, source: Source) -> SignalColumns | None:
    numbered_runs = (_numbered_columns(table, name, source.first_number) for name in source.numbered)
    columns = next(filter(None, numbered_runs), None) or _run_of_columns(table, source)
    listed_columns = [table.find(name) for name in source.columns]
    if any(column is not None for column in listed_columns):
        columns = listed_columns
    is_list = False
    if not columns:
        column = _find_any(table, source.column + source.list_column)
        if column is None:
            return None
        columns = [column]
        is_list = bool(source.list_column)
    return SignalColumns(
        source,
        columns,
        is_list,
        validity_column=_find_any(table, source.validity_column),
        discharge_column=_find_any(table, source.discharge_column),
    )


def _find_any(table: Table, names: Sequence[str]) -> int | None:
    """Return the column of the first of these names that the table has."""
    for name in names:
        column = table.find(name)
        if column is not None:
            return column
    return None


def _numbered_columns(table: Table, name: str, first_number: int) -> list[int | None]:
    """List the columns named like `Cell {n}` by their number, with None for a number that is skipped."""
    prefix, suffix = (re.escape(name_key(part)) for part in name.split("{n}"))
    pattern = re.compile(rf"{prefix}_?([0-9]{{1,9}})_?{suffix}")
    column_by_index: dict[int, int] = {}
    for column, key in enumerate(table.header.keys):
        match = pattern.fullmatch(key)
        if not match:
            continue
        index = int(match[1]) - first_number
        if not 0 <= index < MAX_CELL_NUMBER or index in column_by_index:
            raise InputError(
                f"{table.path}: column {table.name(column)!r} must have a number of its own, from "
                f"{first_number} to {MAX_CELL_NUMBER}. Renumber the columns, or set first_number "
                "in a mapping (docs/reference/formats.md)."
            )
        column_by_index[index] = column
    width = max(column_by_index, default=-1) + 1
    return [column_by_index.get(index) for index in range(width)]


def is_unnamed_or_repeat(key: str, first_key: str) -> bool:
    """Tell whether a column, by its `name_key`, has no name or only repeats that of an earlier one."""
    return re.fullmatch(rf"{_UNNAMED_COLUMN}|{re.escape(first_key)}(_duplicated)?(_\d+)?", key) is not None


def _run_of_columns(table: Table, source: Source) -> list[int | None]:
    """List the column `run_from`, and those after it that are unnamed, repeat its name or continue it."""
    keys = table.header.keys
    first_key = name_key(source.run_from or "")
    if not first_key or first_key not in keys:
        return []

    def is_in_run(column: int) -> bool:
        if is_unnamed_or_repeat(keys[column], first_key):
            return True
        if not source.run_continues:
            return False
        return re.fullmatch(source.run_continues, table.name(column), re.IGNORECASE) is not None

    run = takewhile(is_in_run, range(keys.index(first_key), len(keys)))
    return list(run)
