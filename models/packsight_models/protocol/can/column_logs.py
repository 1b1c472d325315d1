"""Read the CAN logs whose header says what each column holds: PEAK's TRC, and tables such as SavvyCAN's."""

import base64
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

from packsight_models.protocol.can.frames import Frame, checked_frame

_TRC_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
"""A TRC's start is in days since then, on the local clock."""
_TRC_COLUMNS_BY_VERSION = {"1.0": "NOIlD", "1.1": "NOdIlD", "1.2": "NOBdIlD", "1.3": "NOBdIRlD"}
"""In the letters with which later versions list their columns: O is the time, B the bus, T the type, d the
direction, I the id, l or L the length, and D the data."""
_TRC_DATA_TYPES = ("DT", "FD", "FB", "FE", "BI", "Rx", "Tx")
_TRC_STANDARD_ID_DIGITS = 4
_TRC_STATUS_ID = "FFFFFFFF"


class TrcLog:
    """The trace of PEAK-System's tools."""

    kind = "PEAK TRC"

    def __init__(self, zone: tzinfo) -> None:
        self.has_local_date = False
        self._zone = zone
        self._columns = _TRC_COLUMNS_BY_VERSION["1.0"]
        self._start_s = 0.0

    @staticmethod
    def recognises(line: str) -> bool:
        return bool(re.match(r";\$FILEVERSION=|\d+\)\s+\d+\s+[0-9A-F]{4,8}\s+\d\s", line))

    def parse(self, line: str) -> Frame | None:
        if line.startswith(";"):
            self._read_header(line)
            return None
        fields = dict(zip(self._columns, line.split(maxsplit=len(self._columns) - 1), strict=False))
        if fields.get("T", fields.get("d", "DT")) not in _TRC_DATA_TYPES:
            return None
        if not fields.keys() >= {"O", "I"}:
            raise ValueError("not a whole frame")
        data_text = fields.get("D", "")
        if fields["I"] == _TRC_STATUS_ID or data_text.startswith("RTR"):
            return None
        time_s = self._start_s + float(fields["O"]) / 1000
        is_extended = len(fields["I"]) > _TRC_STANDARD_ID_DIGITS
        data = bytes.fromhex(data_text)
        return checked_frame(time_s, int(fields["I"], 16), is_extended, data, fields.get("B", ""))

    def _read_header(self, line: str) -> None:
        key, _, value = line.partition("=")
        if key == ";$FILEVERSION":
            self._columns = _TRC_COLUMNS_BY_VERSION.get(value, self._columns)
        elif key == ";$COLUMNS":
            self._columns = value.replace(",", "")
        elif key == ";$STARTTIME":
            try:
                # Twelve digits of a day hold only whole milliseconds.
                start = _TRC_EPOCH + timedelta(milliseconds=round(float(value) * 86_400_000))
            except OverflowError:
                raise ValueError("the start is no date") from None
            self._start_s = start.replace(tzinfo=self._zone).timestamp()
            self.has_local_date = True


def _from_hex(text: str) -> bytes:
    return bytes.fromhex(text.replace("0x", ""))


class _TableLayout(NamedTuple):
    """The names, in lower case, of one tool's columns."""

    mark: str
    """A column that tells this layout from the others."""
    time: str
    time_units_per_s: float
    id: str
    data: str
    """The column with all the bytes, or the first of those that have one each."""
    extended: str = ""
    bus: str = ""
    length: str = ""
    """The number of bytes, where each has a column of its own."""
    decode_data: Callable[[str], bytes] = _from_hex


_TABLE_LAYOUTS = (
    # SavvyCAN and GVRET.
    _TableLayout("len", "time stamp", 1e6, "id", "d1", extended="extended", bus="bus", length="len"),
    # CSS Electronics' converter from MF4.
    _TableLayout("datalength", "timestampepoch", 1, "id", "databytes", extended="ide", bus="buschannel"),
    # python-can.
    _TableLayout("dlc", "timestamp", 1, "arbitration_id", "data", "extended", decode_data=base64.b64decode),
    # A USB adapter's tab-separated trace.
    _TableLayout("parserflags", "time", 1e3, "can id", "data", bus="ch"),
)
_SEPARATOR = re.compile(r"[,;\t]")


class DelimitedLog:
    """A table with a row for each frame."""

    kind = "a table of frames"
    has_local_date = False

    def __init__(self, zone: tzinfo) -> None:
        self._layout: _TableLayout | None = None
        self._names: list[str] = []

    @staticmethod
    def recognises(line: str) -> bool:
        return _layout_of(_split(line.lower())) is not None

    def parse(self, line: str) -> Frame | None:
        fields = _split(line)
        # Files that were joined repeat the header.
        if self._layout is None or fields[0].lower() == self._names[0]:
            self._names = _split(line.lower())
            self._layout = _layout_of(self._names)
            return None
        layout = self._layout
        row = dict(zip(self._names, fields, strict=False))
        if not row.keys() >= {layout.time, layout.id, layout.length or layout.data}:
            raise ValueError("not a whole frame")
        if row.get("remote") == "1" or row.get("error") == "1":
            return None
        if layout.length:
            first = self._names.index(layout.data)
            data = bytes(int(text, 16) for text in fields[first : first + int(row[layout.length])])
        else:
            data = layout.decode_data(row[layout.data])
        time_s = float(row[layout.time]) / layout.time_units_per_s
        is_extended = row.get(layout.extended, "").lower() in ("true", "1")
        return checked_frame(time_s, int(row[layout.id], 16), is_extended, data, row.get(layout.bus, ""))


def _split(line: str) -> list[str]:
    return [field.strip(' "') for field in _SEPARATOR.split(line)]


def _layout_of(names: list[str]) -> _TableLayout | None:
    for layout in _TABLE_LAYOUTS:
        if {layout.mark, layout.time, layout.id, layout.data} <= set(names):
            return layout
    return None
