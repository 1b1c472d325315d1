"""Find the wanted signals of a DBC in CAN frames."""

import math
import struct
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from cantools.database.can import Message, Signal

from packsight_models.protocol.can.dbc import Dbc, DbcSignal
from packsight_models.protocol.can.frames import Frame, FrameId
from packsight_models.protocol.errors import InputError

_J1939_NULL_ADDRESS = 0xFE
"""DBCs give a message this source address to say that any may send it."""
_J1939_FIRST_BROADCAST_FORMAT = 0xF0
"""Below this PDU format, the next byte of the id is a destination and not a part of the PGN."""
_J1939_ERROR_BYTE = 0xFE
"""A parameter whose highest byte is FE means "error", and FF means "not available"."""

_BUS_TIMEOUT_S = 10.0
"""A message is taken from another bus only after this much silence. Chosen by judgement."""

_FLOAT_FORMATS = {16: ">e", 32: ">f", 64: ">d"}
_MAX_IDS_REMEMBERED = 4096
_MAX_IDS_SHOWN = 6


class MalformedFrame(ValueError):
    """A frame has the id of a message in the DBC, but its data does not fit that message."""


class _Sender(NamedTuple):
    bus: str
    address: int
    """The id's lowest byte, which in J1939 is the source address."""


class _SignalReader:
    """Reads one signal from a frame's data.

    cantools decodes only whole messages, and so fails on an unknown page and misreads signals that overlap.
    """

    def __init__(self, message: Message, signal: Signal, is_j1939: bool, depth: int = 0) -> None:
        if signal.length < 1 or (signal.is_float and signal.length not in _FLOAT_FORMATS):
            raise ValueError("its number of bits is impossible")
        if depth > len(message.signals):
            raise ValueError("its multiplexers depend on each other")
        self._signal = signal
        self._is_big_endian = signal.byte_order == "big_endian"
        # A DBC gives a big-endian signal's highest bit, and numbers each byte's bits from its lowest.
        first_bit = signal.start ^ 7 if self._is_big_endian else signal.start
        self._end_bit = first_bit + signal.length
        self._first_code = math.inf
        if is_j1939 and not signal.is_signed and not signal.is_float and signal.length in (8, 16, 32):
            self._first_code = _J1939_ERROR_BYTE << (signal.length - 8)
        self._multiplexer: _SignalReader | None = None
        if signal.multiplexer_signal is not None:
            multiplexer = message.get_signal_by_name(signal.multiplexer_signal)
            self._multiplexer = _SignalReader(message, multiplexer, is_j1939=False, depth=depth + 1)
        self._pages = frozenset(signal.multiplexer_ids or ())

    def read(self, data: bytes) -> float | None:
        """Return the value, NaN for a code that is no measurement, or None if the frame is another page."""
        raw = self._raw(data)
        if raw is None:
            return None
        if raw >= self._first_code or raw in (self._signal.choices or ()):
            return math.nan
        value = raw * float(self._signal.scale) + self._signal.offset
        return value if math.isfinite(value) else math.nan

    def _raw(self, data: bytes) -> float | None:
        if self._multiplexer is not None and self._multiplexer._raw(data) not in self._pages:
            return None
        length = self._signal.length
        spare_bits = 8 * len(data) - self._end_bit
        if spare_bits < 0:
            raise MalformedFrame
        if self._is_big_endian:
            shifted = int.from_bytes(data, "big") >> spare_bits
        else:
            shifted = int.from_bytes(data, "little") >> self._signal.start
        bits = shifted & ((1 << length) - 1)
        if self._signal.is_float:
            return float(struct.unpack(_FLOAT_FORMATS[length], bits.to_bytes(length // 8))[0])
        is_negative = self._signal.is_signed and bits >> (length - 1)
        return bits - (1 << length) if is_negative else bits


class _WantedMessage:
    """A message that has wanted signals. It is taken from one sender at a time, so that none are mixed.

    Attributes:
        sender: The sender whose frames are taken.
        other_bus: Another bus on which the message's id was passed over.
        rival_address: An address that has taken turns with the sender's, where the DBC names neither.
    """

    def __init__(self, message: Message) -> None:
        self.name = message.name
        self.id = _id_of(message)
        self.readers: dict[str, _SignalReader] = {}
        self.sender: _Sender | None = None
        self.other_bus: str | None = None
        self.rival_address: int | None = None
        self._named_address = self.id.number & 0xFF
        self._earlier_addresses: set[int] = set()
        self._heard_s = -math.inf

    def accepts(self, frame: Frame) -> bool:
        sender = _Sender(frame.bus, frame.id.number & 0xFF)
        if self.sender is not None and sender != self.sender:
            if sender.bus != self.sender.bus and abs(frame.time_s - self._heard_s) < _BUS_TIMEOUT_S:
                self.other_bus = sender.bus
                return False
            if not self._accepts_address(self.sender.address, sender.address):
                return False
        self.sender = sender
        self._heard_s = frame.time_s
        return True

    def _accepts_address(self, present: int, new: int) -> bool:
        # Beside the address that the DBC names, any other is another device, such as a second pack.
        if self._named_address in (present, new):
            self.rival_address = None
            return new == self._named_address
        if self.rival_address is not None:
            return new == present
        # A device may claim a new address. If an old one comes back, there are two devices.
        if new in self._earlier_addresses:
            self.rival_address = present
        self._earlier_addresses.add(present)
        self._earlier_addresses.discard(new)
        return True


class Decoded(NamedTuple):
    """What one frame holds."""

    values: dict[str, float]
    """By the names that were asked for. NaN stands for a code such as "not ready"."""
    is_new_sender: bool = False
    """Whether the earlier frames of this message came from another sender."""


_NOTHING = Decoded({})


class CanDecoder:
    """Decodes the wanted signals of one bus or log.

    Args:
        dbc: The description of the frames.
        names: The wanted signals, each as `Signal` or `Message.Signal`.

    Raises:
        InputError: A name is not that of exactly one sound signal.
    """

    def __init__(self, dbc: Dbc, names: Iterable[str]) -> None:
        self._dbc = dbc
        self._described_ids = {_id_of(message) for message in dbc.messages}
        self._messages_by_pgn_count = Counter(_pgn(id.number) for id in self._described_ids if id.is_extended)
        self._wanted_by_id: dict[FrameId, _WantedMessage] = {}
        self._wanted_by_pgn: dict[int, _WantedMessage] = {}
        self._other_ids: set[FrameId] = set()
        for name in names:
            self._want(name, dbc.find(name))

    def decode(self, frame: Frame) -> Decoded:
        """Return the wanted signals that a frame holds. A page that the DBC does not know holds none.

        Raises:
            MalformedFrame: The frame is too short for a wanted signal.
        """
        message = self._message_of(frame.id)
        if message is None:
            if len(self._other_ids) < _MAX_IDS_REMEMBERED:
                self._other_ids.add(frame.id)
            return _NOTHING
        previous_sender = message.sender
        if not message.accepts(frame):
            return _NOTHING
        values = {}
        for name, reader in message.readers.items():
            try:
                value = reader.read(frame.data)
            except MalformedFrame:
                raise MalformedFrame(f"it is too short for the DBC's {message.name}") from None
            if value is not None:
                values[name] = value
        return Decoded(values, is_new_sender=message.sender != previous_sender)

    def ambiguity(self) -> str | None:
        """Describe a J1939 message that comes from two addresses, if the DBC names neither."""
        for message in self._wanted_by_pgn.values():
            if message.sender and message.rival_address is not None:
                return (
                    f"{message.name} comes from the addresses 0x{message.sender.address:02X} and "
                    f"0x{message.rival_address:02X}. Make the right one the last byte of its id in "
                    f"{self._dbc.path}."
                )
        return None

    def notes(self) -> list[str]:
        """Return a sentence for each message that never came, or that was also heard on another bus."""
        notes = []
        for message in self._wanted_by_id.values():
            if message.sender is None:
                notes.append(f"No frame of {message.name} ({message.id}) came.")
            elif message.other_bus is not None:
                notes.append(
                    f"{message.name} was read from bus {message.sender.bus}, "
                    f"and its id on bus {message.other_bus} was passed over."
                )
        return notes

    def why_no_values(self) -> str:
        """Explain why the frames so far have given no value."""
        if any(message.sender for message in self._wanted_by_id.values()):
            return "the DBC's messages come, but with no valid value of the wanted signals"
        if not self._other_ids:
            return "there is no CAN data frame"
        return (
            f"no frame has a wanted id ({_list_ids(self._wanted_by_id)}), "
            f"and the frames have the ids {_list_ids(self._other_ids)}"
        )

    def _want(self, name: str, dbc_signal: DbcSignal) -> None:
        message = dbc_signal.message
        is_j1939 = message.is_extended_frame and (self._dbc.is_j1939 or message.protocol == "j1939")
        wanted = self._wanted_by_id.setdefault(_id_of(message), _WantedMessage(message))
        try:
            wanted.readers[name] = _SignalReader(message, dbc_signal.signal, is_j1939)
        except (ValueError, KeyError) as error:
            raise InputError(f"{self._dbc.path}: {name} cannot be decoded ({error}). Correct it.") from error
        # Where the DBC itself tells a PGN's senders apart, as for two packs, only the whole id will do.
        pgn = _pgn(message.frame_id)
        if (is_j1939 or _looks_like_j1939(wanted.id)) and self._messages_by_pgn_count[pgn] == 1:
            self._wanted_by_pgn[pgn] = wanted

    def _message_of(self, id: FrameId) -> _WantedMessage | None:
        if id in self._described_ids or not id.is_extended:
            return self._wanted_by_id.get(id)
        return self._wanted_by_pgn.get(_pgn(id.number))


def _id_of(message: Message) -> FrameId:
    return FrameId(message.frame_id, message.is_extended_frame)


def _pgn(number: int) -> int:
    """Return J1939's parameter group number: an extended id without its priority and its addresses."""
    pgn = (number >> 8) & 0x3FFFF
    return pgn if _is_broadcast(number) else pgn & ~0xFF


def _is_broadcast(number: int) -> bool:
    return (number >> 16) & 0xFF >= _J1939_FIRST_BROADCAST_FORMAT


def _looks_like_j1939(id: FrameId) -> bool:
    """Recognise a J1939 message in a DBC that does not declare its protocol."""
    return id.is_extended and (_is_broadcast(id.number) or id.number & 0xFF == _J1939_NULL_ADDRESS)


def _list_ids(ids: Iterable[FrameId]) -> str:
    texts = [str(id) for id in sorted(ids)]
    return ", ".join(texts[:_MAX_IDS_SHOWN]) + (" and others" if len(texts) > _MAX_IDS_SHOWN else "")
