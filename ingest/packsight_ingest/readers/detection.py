"""Tell a file's kind from its content, and find the header in it."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from packsight_ingest.readers.archives import ZIP_MAGIC, archive_members
from packsight_ingest.readers.decoded.can_frames import refuse_can_log
from packsight_ingest.readers.decoded.change_streams import change_stream_sheet
from packsight_ingest.readers.decoded.gbt32960 import frames_sheet, has_frames
from packsight_ingest.readers.delimited import delimited_sheets
from packsight_ingest.readers.headers import HeaderStyle
from packsight_ingest.readers.json_lines import JsonLinesSheet, is_json_lines
from packsight_ingest.readers.json_text import JsonDocument, log_of_records, starts_as_json
from packsight_ingest.readers.parquet import PARQUET_MAGIC, ParquetSheet
from packsight_ingest.readers.sheet import Header, NotTelemetry, Sheet, TableOptions
from packsight_ingest.readers.table import Table
from packsight_ingest.readers.text import TextFile
from packsight_ingest.readers.unpacking import first_bytes, unpacked_file
from packsight_ingest.readers.workbook import workbook_sheets
from packsight_models.protocol.errors import InputError

T = TypeVar("T")

_ONE_ROW = HeaderStyle()
_SAVE_AS_SUPPORTED_KIND = "Save it as CSV, Parquet, JSON Lines or xlsx."
_UNPACK_IT = "Unpack it, or pack it as zip or gzip."
_KIND_AND_FIX_BY_MAGIC = {
    b"\xd0\xcf\x11\xe0": ("an xls or password-protected workbook", _SAVE_AS_SUPPORTED_KIND),
    b"%PDF-": ("a PDF document", _SAVE_AS_SUPPORTED_KIND),
    b"SQLite format 3": ("an SQLite database", _SAVE_AS_SUPPORTED_KIND),
    b"PK\x05\x06": ("an empty zip archive", "Pack it again."),
    b"7z\xbc\xaf": ("a 7z archive", _UNPACK_IT),
    b"Rar!\x1a": ("a RAR archive", _UNPACK_IT),
    b"\xfd7zXZ": ("packed with xz", _UNPACK_IT),
    b"\x28\xb5\x2f\xfd": ("packed with Zstandard", _UNPACK_IT),
    b"BZh91AY": ("packed with bzip2", _UNPACK_IT),
}
"""Kinds of file that are not read, by their first bytes."""
_MAGIC_BYTES = 16
_SECOND_JSON_LINE = re.compile(r"\}\s*[\r\n]\s*\{")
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
    members = archive_members(path)
    if members is not None:
        path, options = _choose_member(path, members, options)
    magic = first_bytes(path, _MAGIC_BYTES)
    for known_magic, (kind, fix) in _KIND_AND_FIX_BY_MAGIC.items():
        if magic.startswith(known_magic):
            raise NotTelemetry(path, kind, fix)
    if magic.startswith(PARQUET_MAGIC):
        with unpacked_file(path) as unpacked:
            yield [ParquetSheet(path, unpacked)]
    elif magic.startswith(ZIP_MAGIC):
        with unpacked_file(path) as unpacked:
            yield workbook_sheets(path, unpacked, options.sheet)
    else:
        yield _text_sheets(TextFile(path, options.encoding))


def find_table(
    sheets: Sequence[Sheet],
    match_header: Callable[[Header], tuple[Header, T] | None],
    options: TableOptions,
    style: HeaderStyle = _ONE_ROW,
) -> tuple[Table, T] | None:
    """Find the table below the first row that `match_header` accepts.

    Args:
        sheets: The result of `open_sheets`.
        match_header: Is offered each of the first rows as a header. It returns None to decline, or else the
            header to read with, and a result of its own, such as the format that it recognised.
        options: What the user stated about the file.
        style: How the header is laid out.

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
        for index in range(len(sheet.head)):
            match = match_header(style.header_at(sheet, index))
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


def _choose_member(path: Path, members: list[Path], options: TableOptions) -> tuple[Path, TableOptions]:
    """Return an archive's only file, or the one that `--sheet` names, and the options left for it."""
    if len(members) == 1:
        return members[0], options
    names = [member.relative_to(path).as_posix() for member in members]
    if options.sheet not in names:
        raise InputError(f"{path}: this command reads one file of an archive. Give --sheet one of {names}.")
    return path / options.sheet, replace(options, sheet=None)


def _text_sheets(text: TextFile) -> list[Sheet]:
    """Choose the readers of a text file from its first lines."""
    start = text.start()
    if len(_CONTROL_CHARACTER.findall(start)) > _MAX_CONTROL_FRACTION * len(start):
        refuse_can_log(text.path)
        raise NotTelemetry(text.path, "binary data, not a table", _SAVE_AS_SUPPORTED_KIND)
    if starts_as_json(start) and not _SECOND_JSON_LINE.search(start):
        return _json_sheets(text)

    lines = text.first_lines()
    if not "".join(lines).strip():
        raise NotTelemetry(text.path, "the file is empty", "Export it again.")
    refuse_can_log(text.path, lines)
    stream = change_stream_sheet(text, lines)
    if stream is not None:
        return [stream]
    if is_json_lines(lines):
        return [JsonLinesSheet(text)]
    if has_frames(lines):
        return [frames_sheet(text)]
    sheets = delimited_sheets(text, lines)
    log = log_of_records(text, lines)
    return sheets if log is None else [*sheets, _records_sheet(log)]


def _json_sheets(text: TextFile) -> list[Sheet]:
    """Read text that begins as JSON does, and may be one document or have a long record on each line."""
    try:
        lines = text.first_lines()
    except InputError:
        # Only a document may have a line past the limit.
        return [_records_sheet(JsonDocument(text))]
    if not is_json_lines(lines):
        return [change_stream_sheet(text, lines) or _records_sheet(JsonDocument(text))]
    sheet = _records_sheet(text)
    if len(list(filter(str.strip, lines))) == 1 and isinstance(sheet, JsonLinesSheet):
        # A lone line may be one record, or a document that wraps a list of them.
        with suppress(NotTelemetry):
            return [_records_sheet(JsonDocument(text))]
    return [sheet]


def _records_sheet(json_lines: TextFile) -> Sheet:
    return change_stream_sheet(json_lines, json_lines.first_lines()) or JsonLinesSheet(json_lines)
