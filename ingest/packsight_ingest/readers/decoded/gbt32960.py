"""Read a text file with frames of GB/T 32960.3-2016, written as hexadecimal, one on a line."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from packsight_ingest.readers.decoded.decoded_sheet import (
    Decoded,
    NumberedLine,
    Record,
    RecordsSheet,
    numbered_lines,
)
from packsight_ingest.readers.decoded.gbt32960_frame import COLUMN_TYPES, parse_frame
from packsight_ingest.readers.text import TextFile
from packsight_models.protocol.errors import InputError

_START_MARK_2016 = "2323"
_START_MARK_2025 = "2424"
_FRAME = re.compile(rf"\b(?:{_START_MARK_2016}|{_START_MARK_2025})(?: ?[0-9a-fA-F]{{2}}){{23,}}")
"""A start mark, and at least the 23 bytes that the rest of a header and a checksum take."""
_FRAME_FRAGMENT = re.compile("[0-9a-fA-F]{8}")


def has_frames(lines: Sequence[str]) -> bool:
    """Tell whether at least half of the lines that are not blank hold a frame."""
    non_blank = [line for line in lines if line.strip()]
    return sum(bool(_FRAME.search(line)) for line in non_blank) >= len(non_blank) / 2


def frames_sheet(text: TextFile) -> RecordsSheet:
    """Return a sheet with a row for each report in the file."""
    return RecordsSheet(text.path, COLUMN_TYPES, partial(_decode, text))


def _decode(text: TextFile) -> Iterator[Decoded]:
    # Each report is held back until the next, which may bring more cells of the same instant.
    pending: tuple[NumberedLine, Record] | None = None
    for line in numbered_lines(text):
        try:
            record = _parse_line(line, text.path)
        except ValueError as error:
            yield line.number, str(error), line.fraction_read
            continue
        if record is None:
            continue
        if pending is not None:
            pending_line, pending_record = pending
            if _is_continuation(pending_record, record):
                pending = (pending_line, _merge(pending_record, record))
                continue
            yield pending_line.number, pending_record, pending_line.fraction_read
        pending = (line, record)
    if pending is not None:
        pending_line, pending_record = pending
        yield pending_line.number, pending_record, pending_line.fraction_read


def _parse_line(line: NumberedLine, path: Path) -> Record | None:
    """Return a line's report, or None if it holds none. Raise ValueError if its frame is damaged."""
    match = _FRAME.search(line.text)
    if match is None:
        if _FRAME_FRAGMENT.search(line.text):
            raise ValueError("not a whole frame")
        return None
    if match[0].startswith(_START_MARK_2025):
        raise InputError(f"{path}, line {line.number}: a frame of the 2025 edition. Only 2016's is read.")
    return parse_frame(bytes.fromhex(match[0]))


def _is_continuation(earlier: Record, later: Record) -> bool:
    """Tell whether two frames are parts of one report, as a pack of over 200 cells sends them."""
    if earlier["vin"] != later["vin"] or earlier["frame_time"] != later["frame_time"]:
        return False
    earlier_cells = earlier.get("cells_mv")
    later_cells = later.get("cells_mv")
    if not earlier_cells or not later_cells:
        return False
    return len(earlier_cells) == len(later_cells) and earlier_cells != later_cells


def _merge(earlier: Record, later: Record) -> Record:
    cells_mv = [
        earlier_mv if later_mv is None else later_mv
        for earlier_mv, later_mv in zip(earlier["cells_mv"], later["cells_mv"], strict=True)
    ]
    return earlier | later | {"cells_mv": cells_mv}
