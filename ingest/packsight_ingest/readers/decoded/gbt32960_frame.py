"""Parse one binary frame of GB/T 32960.3-2016, China's protocol for the telemetry of electric vehicles.

A frame has a header, a body and a checksum. The body of a report has a time, and then blocks that each begin
with a byte for their type. Values stay in raw units, and formats/builtin/gbt32960.toml scales them.
"""

import operator
import struct
from datetime import UTC, datetime
from enum import IntEnum
from functools import reduce

from packsight_ingest.readers.decoded.decoded_sheet import NUMBER_LIST, Record
from packsight_models.protocol.nameplate import MAX_SERIES

COLUMN_TYPES = {
    "vin": str,
    "frame_time": str,
    "odometer": float,
    "voltage": float,
    "current": float,
    "soc": float,
    "insulation": float,
    "highest_mv": float,
    "lowest_mv": float,
    "lowest": float,
    "hottest": float,
    "coldest": float,
    "cells_mv": NUMBER_LIST,
    "probes": NUMBER_LIST,
}
"""The keys that a parsed frame may have. Mappings name them as columns, so they keep their spelling."""

_HEADER = struct.Struct(">2xBx17sBH")
"""After the start mark come the command, the response flag, the VIN, the encryption and the body's length."""
_START_MARK_BYTES = 2
_CHECKSUM_BYTES = 1
_TIME_BYTES = 6
_REAL_TIME_REPORT = 2
_RESENT_REPORT = 3
_NOT_ENCRYPTED = 1

# In a field of any width, the two highest values mean "abnormal" and "invalid".
_ABNORMAL_BYTE = 0xFE
_ABNORMAL_WORD = 0xFFFE
_ABNORMAL_DOUBLE_WORD = 0xFFFFFFFE


class _BlockType(IntEnum):
    VEHICLE = 1
    MOTORS = 2
    FUEL_CELL = 3
    ENGINE = 4
    POSITION = 5
    EXTREMES = 6
    ALARMS = 7
    CELL_VOLTAGES = 8
    PROBE_TEMPERATURES = 9


_MANUFACTURER_BLOCK_TYPES = range(0x80, 0xFF)
_MOTOR_BYTES = 12
_ENGINE_BYTES = 5
_POSITION_BYTES = 9
_FAULT_CODE_BYTES = 4


def stated_length(frame: bytes) -> int:
    """Return the length that a frame's header, which must be whole, gives to the whole frame."""
    *_, body_length = _HEADER.unpack_from(frame)
    return _HEADER.size + int(body_length) + _CHECKSUM_BYTES


def has_right_checksum(frame: bytes) -> bool:
    return reduce(operator.xor, frame[_START_MARK_BYTES:]) == 0


def parse_frame(frame: bytes) -> Record | None:
    """Parse a frame, from its start mark to its checksum.

    Returns:
        The raw values under the keys of `COLUMN_TYPES`, with None for one that is abnormal or invalid.
        The result is None for a frame that is no report, such as a login or a heartbeat.

    Raises:
        ValueError: The frame is damaged or encrypted.
    """
    if len(frame) < _HEADER.size + _CHECKSUM_BYTES:
        raise ValueError("the frame is not as long as it says")
    command, vin_bytes, encryption, body_length = _HEADER.unpack_from(frame)
    content = frame[_HEADER.size : -_CHECKSUM_BYTES]
    if len(content) != body_length:
        raise ValueError("the frame is not as long as it says")
    if not has_right_checksum(frame):
        raise ValueError("the frame's checksum is wrong")
    if command not in (_REAL_TIME_REPORT, _RESENT_REPORT) or body_length <= _TIME_BYTES:
        return None
    if encryption != _NOT_ENCRYPTED:
        raise ValueError("the frame is encrypted")

    body = _Body(content)
    vin = vin_bytes.decode("ascii", "replace").strip("\0 ")
    record: Record = {"vin": vin if vin.isprintable() else None, "frame_time": _read_time(body)}
    while body.remaining:
        values = _read_block(body)
        if values is None:
            break
        record |= values
    return record


class _Body:
    """Reads big-endian fields from the front of a frame's body."""

    def __init__(self, content: bytes) -> None:
        self.remaining = content

    def take(self, byte_count: int) -> bytes:
        if byte_count > len(self.remaining):
            raise ValueError("a block of the frame is cut short")
        taken = self.remaining[:byte_count]
        self.remaining = self.remaining[byte_count:]
        return taken

    def skip(self, byte_count: int) -> None:
        self.take(byte_count)

    def byte(self) -> int:
        return self.take(1)[0]

    def word(self) -> int:
        return int.from_bytes(self.take(2))

    def double_word(self) -> int:
        return int.from_bytes(self.take(4))

    def words(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f">{count}H", self.take(2 * count))

    def item_count(self) -> int:
        """Read the one-byte length of a list. An abnormal or invalid length is followed by no items."""
        count = self.byte()
        return count if count < _ABNORMAL_BYTE else 0


def _reading(raw: int, abnormal_code: int) -> float | None:
    return float(raw) if raw < abnormal_code else None


def _read_time(body: _Body) -> str:
    year, month, day, hour, minute, second = body.take(_TIME_BYTES)
    # The clock is local, and the mapping names its zone. The datetime only checks and formats the fields.
    time = datetime(2000 + year, month, day, hour, minute, second, tzinfo=UTC)
    return f"{time:%Y-%m-%d %H:%M:%S}"


def _read_block(body: _Body) -> Record | None:
    """Read the next block's battery values, or return None if its length, and so the rest, is unknown."""
    block_type = body.byte()
    match block_type:
        case _BlockType.VEHICLE:
            return _read_vehicle(body)
        case _BlockType.EXTREMES:
            return _read_extremes(body)
        case _BlockType.CELL_VOLTAGES:
            return _read_cell_voltages(body)
        case _BlockType.PROBE_TEMPERATURES:
            return _read_probe_temperatures(body)
        case _BlockType.MOTORS:
            body.skip(_MOTOR_BYTES * body.byte())
        case _BlockType.FUEL_CELL:
            _skip_fuel_cell(body)
        case _BlockType.ENGINE:
            body.skip(_ENGINE_BYTES)
        case _BlockType.POSITION:
            body.skip(_POSITION_BYTES)
        case _BlockType.ALARMS:
            _skip_alarms(body)
        case _ if block_type in _MANUFACTURER_BLOCK_TYPES and _starts_with_its_length(body.remaining):
            body.skip(body.word())
        case _:
            return None
    return {}


def _starts_with_its_length(block: bytes) -> bool:
    return len(block) >= 2 + int.from_bytes(block[:2])


def _read_vehicle(body: _Body) -> Record:
    record = {}
    body.skip(5)  # Vehicle state, charging state, drive mode and speed.
    record["odometer"] = _reading(body.double_word(), _ABNORMAL_DOUBLE_WORD)
    record["voltage"] = _reading(body.word(), _ABNORMAL_WORD)
    record["current"] = _reading(body.word(), _ABNORMAL_WORD)
    record["soc"] = _reading(body.byte(), _ABNORMAL_BYTE)
    body.skip(2)  # DC-DC converter and gear.
    record["insulation"] = _reading(body.word(), _ABNORMAL_WORD)
    body.skip(2)  # Pedals.
    return record


def _read_extremes(body: _Body) -> Record:
    record = {}
    body.skip(2)  # Subsystem and number of the highest cell.
    record["highest_mv"] = _reading(body.word(), _ABNORMAL_WORD)
    lowest_subsystem = body.byte()
    lowest_cell = _reading(body.byte(), _ABNORMAL_BYTE)
    # A cell's number counts within its subsystem, so it is the pack's own numbering only in the first.
    record["lowest"] = lowest_cell if lowest_subsystem == 1 else None
    record["lowest_mv"] = _reading(body.word(), _ABNORMAL_WORD)
    body.skip(2)  # Subsystem and number of the hottest probe.
    record["hottest"] = _reading(body.byte(), _ABNORMAL_BYTE)
    body.skip(2)  # Subsystem and number of the coldest probe.
    record["coldest"] = _reading(body.byte(), _ABNORMAL_BYTE)
    return record


def _read_cell_voltages(body: _Body) -> Record:
    """List the cells of all subsystems, with None for those that come in another frame."""
    cells_mv: list[float | None] = []
    for _ in range(body.item_count()):
        body.skip(5)  # The subsystem's number, voltage and current.
        total_cells = body.word()
        first_cell = body.word()
        cell_count = body.byte()
        voltages_mv = [_reading(raw, _ABNORMAL_WORD) for raw in body.words(cell_count)]
        cells_before = first_cell - 1
        cells_after = total_cells - cells_before - cell_count
        if cells_before >= 0 and cells_after >= 0 and total_cells <= MAX_SERIES:
            cells_mv += [None] * cells_before + voltages_mv + [None] * cells_after
    return {"cells_mv": cells_mv}


def _read_probe_temperatures(body: _Body) -> Record:
    probes = []
    for _ in range(body.item_count()):
        body.skip(1)  # The subsystem's number.
        probe_count = body.word()
        if probe_count < _ABNORMAL_WORD:
            probes += [_reading(raw, _ABNORMAL_BYTE) for raw in body.take(probe_count)]
    return {"probes": probes}


def _skip_fuel_cell(body: _Body) -> None:
    body.skip(6)  # Voltage, current and consumption.
    probe_count = body.word()
    body.skip(probe_count)
    body.skip(10)  # The hydrogen system's extremes, and the DC-DC converter.


def _skip_alarms(body: _Body) -> None:
    body.skip(5)  # Highest alarm level, and the general alarm flags.
    for _ in ("battery", "motor", "engine", "other"):
        body.skip(_FAULT_CODE_BYTES * body.item_count())
