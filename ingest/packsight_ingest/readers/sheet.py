"""The interface of every reader: a grid of fields, before anything is known of their meaning."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, TypeAlias, get_args

import polars as pl

from packsight_ingest.readers.times.zones import zone_or_utc
from packsight_models.numerics.arrays import Ints
from packsight_models.protocol.errors import InputError

DecimalMark: TypeAlias = Literal["point", "comma"]
DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]

MAX_QUOTED_CHARACTERS = 40
"""How much of a bad value an error message repeats."""


class NotTelemetry(InputError):
    """A file is not the kind of table that was looked for, as opposed to a damaged one.

    An import of a folder skips such a file, whereas any other InputError stops the import.
    """

    def __init__(self, path: Path, reason: str, fix: str = "") -> None:
        super().__init__(f"{path}: {reason}. {fix}".strip())
        self.reason = reason


@dataclass(frozen=True)
class TableOptions:
    """What a user can state about a file that does not say it itself. None leaves it to be inferred."""

    encoding: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None
    """The name of the worksheet to read from a workbook, or of the file to read from a zip archive."""
    timezone: str | None = None
    """The zone of times that state no offset."""
    date_order: DateOrder | None = None

    def __post_init__(self) -> None:
        check_choice(self.decimal, get_args(DecimalMark))
        check_choice(self.date_order, get_args(DateOrder))
        zone_or_utc(self.timezone)


@dataclass(frozen=True)
class Fault:
    """The reason why a row, or a value in it, cannot be read."""

    row: int
    """Counted from 1, as an editor shows it."""
    reason: str


@dataclass(frozen=True)
class Header:
    """The names of a sheet's columns, and how the rows below them are to be read."""

    names: Sequence[str]
    data_start: int
    """The index in `Sheet.head` of the first row after the header."""
    spare_fields: int = 0
    """How many more or fewer fields than the header a valid row may have."""
    float32_columns: Collection[int] = ()
    """The columns that may be read in single precision."""
    key_columns: Collection[int] = ()
    """The columns that name what each row is about. A row with an entry in one is never a row of units."""

    @cached_property
    def keys(self) -> list[str]:
        """The names in the form in which they are compared."""
        return [name_key(name) for name in self.names]


@dataclass(frozen=True)
class FieldBatch:
    """Some rows of a sheet, as the file holds them."""

    frame: pl.DataFrame
    """Its columns are named by their position in the sheet ("0", "1", ...), and may be of any type."""
    row_numbers: Ints
    """Where each row of the frame is in the file, counted from 1."""
    fraction_read: float
    """How much of the file has been read so far, from 0 to 1."""
    malformed_rows: Sequence[Fault] = ()
    """The rows that were left out of the frame."""


class Sheet(ABC):
    """One way to see a file as a grid. Each kind of file has a subclass, which `open_sheets` chooses."""

    path: Path
    head: Sequence[Sequence[str]]
    """The first rows as text. Where a file names its columns itself, this is one row with those names."""

    name = ""
    """The worksheet's name. Only a workbook has sheets with different names."""
    row_word = "row"
    """What messages call a row of this kind of file, such as "line"."""
    metadata: Mapping[str, str] = {}
    title_rows: Sequence[Sequence[str]] = ()
    """Rows at the top of the file that are not in `head`."""
    units: Sequence[str] = ()
    """Each column's unit, where the file states them other than in a row below the header."""

    @abstractmethod
    def read_fields(
        self, header: Header, number_columns: Sequence[int], raw_columns: Sequence[int]
    ) -> Iterator[FieldBatch]:
        """Yield the chosen columns of the rows below the header, in batches of bounded size.

        Args:
            header: One of the rows of `head`, as recognised by the caller.
            number_columns: The columns that hold numbers. A sheet may parse them, or leave them as text.
            raw_columns: The columns to give as the file holds them.
        """

    def notes(self) -> list[str]:
        """Return sentences for the user about what had to be guessed to read the file."""
        return []


def check_choice(value: str | None, choices: Sequence[str]) -> None:
    """Raise InputError if an option is given, and is none of its choices."""
    if value is not None and value not in choices:
        raise InputError(f"{value!r} is not one of {', '.join(choices)}.")


def name_key(name: str) -> str:
    """Strip a column's name of its case, spacing and punctuation: `Current (A)` becomes `current_a`."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "_".join(re.findall(r"[^\W_]+|%", folded))


def starts_with_digit(field: str) -> bool:
    """Tell whether a field looks like a number or a date, as opposed to a name or a unit."""
    return re.match(r"\W*\d", field) is not None


def is_nested_or_binary(column: pl.Series) -> bool:
    """Tell whether a column holds lists, structs or bytes, which cannot be read as text."""
    return column.dtype.is_nested() or column.dtype == pl.Binary


def error_summary(error: BaseException) -> str:
    """Shorten a library's error to a phrase that fits into one of our messages."""
    return str(error).strip().partition("\n")[0][:200].rstrip(".")
