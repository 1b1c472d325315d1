"""Rows from a CAN bus or a recording of one, decoded by a DBC."""

import gzip
import logging
import math
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, tzinfo
from itertools import chain, islice
from pathlib import Path
from shutil import copyfileobj
from typing import Any
from zoneinfo import ZoneInfo

from packsight_edge.sources.can_adapter import AdapterSettings, live_frames
from packsight_edge.sources.native import Row, SourceReport
from packsight_models.protocol.can.binary_logs import MAGIC_BYTES, BinaryLog, recognise_binary_log
from packsight_models.protocol.can.dbc import Dbc
from packsight_models.protocol.can.decoder import CanDecoder, MalformedFrame
from packsight_models.protocol.can.frames import Frame
from packsight_models.protocol.can.rows import CanRow, RowBuilder
from packsight_models.protocol.can.text_logs import KNOWN_LOGS, recognise_text_log
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import SIGNALS

logger = logging.getLogger("packsight.edge")

_HEAD_LINES = 200
"""How many lines of a recording are searched for what tells its kind."""

_FRAMES_PER_DIAGNOSIS = 1000
"""While frames give no rows, the cause is worked out again after this many."""


@dataclass(frozen=True)
class SignalMapping:
    """How a native signal follows from the DBC's. The fields are the keys of `[source.signals]`."""

    signal: str | list[str]
    """The DBC signal, or one for each cell or probe."""
    scale: float = 1.0
    offset: float = 0.0
    """The DBC's value × `scale` + `offset` is in the native unit."""

    def __post_init__(self) -> None:
        if not (self.dbc_signals and math.isfinite(self.scale + self.offset) and self.scale):
            raise InputError("[source.signals] needs a signal for each entry, and a scale that is not 0.")

    @property
    def dbc_signals(self) -> list[str]:
        return [self.signal] if isinstance(self.signal, str) else self.signal


def can_rows(
    folder: Path,
    dbc: str,
    signals: Mapping[str, Any],
    log: str | None = None,
    timezone: str | None = None,
    interval_s: float = 1.0,
    report: SourceReport | None = None,
    **adapter: Any,
) -> Iterator[Row]:
    """Yield a row for each interval, with the mean of the current and the last value of all else.

    All parameters but `folder` and `report` are the keys of a `[source]` of the kind `can`.

    Args:
        folder: The folder that `dbc` and `log` are relative to.
        dbc: The DBC file.
        signals: For each native signal, the DBC signal or signals, or the fields of a `SignalMapping`.
        log: A recording to read in place of a live bus.
        timezone: The zone of a date in the recording that names none. By default that is UTC.
        interval_s: The time between rows.
        report: Is told what is wrong with the frames.
        adapter: The fields of `AdapterSettings`, for a live bus.

    Raises:
        InputError: The DBC cannot be read, or `signals` does not fit it.
    """
    mappings = {
        name: SignalMapping(**setting) if isinstance(setting, dict) else SignalMapping(setting)
        for name, setting in dict(signals).items()
    }
    for name in mappings.keys() - SIGNALS.keys():
        raise InputError(f"[source.signals] {name} is no native signal. Give any of {', '.join(SIGNALS)}.")
    if not interval_s > 0:
        raise InputError("[source] interval_s must be above 0.")
    adapter_settings = AdapterSettings(**adapter)

    wanted = [signal for mapping in mappings.values() for signal in mapping.dbc_signals]
    decoder = CanDecoder(Dbc(folder / dbc), wanted)
    averaged = mappings["current_a"].dbc_signals if "current_a" in mappings else []
    held = [signal for name in mappings if SIGNALS[name].dimension for signal in mappings[name].dbc_signals]
    builder = RowBuilder(decoder, averaged, held, interval_s)
    if log:
        frames: Iterable[Frame | None] = _recorded_frames(folder / log, _zone(timezone))
    else:
        frames = live_frames(adapter_settings, silence_s=interval_s)
    rows = _rows(frames, decoder, builder, report or SourceReport())
    return (Row(row.time_s, _native_values(row, mappings)) for row in rows)


def _rows(
    frames: Iterable[Frame | None], decoder: CanDecoder, builder: RowBuilder, report: SourceReport
) -> Iterator[CanRow]:
    """Gather frames into rows. None stands for silence, which ends a row: it may be the pack's last word."""
    malformed: str | None = None
    for number, frame in enumerate(chain(frames, [None])):
        try:
            row = builder.finish_row() if frame is None else builder.add(frame)
        except MalformedFrame as error:
            malformed = f"a frame cannot be decoded, as {error}"
            row = None
        if row is not None:
            malformed = None
            report.cause = "no more of the DBC's messages come"
            report.warning = decoder.ambiguity()
            yield row
        elif (frame is None or number % _FRAMES_PER_DIAGNOSIS == 0) and (malformed or not report.row_count):
            report.cause = malformed or decoder.why_no_values()


def _native_values(row: CanRow, mappings: Mapping[str, SignalMapping]) -> dict[str, Any]:
    """Return the native signals that have a value in the row."""
    native: dict[str, Any] = {}
    for name, mapping in mappings.items():
        raw_values = [row.values.get(signal, math.nan) for signal in mapping.dbc_signals]
        values = [round(raw * mapping.scale + mapping.offset, 6) for raw in raw_values]
        if any(math.isfinite(value) for value in values):
            native[name] = values if SIGNALS[name].dimension else values[0]
    return native


def _zone(name: str | None) -> tzinfo:
    try:
        return UTC if name is None else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"[source] timezone {name!r} is unknown. Give one such as Europe/Berlin.") from None


def _recorded_frames(path: Path, zone: tzinfo) -> Iterator[Frame]:
    open_file = gzip.open if path.suffix == ".gz" else open
    try:
        with open_file(path, "rb") as file:
            binary_kind = recognise_binary_log(file.read(MAGIC_BYTES))
            if binary_kind:
                file.seek(0)
                with tempfile.NamedTemporaryFile() as unpacked:
                    copyfileobj(file, unpacked)
                    unpacked.flush()
                    yield from BinaryLog(binary_kind, zone, path).frames(Path(unpacked.name))
                return
        with open_file(path, "rt", encoding="utf-8-sig", errors="replace") as lines:
            yield from _text_frames(lines, path, zone)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({error}). Correct the path given as log.") from error


def _text_frames(lines: Iterable[str], path: Path, zone: tzinfo) -> Iterator[Frame]:
    first_lines = list(islice(lines, _HEAD_LINES))
    text_log = recognise_text_log(first_lines)
    if text_log is None:
        raise InputError(f"{path} is no CAN log of a known kind. Give {KNOWN_LOGS}.")
    reader = text_log(zone)
    torn_count = 0
    for line in chain(first_lines, lines):
        try:
            frame = reader.parse(line.strip()) if line.strip() else None
        except ValueError:
            torn_count += 1
            continue
        if frame is not None:
            yield frame
    if torn_count:
        logger.warning("%s: %d lines were no whole frames, and were passed over.", path, torn_count)
