"""Rows from a CAN bus or a recording of one, decoded by a DBC."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import can
import cantools

from packsight_edge.sources.native import Row
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import SIGNALS

_STALE_S = {None: 5.0, "cell": 120.0, "probe": 120.0}


@dataclass(frozen=True)
class Tap:
    """A native signal is the DBC's times `scale`. A value with a name, like "not ready", is none."""

    signal: str | list[str]
    scale: float = 1.0

    @property
    def names(self) -> list[str]:
        return [self.signal] if isinstance(self.signal, str) else self.signal


def can_rows(
    folder: Path,
    dbc: str,
    signals: Mapping[str, Any],
    log: str | None = None,
    interface: str = "socketcan",
    channel: str = "can0",
    interval_s: float = 1.0,
) -> Iterator[Row]:
    """The bus is only listened to. A row has the interval's mean current, and the last of all else."""
    taps = {name: Tap(**own) if isinstance(own, dict) else Tap(own) for name, own in signals.items()}
    database = load_dbc(folder / dbc)
    known = {signal.name for message in database.messages for signal in message.signals}
    for name, tap in taps.items():
        if name not in SIGNALS or set(tap.names) - known or not interval_s > 0:
            raise InputError(f"[source.signals] {name} must be a native signal, and name signals of {dbc}.")
    return _sampled(
        decoded(_frames(folder / log if log else None, interface, channel), database), taps, interval_s
    )


def load_dbc(path: Path) -> Any:
    try:
        return cantools.database.load_file(path)
    except (OSError, ValueError, cantools.database.errors.Error) as error:
        raise InputError(f"{path} is no DBC ({error}).") from error


def decoded(frames: Iterable[can.Message], database: Any) -> Iterator[tuple[float, dict[str, float]]]:
    """Each frame's time and signals; none, for one that the DBC does not describe or that is malformed."""
    ids = {message.frame_id for message in database.messages}
    for frame in frames:
        values = {}
        if frame.arbitration_id in ids and not (frame.is_error_frame or frame.is_remote_frame):
            try:
                values = database.decode_message(frame.arbitration_id, frame.data)
            except (cantools.database.errors.Error, KeyError):
                values = {}
        yield (
            frame.timestamp,
            {name: v if isinstance(v, int | float) else math.nan for name, v in values.items()},
        )


def _frames(log: Path | None, interface: str, channel: str) -> Iterator[can.Message]:
    try:
        with can.LogReader(log) if log else can.Bus(channel, interface, ignore_config=True) as frames:
            yield from frames
    except (OSError, ValueError, can.CanError) as error:
        raise InputError(f"{log or channel} cannot be read as CAN ({error}).") from error


def _sampled(
    frames: Iterable[tuple[float, dict[str, float]]], taps: Mapping[str, Tap], interval_s: float
) -> Iterator[Row]:
    latest: dict[str, tuple[float, float]] = defaultdict(lambda: (-math.inf, math.nan))
    current, currents = taps["current_a"].names[0] if "current_a" in taps else "", list[float]()
    due_s = math.nan
    for time_s, values in frames:
        if time_s > due_s:
            if currents:
                latest[current] = due_s, round(sum(currents) / len(currents), 2)
            if row := _row(latest, taps, due_s):
                yield due_s, row
            currents = []
        if not time_s <= due_s or time_s < due_s - 2 * interval_s:
            due_s = math.ceil(time_s / interval_s) * interval_s
        latest.update((name, (time_s, value)) for name, value in values.items())
        if math.isfinite(values.get(current, math.nan)):
            currents.append(values[current])


def _row(latest: Mapping[str, tuple[float, float]], taps: Mapping[str, Tap], now_s: float) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name, tap in taps.items():
        dimension = SIGNALS[name].dimension
        own = [
            round(v * tap.scale, 6) if now_s - t < _STALE_S[dimension] else math.nan
            for t, v in map(latest.__getitem__, tap.names)
        ]
        if any(map(math.isfinite, own)):
            row[name] = own if dimension else own[0]
    return row
