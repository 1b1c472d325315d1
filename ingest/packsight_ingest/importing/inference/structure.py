"""Find the header of a file whose format is unknown, and tell a long table from a wide one."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from packsight_ingest.formats.mapping import MAX_HEADER_ROWS, MAX_SPARE_FIELDS
from packsight_ingest.importing.inference import vocabulary
from packsight_ingest.importing.inference.names import ColumnName, is_unit
from packsight_ingest.readers import Header, Sheet, Table, TableOptions, name_key
from packsight_ingest.readers.headers import HeaderStyle
from packsight_ingest.readers.long_table import long_as_wide

_VALUE = re.compile(
    r"\W{0,3}\d[\d.,:/ +eETZ_;|-]*\W?[^\d\s]{0,3}|(.{0,24}[^\d+-])?\d\d?:\d\d.{0,24}|\[[\d\s.,-]+\]?"
)
"""A number with or without a unit, a date, a time or a list, as opposed to a name."""

# These were chosen by judgement.
_MAX_FIELDS_JUDGED = 300
"""A row is judged by this many of its first fields."""
_MAX_ROWS_TO_DATA = 5
"""Data must begin within this many filled rows below a header."""
_MIN_UNIT_FRACTION = 0.4
"""A row of units has known units in this fraction of its filled fields."""
_MAX_SPARE_FRACTION = 0.1
"""Rows may differ from the header by this fraction of its fields. More suggests a wrong separator."""


class Structure(NamedTuple):
    """A table, and what a mapping must say to find it again."""

    table: Table
    mapping_keys: dict[str, Any]
    header_rows: Sequence[Sequence[str]]
    """The header as the file has it, with any row of units."""


def find_structure(
    sheets: Sequence[Sheet], options: TableOptions, stated_names: Collection[str]
) -> Structure | None:
    """Take the row that most looks like the header of telemetry. Return None if no row looks like a header.

    Args:
        sheets: The result of `open_sheets`.
        options: What the user stated about the file.
        stated_names: The headers that the user named with `--column`.
    """
    stated_keys = {name_key(name) for name in stated_names if name}
    candidates = [(sheet, index) for sheet in sheets for index in _possible_headers(sheet)]
    if not candidates:
        return None
    sheet, index = max(candidates, key=lambda place: _header_score(place[0].head[place[1]], stated_keys))

    first, stop = _header_extent(sheet, index)
    names = HeaderStyle(stop - first).header_at(sheet, first).names
    style = HeaderStyle(stop - first, numbers_repeats=_has_repeats(names))
    header = style.header_at(sheet, first)
    header = replace(header, spare_fields=_spare_fields(sheet, header))
    table = Table(sheet, header, options.decimal)
    mapping_keys = {
        "header_rows": style.row_count,
        "number_repeated_names": style.numbers_repeats,
        "spare_fields": header.spare_fields,
    }
    structure = Structure(table, mapping_keys, sheet.head[first : table.header.data_start])
    return _as_long_table(structure, options, stated_keys) or structure


def is_value(field: str) -> bool:
    return _VALUE.fullmatch(field.strip()[:_MAX_FIELDS_JUDGED]) is not None


def _filled(row: Sequence[str]) -> list[str]:
    return [field for field in row[:_MAX_FIELDS_JUDGED] if field.strip()]


def _is_text_row(row: Sequence[str]) -> bool:
    return len(_filled(row)) > 1 and not any(map(is_value, _filled(row)))


def _is_units_row(row: Sequence[str]) -> bool:
    return sum(map(is_unit, _filled(row))) >= _MIN_UNIT_FRACTION * len(_filled(row))


def _possible_headers(sheet: Sheet) -> Iterator[int]:
    """Yield the index of each row that has several names, and rows of values soon below it."""
    if len(sheet.head) == 1:
        if _filled(sheet.head[0]) and not all(map(is_value, _filled(sheet.head[0]))):
            yield 0
        return
    for index, row in enumerate(sheet.head):
        names = [field for field in _filled(row) if not is_value(field)]
        # Cells may be headed by bare numbers, but no header has a time or a fraction in it.
        if len(names) < 2 or any(
            is_value(field) and re.search(r"\d[:.,]\d", field) and not is_unit(field)
            for field in _filled(row)
        ):
            continue
        above = sheet.head[index - 1] if index else ()
        if _is_units_row(row) and len(above) == len(row) and _is_text_row(above):
            continue
        rows_below = islice(filter(_filled, sheet.head[index + 1 :]), _MAX_ROWS_TO_DATA)
        if any(len(below) > 1 and any(map(is_value, _filled(below))) for below in rows_below):
            yield index


def _header_score(row: Sequence[str], stated_keys: Collection[str]) -> tuple[int, int, int]:
    """Count the user's names in a row, the different kinds of column that it names, and its names."""
    names = [ColumnName(field) for field in _filled(row) if not is_value(field)]
    kinds: set[object] = {name.quantity for name in names if name.quantity}
    for pattern in (vocabulary.TIME, vocabulary.LONG_NAME, vocabulary.LONG_VALUE):
        if any(name.says(pattern) for name in names):
            kinds.add(pattern)
    return sum(name_key(name.text) in stated_keys for name in names), len(kinds), len(names)


def _header_extent(sheet: Sheet, index: int) -> tuple[int, int]:
    """Return the first row of the names, and the row after them, given the row that says most."""
    head = sheet.head
    row = head[index]
    first = index
    # Where names repeat or are absent, the row above may say which device each belongs to, unless it
    # is a comment.
    above = head[index - 1] if index else ()
    if len(above) == len(row) and _is_text_row(above) and not above[0].startswith("#"):
        fills_gap = any(upper.strip() and not lower.strip() for upper, lower in zip(above, row, strict=True))
        if fills_gap or _has_repeats(row):
            first -= 1
    stop = index + 1
    last_stop = min(first + MAX_HEADER_ROWS, len(head))
    while stop < last_stop and _is_text_row(head[stop]) and not _is_units_row(head[stop]):
        stop += 1
    return first, stop


def _has_repeats(names: Sequence[str]) -> bool:
    keys = [key for key in map(name_key, names) if key]
    return len(set(keys)) < len(keys)


def _spare_fields(sheet: Sheet, header: Header) -> int:
    """Allow for a logger that writes a few more or fewer fields than its header names."""
    rows = [row for row in sheet.head[header.data_start :] if _filled(row)]
    if not rows:
        return 0
    usual_fields = Counter(map(len, rows)).most_common(1)[0][0]
    difference = abs(usual_fields - len(header.names))
    return difference if difference <= min(_MAX_SPARE_FRACTION * len(header.names), MAX_SPARE_FIELDS) else 0


def _as_long_table(
    structure: Structure, options: TableOptions, stated_keys: Collection[str]
) -> Structure | None:
    """Read a table by its columns of names and values, if it has them and no column of current."""
    table = structure.table
    names = [ColumnName(name) for name in table.header.names]

    def columns_named(pattern: re.Pattern[str]) -> list[int]:
        return [column for column, name in enumerate(names) if name.says(pattern)]

    value_columns = columns_named(vocabulary.LONG_VALUE)
    if not value_columns or any(map(_may_be_current, names)):
        return None
    # In a table with both, `state` is something else than the value.
    value_column = min(value_columns, key=lambda column: names[column].words == "state")
    unit_column = next(iter(columns_named(vocabulary.LONG_UNIT)), None)

    long_structure = None
    for name_column in columns_named(vocabulary.LONG_NAME):
        wide = long_as_wide(table, name_column, value_column, unit_column, options.decimal)
        keys = {"name_column": table.name(name_column), "value_column": table.name(value_column)}
        if unit_column is not None:
            keys["unit_column"] = table.name(unit_column)
        long_structure = Structure(wide, structure.mapping_keys | {"long": keys}, structure.header_rows)
        has_current = any(_may_be_current(ColumnName(name)) for name in wide.header.names)
        if has_current or not set(wide.header.keys).isdisjoint(stated_keys):
            break
    return long_structure


def _may_be_current(name: ColumnName) -> bool:
    return name.quantity == "current" and name.objection is None
