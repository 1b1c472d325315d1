"""Recognise a CAN log in text by its content, and read its lines as frames.

python-can reads some of these too, but it goes by the file's name, gives up at the first torn line, and
takes dates in the zone of the machine that it runs on.
"""

import re
from collections.abc import Sequence
from datetime import tzinfo
from typing import Protocol

from packsight_models.protocol.can.asc_log import AscLog
from packsight_models.protocol.can.column_logs import DelimitedLog, TrcLog
from packsight_models.protocol.can.frames import MAX_EXTENDED_ID, Frame, checked_frame

KNOWN_LOGS = "candump, Vector ASC or BLF, PEAK TRC, MF4, SavvyCAN CSV or OVMS CRTD"

_STANDARD_ID_DIGITS = 3


class TextLog(Protocol):
    """Reads one file's lines, which it must be given in order from the first."""

    kind: str
    """What messages call this kind of log."""
    has_local_date: bool
    """Whether the times so far count from a date that names no zone."""

    def __init__(self, zone: tzinfo) -> None: ...

    @staticmethod
    def recognises(line: str) -> bool:
        """Tell whether a line, without the space around it, shows a file to be of this kind."""

    def parse(self, line: str) -> Frame | None:
        """Return a line's data frame, or None if it holds something else. Raise ValueError if it is torn."""


class CandumpLog:
    """What can-utils' candump writes with -l, and what it prints with -ta or -tz."""

    kind = "candump"
    has_local_date = False

    _LINE = re.compile(
        r"\((?P<time>\d+\.\d+)\)\s+(?P<bus>\S+)\s+(?P<id>[0-9A-F]{3,8})"
        r"(?:#(?:#[0-9A-F])?(?P<packed>\S*)|\s+\[(?P<length>\d\d?)\](?P<spaced>(?:\s+[0-9A-F]{2}\b)*))",
        re.IGNORECASE,
    )

    def __init__(self, zone: tzinfo) -> None:
        pass

    @staticmethod
    def recognises(line: str) -> bool:
        return bool(CandumpLog._LINE.match(line))

    def parse(self, line: str) -> Frame | None:
        match = self._LINE.match(line)
        if match is None:
            if line.startswith("("):
                raise ValueError("not a whole frame")
            return None
        number = int(match["id"], 16)
        # After an underscore comes a length code, which says nothing of the data.
        data_text = (match["packed"] or match["spaced"] or "").partition("_")[0]
        is_error_frame = number > MAX_EXTENDED_ID
        if is_error_frame or not data_text or data_text[0] in "Rr":
            return None
        is_extended = len(match["id"]) > _STANDARD_ID_DIGITS
        return checked_frame(
            float(match["time"]), number, is_extended, bytes.fromhex(data_text), match["bus"]
        )


class CrtdLog:
    """The log of the Open Vehicle Monitoring System, with lines such as `1714557600.0 1R11 100 5c fe`."""

    kind = "OVMS CRTD"
    has_local_date = False

    _LINE = re.compile(r"(?P<time>\d+\.\d+) (?P<bus>\d*)(?:[RT](?P<id_bits>11|29)|C[A-Z]{2})\b(?P<rest>.*)")

    def __init__(self, zone: tzinfo) -> None:
        pass

    @staticmethod
    def recognises(line: str) -> bool:
        return bool(CrtdLog._LINE.match(line))

    def parse(self, line: str) -> Frame | None:
        match = self._LINE.match(line)
        if match is None:
            raise ValueError("not a whole record")
        is_comment_or_event = match["id_bits"] is None
        if is_comment_or_event:
            return None
        id_text, *byte_texts = match["rest"].split()
        data = bytes(int(text, 16) for text in byte_texts)
        is_extended = match["id_bits"] == "29"
        return checked_frame(float(match["time"]), int(id_text, 16), is_extended, data, match["bus"] or "1")


_TEXT_LOGS: tuple[type[TextLog], ...] = (CandumpLog, CrtdLog, AscLog, TrcLog, DelimitedLog)


def recognise_text_log(first_lines: Sequence[str]) -> type[TextLog] | None:
    """Return the reader of the log that begins with these lines, or None if they are no CAN log's."""
    for line in first_lines:
        for text_log in _TEXT_LOGS:
            if text_log.recognises(line.strip()):
                return text_log
    return None
