"""Read the frames of a CAN log of any kind, within the limits that hold for every file."""

from collections.abc import Iterator, Sequence
from datetime import tzinfo
from pathlib import Path
from typing import TypeAlias

from packsight_ingest.readers.decoded.can_limits import check_binary_log
from packsight_ingest.readers.decoded.decoded_sheet import numbered_lines
from packsight_ingest.readers.sheet import NotTelemetry
from packsight_ingest.readers.text import TextFile
from packsight_ingest.readers.unpacking import first_bytes, unpacked_file
from packsight_models.protocol.can.binary_logs import MAGIC_BYTES, BinaryKind, BinaryLog, recognise_binary_log
from packsight_models.protocol.can.frames import Frame
from packsight_models.protocol.can.text_logs import KNOWN_LOGS, TextLog, recognise_text_log

NumberedFrame: TypeAlias = tuple[int, Frame | str, float]
"""A line's or a frame's number, the frame or the reason why there is none, and the fraction read."""

_UNKNOWN_PROGRESS = 0.0
"""python-can does not tell how much of a log it has read."""


def refuse_can_log(path: Path, first_lines: Sequence[str] = ()) -> None:
    """Raise NotTelemetry, with what to do, if a file that was given no DBC is a CAN log."""
    binary_kind = recognise_binary_log(first_bytes(path, MAGIC_BYTES))
    text_log = recognise_text_log(first_lines)
    # Most SQLite files are no CAN logs.
    kind = binary_kind if binary_kind in (BinaryKind.BLF, BinaryKind.MF4) else text_log and text_log.kind
    if kind:
        raise NotTelemetry(
            path,
            f"a CAN log ({kind}), which needs a DBC",
            "Give --format a mapping that names one, as docs/reference/can.md shows.",
        )


class CanLog:
    """One log, whose kind is told from its content.

    Raises:
        NotTelemetry: The file is no CAN log.
    """

    def __init__(self, path: Path, zone: tzinfo) -> None:
        self.path = path
        self._zone = zone
        self._reader = _choose_reader(path, zone)
        self.row_word = "frame" if isinstance(self._reader, BinaryLog) else "line"

    @property
    def has_local_date(self) -> bool:
        """Whether the times that have been read count from a date that names no zone."""
        return self._reader.has_local_date

    def frames(self) -> Iterator[NumberedFrame]:
        """Read the log from its start.

        Raises:
            InputError: The log is past a limit, or is binary and damaged.
        """
        if isinstance(self._reader, BinaryLog):
            return self._binary_frames(self._reader)
        # A text log's reader remembers the lines that it has seen.
        self._reader = type(self._reader)(self._zone)
        return self._text_frames(self._reader)

    def _binary_frames(self, reader: BinaryLog) -> Iterator[NumberedFrame]:
        with unpacked_file(self.path) as unpacked:
            check_binary_log(self.path, unpacked, reader.kind)
            for number, frame in enumerate(reader.frames(unpacked), 1):
                yield number, frame, _UNKNOWN_PROGRESS

    def _text_frames(self, reader: TextLog) -> Iterator[NumberedFrame]:
        for line in numbered_lines(TextFile(self.path, encoding=None)):
            try:
                frame = reader.parse(line.text.strip())
            except ValueError:
                yield line.number, "not a whole frame", line.fraction_read
                continue
            if frame is not None:
                yield line.number, frame, line.fraction_read


def _choose_reader(path: Path, zone: tzinfo) -> BinaryLog | TextLog:
    if path.exists() and not path.is_file():
        raise NotTelemetry(path, "not a regular file", "Name a file on disk.")
    binary_kind = recognise_binary_log(first_bytes(path, MAGIC_BYTES))
    if binary_kind:
        return BinaryLog(binary_kind, zone, path)
    text_log = recognise_text_log(TextFile(path, encoding=None).first_lines())
    if text_log is None:
        raise NotTelemetry(
            path, "not a CAN log of a known kind", f"The mapping names a DBC, so give it {KNOWN_LOGS}."
        )
    return text_log(zone)
