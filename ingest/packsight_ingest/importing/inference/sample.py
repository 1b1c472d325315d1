"""Read the first values of each column that may matter, for inference to judge."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from packsight_ingest.importing.inference.names import ColumnName
from packsight_ingest.readers import Table, TableOptions, name_key
from packsight_ingest.readers.cell_units import without_units
from packsight_ingest.readers.number_columns import to_number_lists, to_numbers
from packsight_ingest.readers.numbers import NumberParser, clean_text, infer_decimal_mark
from packsight_models.numerics.arrays import Floats, Ints

_LIST = "|".join(
    (
        r"^\[.*\d.*\]$",
        r"\d[;|_]\s?-?\d",
        r"\d(,\s?-?[\d.]+){3}|\d( -?[\d.]+){3}",
        r"\d\.\d+[, ]\s?-?\d+\.\d",
        r"^(\d{4,}[, ]+)+\d{4,}$",
    )
)
"""Several numbers in one field, as opposed to one number with grouped digits."""

_NO_READING_CODES = (0, 511, 65534, 65535, 65.534, 65.535, 6553.4, 6553.5)
"""Zero, and fields with all their bits set, at the usual scales."""

# These were chosen by judgement.
_MAX_VALUES_PER_COLUMN = 20_000
_MAX_VALUES = 1_000_000
_MAX_READING = 1e15
_MAX_LISTS = 500
_MARK_SAMPLE_VALUES = 200
_MIN_NUMERIC_FRACTION = 0.5


@dataclass(frozen=True, eq=False)
class Column:
    """A column with its first values. Rows in which it is empty are passed over."""

    index: int
    name: ColumnName
    fields: pl.Series
    """The values as the file holds them."""
    row_numbers: Ints
    values: Floats
    """The fields as numbers, with NaN for each that is none. A column of lists has two dimensions."""

    @property
    def is_list(self) -> bool:
        return self.values.ndim > 1

    @staticmethod
    def holds_extreme(extreme: str | None) -> Callable[["Column"], bool]:
        """Return the test for a column of "min" or "max" values or, given None, of neither."""
        return lambda column: column.name.extreme == extreme

    def is_named(self, name: str | None) -> bool:
        return bool(name) and name_key(name or "") == name_key(self.name.text)

    @cached_property
    def numbers(self) -> Floats:
        """All finite values, in one dimension."""
        return self.values[np.isfinite(self.values)]

    @property
    def is_numeric(self) -> bool:
        return len(self.numbers) > 0 and len(self.numbers) >= _MIN_NUMERIC_FRACTION * len(self.values)

    @cached_property
    def typical(self) -> float:
        """The median size of the values that are neither zero nor a common code for "no reading"."""
        sizes = np.abs(self.numbers[~np.isin(self.numbers, _NO_READING_CODES)])
        return float(np.median(sizes)) if len(sizes) else 0.0

    @property
    def is_whole(self) -> bool:
        """Whether all values are whole numbers, as a device's raw counts are."""
        return bool((self.numbers == np.round(self.numbers)).all())

    def at_rows_of(self, other: "Column") -> Floats:
        """Interpolate this column's values to the rows in which another has its own."""
        is_finite = np.isfinite(self.values)
        return np.interp(other.row_numbers, self.row_numbers[is_finite], self.values[is_finite])


def sample_columns(
    table: Table, indices: Collection[int], time_indices: Collection[int], options: TableOptions
) -> list[Column]:
    """Read on until each column has enough values, or the file ends.

    Args:
        table: The table.
        indices: The columns to sample.
        time_indices: Those of them that may hold times, and so are not parsed as readings.
        options: What the user stated about the file.
    """
    fields, row_numbers = _first_fields(table, sorted(indices))
    texts = [
        series.head(_MARK_SAMPLE_VALUES)
        for index, series in fields.items()
        if series.dtype == pl.String and index not in time_indices
    ]
    file_mark = infer_decimal_mark(without_units(pl.concat(texts))) if texts else None
    parser = NumberParser(table.path, options.decimal, file_mark)

    columns = []
    for index, series in fields.items():
        label = table.name(index)
        values = (
            np.full(len(series), np.nan) if index in time_indices else _numbers(series, label, parser, table)
        )
        values = np.where(np.abs(values) < _MAX_READING, values, np.nan)
        name = ColumnName(table.header.names[index].strip(), parser.units.get(label) or table.unit(index))
        columns.append(Column(index, name, series, row_numbers[index][: len(values)], values))
    return columns


def _first_fields(table: Table, indices: list[int]) -> tuple[dict[int, pl.Series], dict[int, Ints]]:
    if not indices:
        return {}, {}
    wanted_count = min(_MAX_VALUES_PER_COLUMN, _MAX_VALUES // len(indices))
    counts = dict.fromkeys(indices, 0)
    fields = defaultdict(list)
    row_numbers = defaultdict(list)
    for batch in table.batches(raw_columns=indices):
        for index in indices:
            if counts[index] >= wanted_count:
                continue
            series = batch.raw[index]
            rows = series.is_not_null().arg_true()
            series = series.gather(rows)
            if series.dtype in (pl.String, pl.Categorical, pl.Enum):
                series = clean_text(series.cast(pl.String))
            kept = series.is_not_null().arg_true().head(wanted_count - counts[index])
            if len(kept):
                counts[index] += len(kept)
                fields[index].append(series.gather(kept))
                row_numbers[index].append(batch.row_numbers[rows.gather(kept).to_numpy()])
        if min(counts.values()) >= wanted_count:
            break
    filled = sorted(fields)
    return (
        {index: _concatenate(fields[index]) for index in filled},
        {index: np.concatenate(row_numbers[index]) for index in filled},
    )


def _concatenate(parts: list[pl.Series]) -> pl.Series:
    """Join a column's batches. In JSON Lines their types may differ, and then the first type is kept."""
    return pl.concat([part for part in parts if part.dtype == parts[0].dtype])


def _numbers(series: pl.Series, label: str, parser: NumberParser, table: Table) -> Floats:
    if _holds_lists(series):
        return to_number_lists(series.head(_MAX_LISTS), label, parser, table.path).values
    if series.dtype.is_numeric() or series.dtype == pl.String:
        return np.asarray(to_numbers(series, label, parser, table.path).values, np.float64)
    return np.full(len(series), np.nan)


def _holds_lists(series: pl.Series) -> bool:
    if isinstance(series.dtype, pl.List | pl.Array):
        return series.dtype.inner.is_numeric()
    first_fields = series.head(_MAX_LISTS)
    return series.dtype == pl.String and first_fields.str.contains(_LIST).sum() > len(first_fields) / 2
