"""Tell a file's kind from its content, and find the header in it."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from packsight_ingest.readers.decoded.change_streams import change_stream_sheet
from packsight_ingest.readers.decoded.gbt32960 import frames_sheet, has_frames
from packsight_ingest.readers.delimited import delimited_sheets
from packsight_ingest.readers.json_lines import JsonLinesSheet, is_json_lines
from packsight_ingest.readers.parquet import PARQUET_MAGIC, ParquetSheet
from packsight_ingest.readers.sheet import Header, NotTelemetry, Sheet, TableOptions
from packsight_ingest.readers.table import Table
from packsight_ingest.readers.text import TextFile
from packsight_ingest.readers.unpacking import first_bytes, unpacked_file
from packsight_ingest.readers.workbook import workbook_sheets
from packsight_models.protocol.errors import InputError

T = TypeVar("T")

_SAVE_AS_SUPPORTED_KIND = "Save it as CSV, Parquet, JSON Lines or xlsx."
_ZIP_MAGIC = b"PK\x03\x04"
_OLD_OFFICE_MAGIC = b"\xd0\xcf\x11\xe0"
_JSON_DOCUMENT_START = re.compile(r'\s*(\[\s*\{|\{\s*")')
_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19]")
_MAX_CONTROL_FRACTION = 0.02
"""With more control characters than this, a file is binary. Chosen by judgement; 8% of all bytes are such."""


@contextmanager
def open_sheets(path: Path, options: TableOptions) -> Iterator[list[Sheet]]:
    """Open a file as the grids that it may be: a workbook's sheets, or text split at each likely separator.

    Raises:
        NotTelemetry: The file is of no kind that holds a table.
        InputError: The file is unreadable, damaged or past a limit.
    """
    if path.exists() and not path.is_file():
        raise NotTelemetry(path, "not a regular file", "Name a file on disk.")
    magic = first_bytes(path, 4)
    if magic == _OLD_OFFICE_MAGIC:
        raise NotTelemetry(path, "an xls or password-protected workbook", _SAVE_AS_SUPPORTED_KIND)
    if magic == PARQUET_MAGIC:
        with unpacked_file(path) as unpacked:
            yield [ParquetSheet(path, unpacked)]
    elif magic == _ZIP_MAGIC:
        with unpacked_file(path) as unpacked:
            yield workbook_sheets(path, unpacked, options.sheet)
    else:
        yield _text_sheets(TextFile(path, options.encoding))


def find_table(
    sheets: Sequence[Sheet],
    match_header: Callable[[Header], tuple[Header, T] | None],
    options: TableOptions,
) -> tuple[Table, T] | None:
    """Find the table below the first row that `match_header` accepts.

    Args:
        sheets: The result of `open_sheets`.
        match_header: Is offered each of the first rows as a header. It returns None to decline, or else the
            header to read with, and a result of its own, such as the format that it recognised.
        options: What the user stated about the file.

    Returns:
        The table and the result of `match_header`, or None if it accepted no row.

    Raises:
        InputError: Several worksheets hold such a table.
    """
    tables_by_sheet_name: dict[str, tuple[Table, T]] = {}
    for sheet in sheets:
        # The sheets of a text file share one name, so the first separator that gives a header wins.
        if sheet.name in tables_by_sheet_name:
            continue
        for index, row in enumerate(sheet.head):
            match = match_header(Header(row, data_start=index + 1))
            if match:
                header, result = match
                tables_by_sheet_name[sheet.name] = (Table(sheet, header, options.decimal), result)
                break
    if len(tables_by_sheet_name) > 1:
        raise InputError(
            f"{sheets[0].path}: the sheets {list(tables_by_sheet_name)} all hold data, "
            "perhaps of different vehicles. Read one at a time with --sheet NAME."
        )
    return next(iter(tables_by_sheet_name.values()), None)


def _text_sheets(text: TextFile) -> list[Sheet]:
    """Choose the reader of a text file from its first lines."""
    lines = text.first_lines()
    sample = "".join(lines)
    if not sample.strip():
        raise NotTelemetry(text.path, "the file is empty", "Export it again.")
    if len(_CONTROL_CHARACTER.findall(sample)) > _MAX_CONTROL_FRACTION * len(sample):
        raise NotTelemetry(text.path, "binary data, not a table", _SAVE_AS_SUPPORTED_KIND)
    if is_json_lines(lines):
        return [change_stream_sheet(text, lines) or JsonLinesSheet(text)]
    if has_frames(lines):
        return [frames_sheet(text)]
    if _JSON_DOCUMENT_START.match(sample):
        raise NotTelemetry(text.path, "a JSON document, not one object a line", _SAVE_AS_SUPPORTED_KIND)
    return delimited_sheets(text, lines)
