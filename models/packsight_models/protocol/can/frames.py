"""A CAN data frame, from a bus or from any kind of log."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import can

MAX_STANDARD_ID = 0x7FF
MAX_EXTENDED_ID = 0x1FFFFFFF

_MAX_TIME_S = 1e11
"""No clock shows more, and a bound keeps infinities out of the arithmetic."""


class FrameId(NamedTuple):
    """A frame's identifier. A standard and an extended id of the same number are different ids."""

    number: int
    is_extended: bool

    def __str__(self) -> str:
        return f"0x{self.number:08X}" if self.is_extended else f"0x{self.number:03X}"


class Frame(NamedTuple):
    time_s: float
    """Unix time or, in a log that has no date, the seconds since its start."""
    id: FrameId
    data: bytes
    bus: str = ""
    """The bus that it was heard on, in a log of several."""


def checked_frame(time_s: float, number: int, is_extended: bool, data: bytes, bus: str = "") -> Frame:
    """Make a frame from a log's fields, or raise ValueError. An id of over 11 bits is extended."""
    if not abs(time_s) < _MAX_TIME_S or not 0 <= number <= MAX_EXTENDED_ID:
        raise ValueError("the time or the id is out of range")
    return Frame(time_s, FrameId(number, is_extended or number > MAX_STANDARD_ID), data, bus)


def from_python_can(message: "can.Message", time_shift_s: float = 0.0) -> Frame | None:
    """Convert python-can's message, or return None for an error frame or a remote frame."""
    if message.is_error_frame or message.is_remote_frame:
        return None
    return checked_frame(
        message.timestamp + time_shift_s,
        message.arbitration_id,
        message.is_extended_id,
        bytes(message.data),
        "" if message.channel is None else str(message.channel),
    )
