"""A sheet with its header found: batches of numbers, without the rows that are only layout."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from packsight_ingest.readers.numbers import MISSING_WORDS, NumberReader, decimal_mark, tidy
from packsight_ingest.readers.sheet import DecimalMark, Fault, Fields, Header, Sheet, check_width, name_key
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.protocol.errors import InputError


@dataclass(frozen=True)
class Junk:
    """The values in one column of a batch that are neither numbers nor missing."""

    at: Ints
    text: Sequence[str]

    def faults(self, rows: Ints, name: str) -> list[Fault]:
        return [
            Fault(int(row), f"{text[:40]!r} in column {name!r} is not a number")
            for row, text in zip(rows[self.at], self.text, strict=True)
        ]


@dataclass(frozen=True)
class RowBatch:
    """Some rows, by column position. Missing numbers and junk are NaN, and a list has a column per item."""

    rows: Ints
    numbers: dict[int, Floats]
    others: dict[int, pl.Series]
    junk: dict[int, Junk]
    torn: Sequence[Fault]
    share_read: float


class Table:
    def __init__(self, sheet: Sheet, header: Header, decimal: DecimalMark | None) -> None:
        self.sheet, self.path, self._decimal = sheet, sheet.path, decimal
        self.units: Sequence[str] = ()
        """The row of units below the header, if there is one."""
        above = sheet.head[: max(header.data_from - 1, 0)]
        self._stray = [
            Fault(row, "data above the header")
            for row, fields in enumerate(above, 1)
            if len(fields) == len(header.names) and 2 * sum(map(_is_numeric, fields)) > len(fields)
        ]
        for index, fields in enumerate(sheet.head[header.data_from :], header.data_from):
            if any(field.strip() for field in fields):
                if _is_units_row(fields):
                    self.units = [field.strip(" []()") for field in fields]
                    header = Header(header.names, index + 1, header.spare_fields)
                break
        self.header = header

    def name(self, column: int) -> str:
        return self.header.names[column].strip() or f"number {column + 1}"

    def unit(self, column: int) -> str:
        return self.units[column] if column < len(self.units) else ""

    def find(self, name: str) -> int | None:
        """The position of the one column with this name."""
        wanted = name_key(name)
        found = [column for column, key in enumerate(self.header.keys) if key == wanted]
        if len(found) > 1:
            raise InputError(
                f"{self.path}: columns {found[0] + 1} and {found[1] + 1} are both named {name!r}. "
                "Remove or rename one."
            )
        return found[0] if found else None

    def batches(
        self,
        numbers: Sequence[int],
        lists: Sequence[int] = (),
        others: Sequence[int] = (),
        single: Collection[int] = (),
    ) -> Iterator[RowBatch]:
        """Read these columns: `numbers` and `lists` of numbers as floats, `others` as they are stored.

        Single precision is enough for those in `single`.
        """
        sample = [
            row[column].strip()
            for row in self.sheet.head[self.header.data_from :]
            for column in numbers
            if column < len(row)
        ]
        reader = NumberReader(self.path, self._decimal, decimal_mark([pl.Series(sample, dtype=pl.String)]))
        # With decimal commas a point groups thousands, so the sheet must not parse such numbers itself.
        as_text = self._decimal == "comma" or any("," in value for value in sample)
        typed, untyped = ([], [*numbers, *lists, *others]) if as_text else (numbers, [*lists, *others])
        stray = self._stray
        for fields in self.sheet.fields(replace(self.header, single=single), typed, untyped):
            frame, rows = self._without_layout(fields)
            # Without nulls, a column becomes an array with no copy.
            frame = frame.with_columns(
                pl.col(str(column)).fill_null(np.nan)
                for column in dict.fromkeys(numbers)
                if column not in others and frame[str(column)].dtype.is_float()
            )
            batch = RowBatch(rows, {}, {}, {}, [*stray, *fields.torn], fields.share_read)
            stray = []
            for column in (*numbers, *lists):
                read = self._lists if column in lists else self._numbers
                batch.numbers[column], junk = read(frame[str(column)], self.name(column), reader)
                if junk:
                    batch.junk[column] = junk
            batch.others.update({column: frame[str(column)] for column in others})
            yield batch

    def _without_layout(self, fields: Fields) -> tuple[pl.DataFrame, Ints]:
        """Drop empty rows, and repeats of the header and of its units."""
        frame = fields.frame
        if any(column.dtype.is_numeric() and not column.has_nulls() for column in frame):
            return frame, fields.rows
        numeric = [
            column.str.contains(r"^\W*\d").fill_null(False)
            if column.dtype == pl.String
            else column.is_not_null()
            for column in frame
        ]
        keep = pl.DataFrame(numeric).select(pl.any_horizontal(pl.all())).to_series().to_numpy().copy()
        wordy = np.flatnonzero(~keep)
        positions = [int(name) for name in frame.columns]
        names = [self.header.keys[column] for column in positions]
        units = [name_key(self.unit(column)) for column in positions]
        for index, row in zip(wordy, frame[wordy].iter_rows(), strict=True):
            keys = [name_key(value or "") for value in row]
            if any(keys) and keys not in (names, units):
                if len(set(filter(None, keys)) & set(self.header.keys)) > 1:
                    raise InputError(
                        f"{self.path}: {self.sheet.row_word} {fields.rows[index]} is a second header with "
                        "other columns. Split the file there, and import both parts."
                    )
                keep[index] = True
        return frame.filter(keep), fields.rows[keep]

    def _numbers(self, column: pl.Series, name: str, reader: NumberReader) -> tuple[Floats, Junk | None]:
        if column.dtype in (pl.Float32, pl.Float64):
            return column.to_numpy(), None
        if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
            return column.cast(pl.Float64).to_numpy(), None
        if column.dtype == pl.Duration:
            return column.dt.total_microseconds().to_numpy() / 1e6, None
        if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
            raise InputError(f"{self.path}: column {name!r} holds {column.dtype}. Save it as numbers.")
        text = tidy(column.cast(pl.String))
        values = reader.parse(text, name)
        bad = values.is_null() & text.is_not_null()
        junk = Junk(bad.arg_true().to_numpy(), text.filter(bad).to_list()) if bad.any() else None
        return values.to_numpy(), junk

    def _lists(self, column: pl.Series, name: str, reader: NumberReader) -> tuple[Floats, Junk | None]:
        if column.dtype == pl.Array:
            column = column.arr.to_list()
        if column.dtype == pl.Struct or column.dtype == pl.Binary:
            raise InputError(f"{self.path}: column {name!r} holds {column.dtype}. Save it as lists.")
        if column.dtype != pl.List:
            text = tidy(column.cast(pl.String).str.strip_chars(" []{}()"))
            separator = next((mark for mark in ";|_," if text.str.contains(mark, literal=True).any()), None)
            column = text.str.split(separator) if separator else text.str.extract_all(r"\S+")
        lengths = column.list.len().fill_null(0).to_numpy().astype(np.int64)
        width = int(lengths.max(initial=0))
        check_width(self.path, width)
        items = column.filter(lengths > 0).explode(empty_as_null=False)
        if items.dtype == pl.String:
            # Most lists are plain, and tidying every item would take longer than all the rest.
            plain = items.str.strip_chars_start(" ").cast(pl.Float64, strict=False)
            items = items if plain.has_nulls() else plain
        values, junk = self._numbers(items, name, reader)
        grid = np.full((len(column), width), np.nan, values.dtype)
        grid[np.arange(width) < lengths[:, None]] = values
        return grid, junk and Junk(np.searchsorted(np.cumsum(lengths), junk.at, "right"), junk.text)


def _is_numeric(field: str) -> bool:
    return re.match(r"\W*\d", field) is not None


def _is_units_row(fields: Sequence[str]) -> bool:
    """Short words only, but for the 1 that is the unit of a fraction and the odd `1e-6`."""
    filled = [field.strip(" []()") for field in fields if field.strip().lower() not in MISSING_WORDS]
    return len(filled) > 1 and not any(
        _is_numeric(field) for field in filled if field not in ("1", "0-1", "1e-6")
    )
