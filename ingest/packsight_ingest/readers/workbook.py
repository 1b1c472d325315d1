"""The worksheets of an xlsx file as sheets."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import fastexcel
import numpy as np
import polars as pl

from packsight_ingest.readers.sheet import (
    LIMITS,
    Fields,
    Header,
    NotTelemetry,
    Sheet,
    check_packing,
    check_width,
    first_line,
)
from packsight_models.protocol.errors import InputError

_CELL = r"""\sr=["'](?<column>[A-Z]{1,7})(?<row>[0-9]{1,10})["'][^>/]*>"""


def workbook_sheets(path: Path, unpacked: Path, only: str | None) -> list[Sheet]:
    try:
        with zipfile.ZipFile(unpacked) as archive:
            _check_size(path, archive)
        book = fastexcel.read_excel(unpacked.read_bytes())
        if only is not None and only not in book.sheet_names:
            raise InputError(f"{path}: it has no sheet {only!r}. Give --sheet one of {book.sheet_names}.")
        return [Worksheet(path, book, name) for name in book.sheet_names if only in (None, name)]
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        RuntimeError,
        ValueError,
        fastexcel.FastExcelError,
    ) as error:
        raise InputError(
            f"{path}: the workbook is damaged or cut short ({first_line(error)}). Copy or save it again."
        ) from error


def _check_size(path: Path, archive: zipfile.ZipFile) -> None:
    """A sheet is read as a full grid, so one far cell in a tiny file could take all the memory."""
    members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise NotTelemetry(path, "a zip archive, not an xlsx workbook", "Unpack it, or save it as xlsx.")
    if (size := sum(member.file_size for member in members)) > LIMITS.workbook_bytes:
        raise InputError(
            f"{path}: the workbook unpacks to over {LIMITS.workbook_bytes >> 20:,} MiB. Save it as CSV."
        )
    check_packing(path, size, sum(member.compress_size for member in members))
    for member in members:
        rows, columns = _extent(archive, member)
        if rows * columns > LIMITS.workbook_cells:
            raise InputError(
                f"{path}: a sheet reaches row {rows:,} and column {columns:,}, and the limit is "
                f"{LIMITS.workbook_cells:,} cells. Delete any stray cell, or save it as CSV."
            )


def _extent(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[int, int]:
    """The last row and column with a value. Reading it also shows whether its stated size is true."""
    rows, letters, tail = 0, "", ""
    with archive.open(member) as content:
        while chunk := content.read(LIMITS.block_bytes // 4):
            text = tail + chunk.decode("latin-1")
            cells = pl.Series([text]).str.extract_all(_CELL).explode(empty_as_null=False)
            found = cells.str.extract_groups(_CELL).struct.unnest()
            rows = max([rows, *found["row"].cast(pl.Int64).top_k(1)])
            letters = max([letters, *found["column"].unique()], key=lambda name: (len(name), name))
            tail = text[-200:]
    return rows, sum((ord(letter) - 64) * 26**k for k, letter in enumerate(reversed(letters)))


class Worksheet(Sheet):
    def __init__(self, path: Path, book: fastexcel.ExcelReader, name: str) -> None:
        self.path, self.name = path, name
        # As text, because a column may mix titles, units, numbers and dates.
        self._cells = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
        check_width(path, self._cells.width)
        self.head = [[cell or "" for cell in row] for row in self._cells.head(LIMITS.head_rows).rows()]

    def fields(self, header: Header, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Fields]:
        columns = dict.fromkeys([*numbers, *others])
        chosen = self._cells.select(pl.nth(column).alias(str(column)) for column in columns)
        step = LIMITS.batch_values // len(columns)
        for first in range(header.data_from, len(chosen), step):
            frame = chosen.slice(first, step)
            yield Fields(frame, np.arange(len(frame)) + first + 1, (first + len(frame)) / len(chosen))
