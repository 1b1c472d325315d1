"""What every kind of file offers: a grid of fields, before anything is known of their meaning."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal, TypeAlias

import polars as pl

from packsight_models.numerics.arrays import Ints
from packsight_models.protocol.errors import InputError

DecimalMark: TypeAlias = Literal["point", "comma"]


@dataclass(frozen=True)
class Limits:
    """Bounds on input, and the sizes that keep memory bounded."""

    line_bytes: int = 1 << 20
    columns: int = 20_000
    workbook_bytes: int = 1 << 30  # unpacked; a sheet is read whole
    workbook_cells: int = 30_000_000  # from A1 to the last row and column, empty ones too
    packing_ratio: int = 500  # telemetry packs 5 to 50 times, and a bomb about 1,000 times
    footer_bytes: int = 32 << 20  # of Parquet, which is read whole
    head_rows: int = 200  # the header must be among these
    block_bytes: int = 16 << 20
    batch_values: int = 4_000_000


LIMITS = Limits()


class NotTelemetry(InputError):
    """A file is not the kind of table that was looked for, as opposed to a damaged one."""

    def __init__(self, path: Path, reason: str, fix: str = "") -> None:
        super().__init__(f"{path}: {reason}. {fix}".strip())
        self.reason = reason


@dataclass(frozen=True)
class TableOptions:
    """What a user can state about a file that does not say it itself."""

    encoding: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Fault:
    """Why a row, or a value in it, cannot be read. Rows count from 1, as an editor shows them."""

    row: int
    reason: str


@dataclass(frozen=True)
class Header:
    """The names of a sheet's columns, and the place in `Sheet.head` of the first row after them."""

    names: Sequence[str]
    data_from: int
    spare_fields: int = 0  # how many more or fewer fields a whole row may have
    single: Collection[int] = ()  # the columns that may be read in single precision

    @cached_property
    def keys(self) -> list[str]:
        return [name_key(name) for name in self.names]


@dataclass(frozen=True)
class Fields:
    """Some rows of a sheet. The frame's columns are named by their position, and may be of any type."""

    frame: pl.DataFrame
    rows: Ints
    share_read: float
    torn: Sequence[Fault] = field(default_factory=tuple)


class Sheet(ABC):
    """One way to see a file as a grid."""

    path: Path
    head: Sequence[Sequence[str]]
    """The first rows as text. Where a file names its columns itself, only those names."""

    name = ""
    row_word = "row"
    metadata: Mapping[str, str] = {}

    @abstractmethod
    def fields(self, header: Header, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Fields]:
        """The chosen columns below the header, in batches. Numbers may be left as text."""

    def notes(self) -> list[str]:
        """What had to be inferred to read the file."""
        return []


def name_key(name: str) -> str:
    """A column's name without its case, spacing and punctuation: `Current (A)` is `current_a`."""
    return "_".join(re.findall(r"[^\W_]+|%", unicodedata.normalize("NFKC", name).casefold()))


def check_width(path: Path, columns: int) -> None:
    if columns > LIMITS.columns:
        raise InputError(
            f"{path}: it has {columns:,} columns, and the limit is {LIMITS.columns:,}. "
            "Save it with one row for each instant."
        )


def check_packing(path: Path, unpacked_bytes: int, packed_bytes: int) -> None:
    if unpacked_bytes > max(LIMITS.block_bytes // 2, LIMITS.packing_ratio * packed_bytes):
        raise InputError(
            f"{path}: it unpacks to over {LIMITS.packing_ratio} times its size, which telemetry "
            "does not. If you trust the file, save it as plain CSV."
        )


def first_line(error: BaseException) -> str:
    """The gist of a library's error."""
    return str(error).strip().partition("\n")[0][:200].rstrip(".")
