"""Load a DBC file, even one with faults, and find its signals by name."""

import difflib
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import cantools
from cantools.database.can import Message, Signal

from packsight_models.protocol.can.frames import MAX_EXTENDED_ID, MAX_STANDARD_ID
from packsight_models.protocol.errors import InputError

MAX_DBC_BYTES = 32 << 20
"""Chosen by judgement. A DBC of all J1939's messages takes a few MiB."""

_OTHER_DATABASE_SUFFIXES = (".arxml", ".kcd", ".sym")
"""cantools reads these too. Their faults are not worked around."""

_EXTENDED_FLAG = 1 << 31
"""A DBC marks an extended id by adding this to it."""

_MESSAGE_LINE = re.compile(r"\s*BO_\s+(?P<id>\d{1,10})\s+(?P<name>[^\s:]+)\s*:\s*(?P<length>\d{1,4})")
_SIGNAL_LINE = re.compile(r"\s*SG_\s+(?P<name>[^\s:]+)(?P<layout>[^\[\"]*)")
"""The layout is the multiplexing, the bits and the scale. The range, unit and receivers are not needed."""
_DETAIL = re.compile(
    r'^[ \t]*(?P<keyword>VAL_|SIG_VALTYPE_|SG_MUL_VAL_|BA_[ \t]+"SystemSignalLongSymbol"[ \t]+SG_)'
    r'[ \t]+(?P<id>\d{1,10})[ \t]+(?P<signal>\w+)(?P<rest>(?:"[^"\n]*"|\n(?=\s*[-\d])|[^";\n])*)',
    re.MULTILINE,
)
"""The statements that also bear on a signal: its named values, its type, its pages and its full name."""
_J1939_DECLARATION = re.compile(
    r'^[ \t]*BA_(?:DEF_DEF_)?[ \t]+"(?:ProtocolType|VFrameFormat)"[ \t]+"J1939', re.MULTILINE
)
_PREAMBLE = 'VERSION ""\nBA_DEF_ SG_ "SystemSignalLongSymbol" STRING;\n'
_NO_MESSAGE = "VECTOR__INDEPENDENT_SIG_MSG"
"""Vector's tools keep the signals that belong to no message under this name."""


class DbcSignal(NamedTuple):
    message: Message
    signal: Signal

    @property
    def full_name(self) -> str:
        return f"{self.message.name}.{self.signal.name}"


@dataclass
class _MessageText:
    """The statements of one message, without all that decoding does not need."""

    name: str
    dbc_id: int
    length: int
    layouts: dict[str, str] = field(default_factory=dict)
    """By signal."""
    line_numbers: dict[str, int] = field(default_factory=dict)
    details: list[re.Match[str]] = field(default_factory=list)

    def parse(self, signal_names: list[str]) -> Message | None:
        """Have cantools read the message with only these signals, or return None if it cannot."""
        number = self.dbc_id & MAX_EXTENDED_ID
        # Hand-written DBCs often leave out the flag of an extended id.
        is_extended = self.dbc_id > MAX_STANDARD_ID
        dbc_id = number | _EXTENDED_FLAG if is_extended else number
        lines = [f"BO_ {dbc_id} Message: {self.length} Node"]
        lines += [f' SG_ {name}{self.layouts[name]} [0|0] "" Node' for name in signal_names]
        for detail in self.details:
            if detail["signal"] in signal_names:
                lines.append(f"{detail['keyword']} {dbc_id} {detail['signal']}{detail['rest']};")
        messages = _parse_database(_PREAMBLE + "\n".join(lines), "dbc")
        if not messages:
            return None
        messages[0].name = self.name
        return messages[0]


class Dbc:
    """The signals of one DBC file. A fault in it matters only to the signal that it is in.

    Attributes:
        is_j1939: Whether the file declares its protocol to be J1939.

    Raises:
        InputError: The file cannot be read, or describes no signal.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._faulty_lines: dict[str, int] = {}
        text = _read_text(path)
        suffix = path.suffix.lower()
        if suffix in _OTHER_DATABASE_SUFFIXES:
            self.messages = _parse_database(text, suffix.removeprefix(".")) or []
        else:
            self.messages = _parse_database(text, "dbc") or self._parse_each_message(text)
        self.is_j1939 = bool(_J1939_DECLARATION.search(text))

        self._signals_by_name: dict[str, list[DbcSignal]] = defaultdict(list)
        for message in self.messages:
            for signal in message.signals:
                dbc_signal = DbcSignal(message, signal)
                self._signals_by_name[signal.name].append(dbc_signal)
                self._signals_by_name[dbc_signal.full_name].append(dbc_signal)
        if not self._signals_by_name:
            raise InputError(f"{path} is no DBC: it describes no signal. Correct the path given as dbc.")

    @property
    def names(self) -> list[str]:
        """Each signal's name, both alone and as `Message.Signal`. The faulty signals come last."""
        return list(dict.fromkeys([*self._signals_by_name, *self._faulty_lines]))

    def find(self, name: str) -> DbcSignal:
        """Return the signal that is called `Signal` or `Message.Signal`.

        Raises:
            InputError: There is no such signal, there are several, or its description has a fault.
        """
        if name in self._faulty_lines:
            raise InputError(
                f"{self.path}, line {self._faulty_lines[name]}: the signal {name} cannot be read. "
                "Correct that line, and any other that names the signal."
            )
        matches = self._signals_by_name.get(name, [])
        if not matches:
            similar = difflib.get_close_matches(name, self._signals_by_name)
            advice = f"Did you mean {' or '.join(similar)}?" if similar else "Check its name."
            raise InputError(f"{self.path} has no signal {name!r}. {advice}")
        if len(matches) > 1:
            full_names = " or ".join(dict.fromkeys(match.full_name for match in matches))
            raise InputError(
                f"{self.path} has {len(matches)} signals named {name!r}. Say which is meant: {full_names}."
            )
        return matches[0]

    def _parse_each_message(self, text: str) -> list[Message]:
        messages = []
        for message_text in _split_into_messages(text):
            names = list(message_text.layouts)
            message = message_text.parse(names) or self._parse_sound_signals(message_text)
            if message is not None:
                messages.append(message)
        return messages

    def _parse_sound_signals(self, message_text: _MessageText) -> Message | None:
        """Read a message without its faulty signals, and note where those are."""
        sound_names = []
        for name, line_number in message_text.line_numbers.items():
            if message_text.parse([name]):
                sound_names.append(name)
            else:
                self._faulty_lines[name] = line_number
                self._faulty_lines[f"{message_text.name}.{name}"] = line_number
        # Without its multiplexer, a page's signal would be read from every page.
        lost_multiplexer = any(
            message_text.layouts[name].partition(":")[0].strip().endswith("M")
            for name in message_text.layouts.keys() - sound_names
        )
        return None if lost_multiplexer else message_text.parse(sound_names)


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_DBC_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} is no DBC ({error.strerror}). Correct the path given as dbc.") from error
    if len(content) > MAX_DBC_BYTES:
        raise InputError(f"{path} is over {MAX_DBC_BYTES >> 20} MiB. Keep only the battery's messages in it.")
    # Names are ASCII, so the code page of comments and units does not matter.
    return content.decode("utf-8-sig", "replace").replace("\r\n", "\n")


def _parse_database(text: str, database_format: str) -> list[Message] | None:
    try:
        database: Any = cantools.database.load_string(text, database_format, strict=False)
    except (cantools.database.errors.Error, RecursionError):
        return None
    return list(database.messages)


def _split_into_messages(text: str) -> list[_MessageText]:
    messages = []
    current: _MessageText | None = None
    for line_number, line in enumerate(text.split("\n"), 1):
        if line.split(maxsplit=1)[:1] == ["BO_"]:
            # The signals below a message that cannot be read must not be given to the one before it.
            current = None
            header = _MESSAGE_LINE.match(line)
            if header and header["name"] != _NO_MESSAGE:
                current = _MessageText(header["name"], int(header["id"]), int(header["length"]))
                messages.append(current)
        elif current and (signal := _SIGNAL_LINE.match(line)):
            current.layouts[signal["name"]] = signal["layout"]
            current.line_numbers[signal["name"]] = line_number

    by_id = {message.dbc_id: message for message in messages}
    for detail in _DETAIL.finditer(text):
        if int(detail["id"]) in by_id:
            by_id[int(detail["id"])].details.append(detail)
    return messages
