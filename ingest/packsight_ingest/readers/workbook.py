"""Read the worksheets of an xlsx file as sheets."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import fastexcel
import numpy as np
import polars as pl

from packsight_ingest.readers.archives import is_workbook
from packsight_ingest.readers.limits import LIMITS, check_column_count, check_compression_ratio
from packsight_ingest.readers.sheet import FieldBatch, Header, NotTelemetry, Sheet, error_summary
from packsight_models.protocol.errors import InputError

_CELL_WITH_VALUE = r"""\sr=["'](?<column>[A-Z]{1,7})(?<row>[0-9]{1,10})["'][^>/]*>"""
"""The start tag of a cell in a worksheet's XML, such as `<c r="B7">`. An empty cell's tag ends in `/>`."""
_XML_CHUNK_BYTES = LIMITS.block_bytes // 4
_XML_OVERLAP_CHARACTERS = 200
"""How much of one chunk is searched again with the next, so that a tag across the boundary is seen."""
_DAMAGE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError)
_UNREADABLE_ERRORS = (OSError, RuntimeError, ValueError, fastexcel.FastExcelError)
"""An intact workbook may raise these too, if it uses something that the library does not know."""


def workbook_sheets(path: Path, unpacked: Path, sheet_name: str | None) -> list[Sheet]:
    """Load a workbook's worksheets.

    Args:
        path: The file as the user named it, for messages.
        unpacked: The same file, or a copy of it without gzip.
        sheet_name: The one worksheet to load, or None for all.
    """
    try:
        with zipfile.ZipFile(unpacked) as archive:
            _check_archive(path, archive)
        book = fastexcel.read_excel(unpacked.read_bytes())
        if sheet_name is None:
            return [Worksheet(path, book, name) for name in book.sheet_names]
        if sheet_name not in book.sheet_names:
            raise InputError(
                f"{path}: it has no sheet {sheet_name!r}. Give --sheet one of {book.sheet_names}."
            )
        return [Worksheet(path, book, sheet_name)]
    except _UNREADABLE_ERRORS as error:
        raise InputError(
            f"{path}: the workbook cannot be read ({error_summary(error)}). "
            "Open it in a spreadsheet program, and save it again as xlsx or CSV."
        ) from error
    except _DAMAGE_ERRORS as error:
        raise InputError(
            f"{path}: the workbook is damaged or cut short ({error_summary(error)}). Copy or save it again."
        ) from error


class Worksheet(Sheet):
    """One worksheet, held in memory as text, since a column may mix titles, units, numbers and dates."""

    def __init__(self, path: Path, book: fastexcel.ExcelReader, name: str) -> None:
        self.path = path
        self.name = name
        self._cells = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
        check_column_count(path, self._cells.width)
        self.head = [[cell or "" for cell in row] for row in self._cells.head(LIMITS.head_rows).rows()]

    def read_fields(
        self, header: Header, number_columns: Sequence[int], raw_columns: Sequence[int]
    ) -> Iterator[FieldBatch]:
        columns = dict.fromkeys([*number_columns, *raw_columns])
        selection = self._cells.select(pl.nth(column).alias(str(column)) for column in columns)
        batch_rows = LIMITS.batch_values // len(columns)
        for start in range(header.data_start, len(selection), batch_rows):
            frame = selection.slice(start, batch_rows)
            row_numbers = np.arange(len(frame)) + start + 1
            yield FieldBatch(frame, row_numbers, fraction_read=(start + len(frame)) / len(selection))


def _check_archive(path: Path, archive: zipfile.ZipFile) -> None:
    """Refuse a zip file that is no workbook, or that is too large to load."""
    members = archive.infolist()
    if "mimetype" in archive.namelist():
        raise NotTelemetry(path, "an OpenDocument file", "Save it as xlsx or CSV.")
    if "[Content_Types].xml" in archive.namelist() and not is_workbook(archive):
        raise NotTelemetry(path, "an Office document that is no workbook", "Save its table as xlsx or CSV.")
    if not is_workbook(archive):
        raise NotTelemetry(path, "a zip archive inside another archive", "Unpack the outer one.")
    unpacked_bytes = sum(member.file_size for member in members)
    if unpacked_bytes > LIMITS.workbook_bytes:
        raise InputError(
            f"{path}: the workbook unpacks to over {LIMITS.workbook_bytes >> 20:,} MiB. Save it as CSV."
        )
    check_compression_ratio(path, unpacked_bytes, sum(member.compress_size for member in members))
    # A sheet is loaded as a full grid, so one far cell in a tiny file could take all the memory.
    for member in members:
        last_row, last_column = _last_row_and_column(archive, member)
        if last_row * last_column > LIMITS.workbook_cells:
            raise InputError(
                f"{path}: a sheet reaches row {last_row:,} and column {last_column:,}, and the limit is "
                f"{LIMITS.workbook_cells:,} cells. Delete any stray cell, or save it as CSV."
            )


def _last_row_and_column(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[int, int]:
    """Scan a member's XML for its furthest values. Reading it also shows whether its stated size is true."""
    last_row = 0
    last_column = 0
    overlap = ""
    with archive.open(member) as content:
        while chunk := content.read(_XML_CHUNK_BYTES):
            xml = overlap + chunk.decode("latin-1")
            tags = pl.Series([xml]).str.extract_all(_CELL_WITH_VALUE).explode(empty_as_null=False)
            cells = tags.str.extract_groups(_CELL_WITH_VALUE).struct.unnest()
            last_row = max([last_row, *cells["row"].cast(pl.Int64).top_k(1)])
            last_column = max([last_column, *map(_column_number, cells["column"].unique())])
            overlap = xml[-_XML_OVERLAP_CHARACTERS:]
    return last_row, last_column


def _column_number(letters: str) -> int:
    """Convert a column's letters to its number: A is 1, and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number
