"""Recognise a file's format by its content, and find each signal's columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from packsight_ingest.formats.mapping import REQUIRED_SIGNALS, Format, Source
from packsight_ingest.readers import Header, NotTelemetry, Sheet, Table, TableOptions, find_table, name_key
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import MAX_SERIES

_MAX_CELL_NUMBER = 2 * MAX_SERIES
# What pandas and polars call a column that had no name.
_UNNAMED = r"|unnamed_\d+|duplicated_\d+|column_?\d+"


@dataclass(frozen=True)
class SignalColumns:
    """Where a signal is in one table. A cell whose number the header skips has None."""

    source: Source
    columns: Sequence[int | None]
    is_list: bool
    validity: int | None

    @property
    def present(self) -> list[int]:
        return [column for column in self.columns if column is not None]


@dataclass(frozen=True)
class ColumnLayout:
    """A table, and the positions of what a format reads from it."""

    table: Table
    format: Format
    time: int
    spelling: str
    date: int | None
    vehicle: int | None
    signals: Mapping[str, SignalColumns]

    def unread(self) -> list[str]:
        read = {self.time, self.date, self.vehicle}
        read.update(column for found in self.signals.values() for column in (*found.columns, found.validity))
        return [name for column, name in enumerate(self.table.header.names) if column not in read and name]


def recognise(sheets: Sequence[Sheet], formats: Sequence[Format], options: TableOptions) -> ColumnLayout:
    """The layout under the first of `formats` whose time, current and voltage columns the file has."""
    needs = [_needs(format) for format in formats]

    def match(row: Header) -> tuple[Header, Format] | None:
        for format, needed in zip(formats, needs, strict=True):
            if not _lacking(needed, row):
                return Header(row.names, row.data_from, format.spare_fields), format
        for format in formats:
            if names := _assumed_names(format, row.names):
                return Header(names, 0, format.spare_fields), format
        return None

    if found := find_table(sheets, match, options):
        return _lay_out(*found)

    rows = [Header(row, 0) for sheet in sheets for row in sheet.head if any(row)] or [Header((), 0)]
    row, format, lacking = min(
        (
            (row, format, _lacking(needed, row))
            for row in rows
            for format, needed in zip(formats, needs, strict=True)
        ),
        key=lambda miss: len(miss[2]),
    )
    shown = ", ".join(repr(name[:30]) for name in row.names[:12]) + ", ..." * (len(row.names) > 12)
    raise NotTelemetry(
        sheets[0].path,
        f"not recognised: for the {format.name} format it lacks the column{'s' * (len(lacking) > 1)} "
        + ", ".join(lacking),
        f"Its header seems to be {shown or 'empty'}. Rename the columns, or describe them in a TOML mapping "
        "and give --format MAP.toml. `packsight draft FILE` drafts one, "
        "and docs/reference/formats.md explains it.",
    )


def _needs(format: Format) -> dict[str, set[str]]:
    """Each column that a file must have, as it is shown to users and as the keys it may go by."""
    choices = [format.time.column + format.time.elapsed_column]
    choices += [format.signals[signal].column for signal in REQUIRED_SIGNALS]
    return {" or ".join(names): set(map(name_key, names)) for names in choices}


def _lacking(needs: Mapping[str, set[str]], row: Header) -> list[str]:
    return [shown for shown, keys in needs.items() if keys.isdisjoint(row.keys)]


def _assumed_names(format: Format, row: Sequence[str]) -> list[str] | None:
    """The header that the format gives a file with this row and none of its own."""
    known = format.headerless
    if known is None or abs(len(row) - len(known.columns)) > format.spare_fields:
        return None
    names = [*known.columns, *[""] * len(row)][: len(row)]
    values = dict(zip(names, row, strict=True))
    fits = all(
        re.fullmatch(pattern, values.get(name, "").strip()) for name, pattern in known.looks_like.items()
    )
    return names if fits and not _lacking(_needs(format), Header(names, 0)) else None


def _lay_out(table: Table, format: Format) -> ColumnLayout:
    def first(names: Sequence[str]) -> int | None:
        return next((column for name in names if (column := table.find(name)) is not None), None)

    signals = {}
    for signal, source in format.signals.items():
        columns = _numbered(table, source) or _run(table, source)
        whole = None if columns else first(source.column + source.list_column)
        if columns or whole is not None:
            is_list = not columns and bool(source.list_column)
            signals[signal] = SignalColumns(
                source, columns or [whole], is_list, first(source.validity_column)
            )
    time, spelling = first(format.time.column), format.time.spelling
    if time is None:
        time, spelling = first(format.time.elapsed_column), "elapsed_s"
    assert time is not None
    date, vehicle = first(format.time.date_column), first(format.vehicle_column)
    return ColumnLayout(table, format, time, spelling, date, vehicle, signals)


def _numbered(table: Table, source: Source) -> list[int | None]:
    if source.numbered is None:
        return []
    before, after = (re.escape(name_key(part)) for part in source.numbered.split("{n}"))
    pattern = re.compile(rf"{before}_?([0-9]{{1,9}})_?{after}")
    found: dict[int, int] = {}
    for column, key in enumerate(table.header.keys):
        if match := pattern.fullmatch(key):
            place = int(match[1]) - source.first_number
            if not 0 <= place < _MAX_CELL_NUMBER or place in found:
                raise InputError(
                    f"{table.path}: column {table.name(column)!r} must have a number of its own, from "
                    f"{source.first_number} to {_MAX_CELL_NUMBER}. Renumber the columns, or set first_number "
                    "in a mapping (docs/reference/formats.md)."
                )
            found[place] = column
    return [found.get(place) for place in range(max(found, default=-1) + 1)]


def _run(table: Table, source: Source) -> list[int | None]:
    """A named column, and those after it that are unnamed or repeat its name."""
    keys, name = table.header.keys, name_key(source.run_from or "")
    if not name or name not in keys:
        return []
    goes_on = re.compile(rf"{_UNNAMED}|{re.escape(name)}(_duplicated)?(_\d+)?")
    first = end = keys.index(name)
    while end < len(keys) and (
        goes_on.fullmatch(keys[end])
        or (source.run_continues and re.fullmatch(source.run_continues, table.name(end), re.IGNORECASE))
    ):
        end += 1
    return list(range(first, end))
