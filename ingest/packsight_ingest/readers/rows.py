"""Read a short table that people keep, such as a list of vehicles or of workshop tests, row by row."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from packsight_ingest.readers.columns import open_table, read_table
from packsight_ingest.readers.sheet import TableOptions
from packsight_models.protocol.timestamps import datetime_from_unix, unix_time_s

SUMMARY_ROW_LABELS = ("total", "totals", "sum", "mean", "average")
"""What a spreadsheet's last row may have in place of a name."""


class TableRow(NamedTuple):
    """One row of a table."""

    where: str
    """The row's place for a message, such as `tests.csv, line 3`."""
    values: dict[str, Any]
    """By column: a `str`, a `float`, or a `datetime` in UTC. An empty field has no entry."""


def read_rows(
    path: Path | str,
    required: Sequence[str],
    optional: Sequence[str] = (),
    options: TableOptions | None = None,
    *,
    texts: Sequence[str] = (),
    dates: Sequence[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
) -> list[TableRow]:
    """Read every row of the named columns, apart from a last row such as "Total".

    Args:
        path: A table of any kind that `open_sheets` reads.
        required: The columns that the file must have. Their fields may still be empty.
        optional: The columns that are read if the file has them.
        options: What the user stated about the file.
        texts: Those of the columns that hold text.
        dates: Those that hold dates, in any spelling that an import reads. All others hold numbers.
        aliases: For a column's name, the other names (as `name_key` gives them) that a file may use instead.

    Raises:
        InputError: A required column is missing, a row is malformed, or a value is no number or date.
    """
    options = options or TableOptions()
    keys = set(required) & set(texts)
    with open_table(Path(path), required, optional, options, aliases or {}, keys) as table:
        columns, row_numbers = read_table(table, [*required, *optional], options, texts, dates)
    rows = []
    for index, row_number in enumerate(row_numbers):
        values = {name: _plain_value(column[index]) for name, column in columns.items()}
        filled_values = {name: value for name, value in values.items() if value is not None}
        rows.append(TableRow(table.where(row_number), filled_values))
    if rows and _is_summary(rows[-1], texts):
        rows.pop()
    return rows


def _is_summary(row: TableRow, texts: Sequence[str]) -> bool:
    return any(row.values.get(name, "").lower() in SUMMARY_ROW_LABELS for name in texts[:1])


def _plain_value(value: Any) -> Any:
    """Convert an array's element to a Python value, or to None if its field was empty."""
    if isinstance(value, np.datetime64):
        return None if np.isnat(value) else datetime_from_unix(unix_time_s(value))
    if isinstance(value, str):
        return value or None
    return None if math.isnan(value) else float(value)
