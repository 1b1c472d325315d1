"""The worksheets of an xlsx file as sheets."""

import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import fastexcel
import numpy as np
import polars as pl

from packsight_ingest.tables.sheet import LIMITS, Fields, Header, NotTelemetry, Sheet, check_width, first_line
from packsight_models.errors import InputError


def workbook_sheets(path: Path, unpacked: Path, only: str | None) -> list[Sheet]:
    try:
        with zipfile.ZipFile(unpacked) as archive:
            members = archive.infolist()
        if not any(member.filename.startswith("xl/") for member in members):
            raise NotTelemetry(path, "a zip archive, not an xlsx workbook", "Unpack it, or save it as xlsx.")
        if sum(member.file_size for member in members) > LIMITS.workbook_bytes:
            raise InputError(
                f"{path}: the workbook unpacks to over {LIMITS.workbook_bytes >> 20:,} MiB. Save it as CSV."
            )
        book = fastexcel.read_excel(unpacked.read_bytes())
        if only is not None and only not in book.sheet_names:
            raise InputError(f"{path}: it has no sheet {only!r}. Give --sheet one of {book.sheet_names}.")
        return [Worksheet(path, book, name) for name in book.sheet_names if only in (None, name)]
    except (zipfile.BadZipFile, NotImplementedError, fastexcel.FastExcelError) as error:
        raise InputError(
            f"{path}: the workbook is damaged or cut short ({first_line(error)}). Copy or save it again."
        ) from error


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
