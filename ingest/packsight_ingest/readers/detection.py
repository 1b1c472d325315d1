"""Tell a file's kind from its content, and find the header in it."""

import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from packsight_ingest.readers.decoded.change_streams import changes_sheet
from packsight_ingest.readers.decoded.gbt32960 import frames_sheet, has_frames
from packsight_ingest.readers.delimited import delimited_sheets
from packsight_ingest.readers.json_lines import JsonLinesSheet, is_json_lines
from packsight_ingest.readers.parquet import ParquetSheet
from packsight_ingest.readers.sheet import LIMITS, Header, NotTelemetry, Sheet, TableOptions
from packsight_ingest.readers.table import Table
from packsight_ingest.readers.text import TextFile
from packsight_ingest.readers.unpacking import first_bytes, is_gzipped, read_chunks
from packsight_ingest.readers.workbook import workbook_sheets
from packsight_models.protocol.errors import InputError

Found = TypeVar("Found")

_KINDS = "Save it as CSV, Parquet, JSON Lines or xlsx."
_PARQUET, _ZIP, _OLD_OFFICE = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


@contextmanager
def open_sheets(path: Path, options: TableOptions) -> Iterator[list[Sheet]]:
    """The grids that a file may be: a workbook's sheets, or text split at each likely separator."""
    if path.exists() and not path.is_file():
        raise NotTelemetry(path, "not a regular file", "Name a file on disk.")
    magic = first_bytes(path, 4)
    if magic == _OLD_OFFICE:
        raise NotTelemetry(path, "an xls or password-protected workbook", _KINDS)
    if magic == _PARQUET:
        with _unpacked(path) as unpacked:
            yield [ParquetSheet(path, unpacked)]
    elif magic == _ZIP:
        with _unpacked(path) as unpacked:
            yield workbook_sheets(path, unpacked, options.sheet)
    else:
        yield _text_sheets(TextFile(path, options.encoding))


def find_table(
    sheets: Sequence[Sheet],
    recognise: Callable[[Header], tuple[Header, Found] | None],
    options: TableOptions,
) -> tuple[Table, Found] | None:
    """The table below the first row that `recognise` accepts, with what it made of that row."""
    found: dict[str, tuple[Table, Found]] = {}
    for sheet in sheets:
        for index, row in enumerate(sheet.head):
            if sheet.name not in found and (match := recognise(Header(row, index + 1))):
                found[sheet.name] = Table(sheet, match[0], options.decimal), match[1]
    if len(found) > 1:
        raise InputError(
            f"{sheets[0].path}: the sheets {list(found)} all hold data, perhaps of different vehicles. "
            "Read one at a time with --sheet NAME."
        )
    return next(iter(found.values()), None)


def _text_sheets(text: TextFile) -> list[Sheet]:
    lines = text.first_lines()
    sample = "".join(lines)
    if not sample.strip():
        raise NotTelemetry(text.path, "the file is empty", "Export it again.")
    if len(_CONTROL.findall(sample)) > len(sample) / 50:
        raise NotTelemetry(text.path, "binary data, not a table", _KINDS)
    if is_json_lines(lines):
        return [changes_sheet(text, lines) or JsonLinesSheet(text)]
    if has_frames(lines):
        return [frames_sheet(text)]
    if re.match(r'\s*(\[\s*\{|\{\s*")', sample):
        raise NotTelemetry(text.path, "a JSON document, not one object a line", _KINDS)
    return delimited_sheets(text, lines)


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """Parquet and xlsx are read from the end, which gzip does not allow."""
    if not is_gzipped(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="packsight-") as folder:
        copy = Path(folder, "unpacked")
        try:
            with copy.open("wb") as file:
                file.writelines(chunk for chunk, _ in read_chunks(path, LIMITS.block_bytes))
        except OSError as error:
            raise InputError(
                f"{path}: cannot unpack it in {folder}: {error.strerror}. Set TMPDIR."
            ) from error
        yield copy
