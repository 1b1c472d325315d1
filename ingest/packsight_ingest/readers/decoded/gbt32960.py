"""Read a text file with frames of GB/T 32960.3-2016, in hexadecimal, packed or spaced, one on a line."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

from packsight_ingest.readers.decoded.decoded_sheet import (
    Decoded,
    NumberedLine,
    Record,
    RecordsSheet,
    numbered_lines,
)
from packsight_ingest.readers.decoded.gbt32960_frame import (
    COLUMN_TYPES,
    has_right_checksum,
    parse_frame,
    stated_length,
)
from packsight_ingest.readers.text import TextFile
from packsight_models.protocol.errors import InputError

_START_MARK_2025 = b"$$"
_BYTE = "[ -]?[0-9A-F]{2}"
_FRAME_START = re.compile(
    rf"\b(?=(?P<bytes>(?P<mark>2[34])[ -]?(?P=mark){_BYTE}[ -]?(?:0[1-3]|FE)(?:{_BYTE}){{21,}}))",
    re.IGNORECASE,
)
"""A start mark, a command, a response flag, and at least the rest of a header and a checksum."""
_MAX_STARTS_TRIED = 3
"""A time such as 10:23:23 just before a spaced frame looks like a start too."""
_FRAME_FRAGMENT = re.compile("[0-9A-F]{8}|(?:[0-9A-F]{2} ){8}", re.IGNORECASE)


def has_frames(lines: Sequence[str]) -> bool:
    """Tell whether a line holds a sound frame, or at least half of those that are not blank hold any."""
    non_blank = [line for line in lines if line.strip()]
    frames = [frame for frame in map(_find_frame, non_blank) if frame is not None]
    return len(frames) >= len(non_blank) / 2 or any(map(has_right_checksum, frames))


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
    frame = _find_frame(line.text)
    if frame is None:
        if _FRAME_FRAGMENT.search(line.text):
            raise ValueError("not a whole frame")
        return None
    if frame.startswith(_START_MARK_2025):
        raise InputError(f"{path}, line {line.number}: a frame of the 2025 edition. Only 2016's is read.")
    return parse_frame(frame)


def _find_frame(line: str) -> bytes | None:
    """Return a line's frame. It ends where its header says, since a date after it is hexadecimal too."""
    candidates = []
    for start in islice(_FRAME_START.finditer(line), _MAX_STARTS_TRIED):
        following = bytes.fromhex(start["bytes"].replace("-", " "))
        frame = following[: stated_length(following)]
        if has_right_checksum(frame):
            return frame
        candidates.append(frame)
    return candidates[-1] if candidates else None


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
