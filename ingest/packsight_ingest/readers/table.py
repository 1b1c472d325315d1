"""Read the rows below a sheet's header as batches of numbers, without the rows that are only layout."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from packsight_ingest.readers.cell_units import without_units
from packsight_ingest.readers.number_columns import NonNumericValues, to_number_lists, to_numbers
from packsight_ingest.readers.numbers import MISSING_WORDS, NumberParser, infer_decimal_mark
from packsight_ingest.readers.sheet import (
    DecimalMark,
    Fault,
    FieldBatch,
    Header,
    Sheet,
    name_key,
    starts_with_digit,
)
from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.protocol.errors import InputError

_UNIT_BRACKETS = " []()"
_UNIT_THAT_LOOKS_LIKE_A_NUMBER = re.compile(r"1|0-1|1e-6|(0\.0*1|10+) ?[^\d\s.,:/-]+")
"""The units of a fraction and of microstrain, and steps such as `0.1V`."""


@dataclass(frozen=True)
class RowBatch:
    """Some rows of a table. Its dictionaries are keyed by the column's position, counted from 0."""

    row_numbers: Ints
    """Where each row is in the file, counted from 1."""
    numbers: dict[int, Floats]
    """NaN where a value is missing or is no number. A list column is two-dimensional."""
    raw: dict[int, pl.Series]
    """The columns that were asked for as the file holds them."""
    non_numeric: dict[int, NonNumericValues]
    units: dict[int, str]
    """The unit of each column whose values carry one, as in `52.3 V`."""
    malformed_rows: Sequence[Fault]
    """The rows that were left out of the batch."""
    fraction_read: float
    """How much of the file has been read so far, from 0 to 1."""


class Table:
    """A sheet whose header has been found. A row of units below the header is noted, and is not data."""

    def __init__(self, sheet: Sheet, header: Header, decimal_mark: DecimalMark | None) -> None:
        self.sheet = sheet
        self.path = sheet.path
        self.header = header
        self._stated_decimal_mark = decimal_mark
        self._rows_above_header = _data_rows_above(header, sheet)
        self.title_rows = sheet.title_rows or sheet.head[: max(header.data_start - 1, 0)]
        self._units = sheet.units
        units_index = _find_units_row(header, sheet)
        if units_index is not None:
            self._units = [field.strip(_UNIT_BRACKETS) for field in sheet.head[units_index]]
            self.header = replace(header, data_start=units_index + 1)

    def name(self, column: int) -> str:
        """Return what messages call a column."""
        return self.header.names[column].strip() or f"number {column + 1}"

    def where(self, row_number: int) -> str:
        """Return what messages call a row, such as `tests.csv, line 3`."""
        return f"{self.path}, {self.sheet.row_word} {row_number}"

    def unit(self, column: int) -> str:
        """Return a column's entry in the row of units, or "" if it has none."""
        return self._units[column] if column < len(self._units) else ""

    def find(self, name: str) -> int | None:
        """Return the position of the column with this name, whatever its case and punctuation.

        Raises:
            InputError: Several columns have the name.
        """
        wanted_key = name_key(name)
        columns = [column for column, key in enumerate(self.header.keys) if key == wanted_key]
        if len(columns) > 1:
            raise InputError(
                f"{self.path}: columns {columns[0] + 1} and {columns[1] + 1} are both named {name!r}. "
                "Remove or rename one."
            )
        return columns[0] if columns else None

    def batches(
        self,
        *,
        number_columns: Sequence[int] = (),
        list_columns: Sequence[int] = (),
        raw_columns: Sequence[int] = (),
        float32_columns: Collection[int] = (),
    ) -> Iterator[RowBatch]:
        """Read the file from its start, and yield the chosen columns in batches.

        Args:
            number_columns: The columns with one number a row.
            list_columns: The columns with a list of numbers in each row.
            raw_columns: The columns to give as the file holds them, such as times and names.
            float32_columns: Those of `number_columns` for which single precision is enough.
        """
        sample = self._sample_values(number_columns)
        file_mark = infer_decimal_mark(without_units(pl.Series(sample, dtype=pl.String)))
        parser = NumberParser(self.path, self._stated_decimal_mark, file_mark)

        header = replace(self.header, float32_columns=float32_columns)
        if self._stated_decimal_mark == "comma" or any("," in value for value in sample):
            # With decimal commas a point groups thousands, so the sheet must not parse numbers itself.
            field_batches = self.sheet.read_fields(header, [], [*number_columns, *list_columns, *raw_columns])
        else:
            field_batches = self.sheet.read_fields(header, number_columns, [*list_columns, *raw_columns])

        for index, fields in enumerate(field_batches):
            if index == 0:
                fields = replace(fields, malformed_rows=[*self._rows_above_header, *fields.malformed_rows])
            fields = self._drop_layout_rows(fields)
            yield self._parse_numbers(fields, parser, number_columns, list_columns, raw_columns)

    def _sample_values(self, columns: Sequence[int]) -> list[str]:
        """Collect these columns' fields from the first rows of data."""
        rows = self.sheet.head[self.header.data_start :]
        return [row[column].strip() for row in rows for column in columns if column < len(row)]

    def _parse_numbers(
        self,
        fields: FieldBatch,
        parser: NumberParser,
        number_columns: Sequence[int],
        list_columns: Sequence[int],
        raw_columns: Sequence[int],
    ) -> RowBatch:
        # Without nulls, a column of floats becomes a NumPy array with no copy.
        frame = fields.frame.with_columns(
            pl.col(str(column)).fill_null(np.nan)
            for column in dict.fromkeys(number_columns)
            if column not in raw_columns and fields.frame[str(column)].dtype.is_float()
        )
        numbers = {}
        non_numeric = {}
        for column in (*number_columns, *list_columns):
            convert = to_number_lists if column in list_columns else to_numbers
            converted = convert(frame[str(column)], self.name(column), parser, self.path)
            numbers[column] = converted.values
            if converted.non_numeric:
                non_numeric[column] = converted.non_numeric
        return RowBatch(
            row_numbers=fields.row_numbers,
            numbers=numbers,
            raw={column: frame[str(column)] for column in raw_columns},
            non_numeric=non_numeric,
            units={
                column: parser.units[self.name(column)]
                for column in numbers
                if self.name(column) in parser.units
            },
            malformed_rows=fields.malformed_rows,
            fraction_read=fields.fraction_read,
        )

    def _drop_layout_rows(self, fields: FieldBatch) -> FieldBatch:
        """Drop empty rows, and repeats of the header and of its units."""
        frame = fields.frame
        if any(column.dtype.is_numeric() and not column.has_nulls() for column in frame):
            return fields

        keep = _has_any_number(frame)
        rows_without_numbers = np.flatnonzero(~keep)
        columns = [int(name) for name in frame.columns]
        header_keys = [self.header.keys[column] for column in columns]
        unit_keys = [name_key(self.unit(column)) for column in columns]
        for index, row in zip(rows_without_numbers, frame[rows_without_numbers].iter_rows(), strict=True):
            keys = [name_key(field or "") for field in row]
            is_layout = not any(keys) or keys in (header_keys, unit_keys)
            if not is_layout:
                self._check_not_another_header(keys, int(fields.row_numbers[index]))
                # Such a row stays, so that its fields are reported as unreadable.
                keep[index] = True
        return replace(fields, frame=frame.filter(keep), row_numbers=fields.row_numbers[keep])

    def _check_not_another_header(self, keys: Sequence[str], row_number: int) -> None:
        """Refuse a row with the header's names in other places, below which the columns would be misread."""
        column_names = {key for key in keys if key} & set(self.header.keys)
        if len(column_names) > 1:
            raise InputError(
                f"{self.path}: {self.sheet.row_word} {row_number} is a second header with "
                "other columns. Split the file there, and import both parts."
            )


def _has_any_number(frame: pl.DataFrame) -> Mask:
    """Mark the rows that have a typed value, or text that begins as a number does."""
    has_number = np.zeros(len(frame), bool)
    for column in frame:
        is_number = (
            column.str.contains(r"^\W*\d").fill_null(False)
            if column.dtype == pl.String
            else column.is_not_null()
        )
        has_number |= is_number.to_numpy()
        if has_number.all():
            break
    return has_number


def _data_rows_above(header: Header, sheet: Sheet) -> list[Fault]:
    """Report the rows above the header that look like data, so that they are not lost silently."""
    header_index = max(header.data_start - 1, 0)
    return [
        Fault(row_number, "data above the header")
        for row_number, fields in enumerate(sheet.head[:header_index], 1)
        if len(fields) == len(header.names) and sum(map(starts_with_digit, fields)) > len(fields) / 2
    ]


def _find_units_row(header: Header, sheet: Sheet) -> int | None:
    """Return the index in the sheet's head of the first filled row below the header, if it holds units."""
    for index, fields in enumerate(sheet.head[header.data_start :], header.data_start):
        if any(field.strip() for field in fields):
            keys = [fields[column] for column in header.key_columns if column < len(fields)]
            has_key = any(key.strip(_UNIT_BRACKETS).lower() not in MISSING_WORDS for key in keys)
            return index if _is_units_row(fields) and not has_key else None
    return None


def _is_units_row(fields: Sequence[str]) -> bool:
    """Tell whether a row has several entries, none of which is a number."""
    entries = [field.strip(_UNIT_BRACKETS) for field in fields if field.strip().lower() not in MISSING_WORDS]
    numbers = [entry for entry in entries if starts_with_digit(entry)]
    return len(entries) > 1 and all(map(_UNIT_THAT_LOOKS_LIKE_A_NUMBER.fullmatch, numbers))
