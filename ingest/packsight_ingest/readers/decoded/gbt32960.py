"""Frames of GB/T 32960.3-2016, written as hexadecimal, one on a line."""

import operator
import re
import struct
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import reduce
from typing import Any

from packsight_ingest.readers.decoded.decoded_sheet import NUMBERS, Decoded, RecordsSheet, numbered_lines
from packsight_ingest.readers.text import TextFile
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import MAX_SERIES

_FRAME = re.compile(r"\b(?:2323|2424)(?: ?[0-9a-fA-F]{2}){23,}")
_LIVE, _RESENT, _PLAIN = 2, 3, 1
_SCALARS = (
    "odometer",
    "voltage",
    "current",
    "soc",
    "insulation",
    "highest_mv",
    "lowest_mv",
    "lowest",
    "hottest",
    "coldest",
)
_COLUMNS = (
    {"vin": str, "frame_time": str}
    | dict.fromkeys(_SCALARS, float)
    | {"cells_mv": NUMBERS, "probes": NUMBERS}
)


def has_frames(lines: Sequence[str]) -> bool:
    return 2 * sum(bool(_FRAME.search(line)) for line in lines) >= len(
        [line for line in lines if line.strip()]
    )


def frames_sheet(text: TextFile) -> RecordsSheet:
    def decode() -> Iterator[Decoded]:
        earlier: tuple[int, dict[str, Any], float] | None = None
        for number, line, share in numbered_lines(text):
            try:
                found = _FRAME.search(line)
                if found is None and re.search("[0-9a-fA-F]{8}", line):
                    raise ValueError("not a whole frame")
                if found and found[0].startswith("2424"):
                    raise InputError(
                        f"{text.path}, line {number}: a frame of the 2025 edition. Only 2016's is read."
                    )
                record = parse_frame(bytes.fromhex(found[0])) if found else None
            except ValueError as error:
                yield number, str(error), share
                continue
            if record and not (earlier and _joined(earlier[1], record)):
                yield from [earlier] if earlier else []
                earlier = number, record, share
        yield from [earlier] if earlier else []

    return RecordsSheet(text.path, _COLUMNS, decode)


def parse_frame(frame: bytes) -> dict[str, Any] | None:
    """Raw values, with None for the codes of abnormal and invalid; or None if it is no report.

    Raises ValueError for one that is damaged.
    """
    if len(frame) < 25 or len(frame) != 25 + int.from_bytes(frame[22:24]):
        raise ValueError("the frame is not as long as it says")
    if reduce(operator.xor, frame[2:]):
        raise ValueError("the frame's checksum is wrong")
    if frame[2] not in (_LIVE, _RESENT) or len(frame) <= 31:
        return None
    if frame[21] != _PLAIN:
        raise ValueError("the frame is encrypted")
    body, vin = _Body(frame[24:-1]), frame[4:21].decode("ascii", "replace").strip("\0 ")
    year, month, day, hour, minute, second = body.take("6B")
    # The clock is local, and the mapping names its zone.
    time = datetime(2000 + year, month, day, hour, minute, second, tzinfo=UTC)
    record: dict[str, Any] = {
        "vin": vin if vin.isprintable() else None,
        "frame_time": f"{time:%Y-%m-%d %H:%M:%S}",
    }
    while body.left and _read_block(body, record):
        pass
    return record


class _Body:
    def __init__(self, content: bytes) -> None:
        self.left = content

    def take(self, layout: str) -> tuple[int, ...]:
        if (size := struct.calcsize(f">{layout}")) > len(self.left):
            raise ValueError("a block of the frame is cut short")
        taken, self.left = self.left[:size], self.left[size:]
        return struct.unpack(f">{layout}", taken)

    def valid(self, layout: str) -> list[float | None]:
        """`layout` has a letter for each value, or is one letter with its count."""
        values = self.take(layout)
        letters = layout[-1] * len(values) if layout[0].isdigit() else layout.replace("x", "")
        tops = {"B": 0xFE, "H": 0xFFFE, "I": 0xFFFFFFFE}
        return [
            None if value >= tops[letter] else float(value)
            for letter, value in zip(letters, values, strict=True)
        ]


def _read_block(body: _Body, record: dict[str, Any]) -> bool:
    """False where the rest cannot be followed."""
    match body.take("B")[0]:
        case 1:
            record |= zip(_SCALARS[:5], body.valid("xxxxxIHHBxxHxx"), strict=True)
        case 2:
            body.take(f"{12 * body.take('B')[0]}x")
        case 3:
            body.take(f"{body.take('6xH')[0] + 10}x")
        case 4:
            body.take("5x")
        case 5:
            body.take("9x")
        case 6:
            highest, system, lowest, lowest_mv, hottest, coldest = body.valid("xxHBBHxxBxxB")
            # A cell's number counts within its subsystem.
            record |= zip(
                _SCALARS[5:],
                (highest, lowest_mv, lowest if system == 1 else None, hottest, coldest),
                strict=True,
            )
        case 7:
            body.take("5x")
            for _ in range(4):
                body.take(f"{4 * _count(body.take('B')[0])}x")
        case 8:
            record["cells_mv"] = []
            for _ in range(_count(body.take("B")[0])):
                total, first, count = body.take("5xHHB")
                own = body.valid(f"{count}H")
                if first and first - 1 + count <= total <= MAX_SERIES:
                    record["cells_mv"] += [None] * (first - 1) + own + [None] * (total - first + 1 - count)
        case 9:
            counts = (body.take("xH")[0] for _ in range(_count(body.take("B")[0])))
            record["probes"] = [
                value for count in counts if count < 0xFFFE for value in body.valid(f"{count}B")
            ]
        case kind if 0x80 <= kind < 0xFF and len(body.left) >= 2 + int.from_bytes(body.left[:2]):
            body.take(f"{body.take('H')[0]}x")
        case _:
            return False
    return True


def _count(byte: int) -> int:
    return 0 if byte >= 0xFE else byte


def _joined(earlier: dict[str, Any], later: dict[str, Any]) -> bool:
    """A pack of over 200 cells sends several frames for one instant, each with a part of them."""
    ours, theirs = earlier.get("cells_mv"), later.get("cells_mv")
    same = all(earlier[name] == later[name] for name in ("vin", "frame_time"))
    if not (same and ours and theirs and len(ours) == len(theirs) and ours != theirs):
        return False
    earlier |= later | {"cells_mv": [a if b is None else b for a, b in zip(ours, theirs, strict=True)]}
    return True
