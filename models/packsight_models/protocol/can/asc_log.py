"""Read the lines of Vector's ASC log as frames, with their true times."""

import re
from datetime import datetime, tzinfo

from packsight_models.protocol.can.frames import Frame, checked_frame

_MONTHS = (
    "jan",
    "feb",
    "mar|m.{1,2}r|mrz",
    "apr",
    "ma[yi]",
    "jun",
    "jul",
    "aug",
    "sep",
    "o[ck]t",
    "nov",
    "de[cz]",
)
"""In English and German. The umlaut of März may have been decoded in any way."""

_DATE = re.compile(
    r"(?P<label>date|begin\s+triggerblock)\s+\S+\s+(?P<month>\S+)\s+(?P<day>\d\d?)\s+"
    r"(?P<hour>\d\d?):(?P<minute>\d\d):(?P<second>\d\d(?:\.\d+)?)\s*(?P<half>[ap]m)?\s+(?P<year>\d{4})",
    re.IGNORECASE,
)
_BASE = re.compile(
    r"base\s+(?P<base>hex|dec)\b(?:\s+timestamps\s+(?P<mode>absolute|relative))?", re.IGNORECASE
)
_EVENT = re.compile(r"(?P<time>\d+\.\d+)\s+(?P<event>.*)")
_CLASSIC_FRAME = re.compile(
    r"(?P<bus>\d+)\s+(?P<id>\w+)\s+[RT]x\s+d\s+(?P<length>[0-9A-F]{1,2})\b(?P<data>.*)", re.IGNORECASE
)
_FD_FRAME = re.compile(
    r"CANFD\s+(?P<bus>\d+)\s+[RT]x\s+(?P<id>[0-9A-F]+x?)\s+(?:[A-Z_]\w*\s+)?"
    r"[01]\s+[01]\s+[0-9A-F]{1,2}\s+(?P<length>\d\d?)\b(?P<data>.*)",
    re.IGNORECASE,
)
_NUMERIC_ID = re.compile(r"\bID = (?P<id>\d+x?)")
"""Where a log has the messages' names in place of their ids, the line ends with the id in decimal."""
_MAX_CLASSIC_BYTES = 8


class AscLog:
    """An event's time counts from the date in the header or, in a relative log, from the event before."""

    kind = "Vector ASC"

    def __init__(self, zone: tzinfo) -> None:
        self.has_local_date = False
        self._zone = zone
        self._base = 16
        self._is_relative = False
        self._start_s = 0.0
        self._block_start_s: float | None = None
        self._elapsed_s = 0.0

    @staticmethod
    def recognises(line: str) -> bool:
        event = _EVENT.match(line)
        return bool(_BASE.match(line) or (event and _CLASSIC_FRAME.match(event["event"])))

    def parse(self, line: str) -> Frame | None:
        event = _EVENT.match(line)
        if event is None:
            self._read_header(line)
            return None
        time_s = self._time_s(float(event["time"]))
        if match := _CLASSIC_FRAME.match(event["event"]):
            return self._frame(time_s, match, min(int(match["length"], self._base), _MAX_CLASSIC_BYTES))
        if match := _FD_FRAME.match(event["event"]):
            return self._frame(time_s, match, int(match["length"]))
        return None

    def _read_header(self, line: str) -> None:
        if base := _BASE.match(line):
            self._base = 16 if base["base"].lower() == "hex" else 10
            self._is_relative = (base["mode"] or "").lower() == "relative"
        elif date := _DATE.match(line):
            date_s = self._date_s(date)
            if date_s is None:
                return
            self.has_local_date = True
            if date["label"].lower() == "date":
                self._start_s = date_s
                self._elapsed_s = 0.0
            else:
                self._block_start_s = date_s

    def _date_s(self, date: re.Match[str]) -> float | None:
        """Return a date as Unix time, or None if its month is in an unknown language."""
        month_name = date["month"].lower()
        month = next((number for number, name in enumerate(_MONTHS, 1) if re.match(name, month_name)), None)
        if month is None:
            return None
        hour = int(date["hour"])
        if date["half"]:
            hour = hour % 12 + (12 if date["half"].lower() == "pm" else 0)
        minute = datetime(
            int(date["year"]), month, int(date["day"]), hour, int(date["minute"]), tzinfo=self._zone
        )
        return minute.timestamp() + float(date["second"])

    def _time_s(self, written_s: float) -> float:
        self._elapsed_s = self._elapsed_s + written_s if self._is_relative else written_s
        if self._block_start_s is not None:
            # Some writers count from the date of each trigger block, and others go on counting from the
            # header's. The right start puts the block's first event nearest to the block's date.
            error_from_header_s = abs(self._start_s + self._elapsed_s - self._block_start_s)
            if self._elapsed_s <= error_from_header_s:
                self._start_s = self._block_start_s
            self._block_start_s = None
        # Rounding keeps a sum of many steps from falling just short of a whole second.
        return round(self._start_s + self._elapsed_s, 6)

    def _frame(self, time_s: float, match: re.Match[str], length: int) -> Frame:
        byte_texts = match["data"].split()[:length]
        if len(byte_texts) < length:
            raise ValueError("not a whole frame")
        data = bytes(int(text, self._base) for text in byte_texts)
        numeric_id = _NUMERIC_ID.search(match["data"])
        id_text = numeric_id["id"] if numeric_id else match["id"].lower()
        number = int(id_text.removesuffix("x"), 10 if numeric_id else self._base)
        return checked_frame(time_s, number, id_text.endswith("x"), data, match["bus"])
