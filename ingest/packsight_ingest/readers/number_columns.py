"""Convert one column of a sheet, whatever its type, to an array of numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from packsight_ingest.readers.limits import check_column_count
from packsight_ingest.readers.numbers import NumberParser, clean_text
from packsight_ingest.readers.sheet import MAX_QUOTED_CHARACTERS, Fault
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.protocol.errors import InputError

_AROUND_LIST = r"^\d:|(m?V|°C)$"
"""A subsystem's number before a list, as in `1:3.71_3.70`, or a unit after it, as in `3.71,3.70V`."""
_LIST_SEPARATORS = ";|_,"
"""In order of preference. The comma comes last, because beside another separator it is a decimal comma."""


@dataclass(frozen=True)
class NonNumericValues:
    """The values in one column of a batch that are neither numbers nor missing."""

    indices: Ints
    """The row of the batch that each value is in."""
    texts: Sequence[str]

    def faults(self, row_numbers: Ints, column_name: str) -> list[Fault]:
        """Describe each value, given the file's row number for each row of the batch."""
        return [
            Fault(int(row), f"{text[:MAX_QUOTED_CHARACTERS]!r} in column {column_name!r} is not a number")
            for row, text in zip(row_numbers[self.indices], self.texts, strict=True)
        ]


class NumberColumn(NamedTuple):
    """A column as floats, which are NaN where a value is missing or is no number."""

    values: Floats
    non_numeric: NonNumericValues | None = None


def to_numbers(column: pl.Series, name: str, parser: NumberParser, path: Path) -> NumberColumn:
    """Convert a column with one value a row. A duration becomes seconds.

    Raises:
        InputError: The column's type cannot hold numbers.
    """
    if column.dtype in (pl.Float32, pl.Float64):
        return NumberColumn(column.to_numpy())
    if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
        return NumberColumn(column.cast(pl.Float64).to_numpy())
    if column.dtype == pl.Duration:
        return NumberColumn(column.dt.total_microseconds().to_numpy() / 1e6)
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        raise InputError(f"{path}: column {name!r} holds {column.dtype}. Save it as numbers.")

    text = clean_text(column.cast(pl.String))
    values = parser.parse(text, name)
    is_non_numeric = values.is_null() & text.is_not_null()
    if not is_non_numeric.any():
        return NumberColumn(values.to_numpy())
    non_numeric = NonNumericValues(
        is_non_numeric.arg_true().to_numpy(), text.filter(is_non_numeric).to_list()
    )
    return NumberColumn(values.to_numpy(), non_numeric)


def to_number_lists(column: pl.Series, name: str, parser: NumberParser, path: Path) -> NumberColumn:
    """Convert a column with a list in each row to a two-dimensional array, padded with NaN.

    Raises:
        InputError: The column's type cannot hold lists, or a list is too long.
    """
    lists = _as_lists(column, name, path)
    lengths = lists.list.len().fill_null(0).to_numpy().astype(np.int64)
    width = int(lengths.max(initial=0))
    check_column_count(path, width)

    items = lists.filter(lengths > 0).explode(empty_as_null=False)
    if items.dtype == pl.String:
        # Most lists are plain, and cleaning every item would take longer than all the rest.
        plain_numbers = items.str.strip_chars_start(" ").cast(pl.Float64, strict=False)
        if not plain_numbers.has_nulls():
            items = plain_numbers
    values, non_numeric_items = to_numbers(items, name, parser, path)

    grid = np.full((len(lists), width), np.nan, values.dtype)
    grid[np.arange(width) < lengths[:, None]] = values
    if non_numeric_items is None:
        return NumberColumn(grid)
    row_of_item = np.searchsorted(np.cumsum(lengths), non_numeric_items.indices, "right")
    return NumberColumn(grid, NonNumericValues(row_of_item, non_numeric_items.texts))


def _as_lists(column: pl.Series, name: str, path: Path) -> pl.Series:
    """Give a column the List type, splitting text such as `[3712, 3700]` or `3712_3700`."""
    if column.dtype == pl.List:
        return column
    if column.dtype == pl.Array:
        return column.arr.to_list()
    if column.dtype == pl.Struct or column.dtype == pl.Binary:
        raise InputError(f"{path}: column {name!r} holds {column.dtype}. Save it as lists.")
    text = clean_text(column.cast(pl.String).str.replace_all(_AROUND_LIST, "").str.strip_chars(" []{}()"))
    for separator in _LIST_SEPARATORS:
        if text.str.contains(separator, literal=True).any():
            return text.str.split(separator)
    return text.str.extract_all(r"\S+")
