"""Rows from a CAN bus or a recording of one, decoded by a DBC."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import can

from packsight_edge.sources.native import Row
from packsight_models.protocol.can_decoding import CanDecoder, MalformedFrame
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import SIGNALS

_MAX_PACK_VALUE_AGE_S = 5.0
"""A value of the whole pack is sent many times a second, so one that is older than this is stale."""

_MAX_CELL_VALUE_AGE_S = 120.0
"""Cells and probes are sent a few at a time, and a whole round of them can take a minute."""


@dataclass(frozen=True)
class SignalMapping:
    """How a native signal follows from the DBC's. The fields are the keys of `[source.signals]`."""

    signal: str | list[str]
    """The DBC signal, or one for each cell or probe."""
    scale: float = 1.0

    @property
    def dbc_signals(self) -> list[str]:
        return [self.signal] if isinstance(self.signal, str) else self.signal


class _Reading(NamedTuple):
    time_s: float
    value: float


def can_rows(
    folder: Path,
    dbc: str,
    signals: Mapping[str, Any],
    log: str | None = None,
    interface: str = "socketcan",
    channel: str = "can0",
    interval_s: float = 1.0,
) -> Iterator[Row]:
    """Yield a row for each interval, with the mean of the current and the last value of all else.

    All parameters but `folder` are the keys of a `[source]` of the kind `can`.

    Args:
        folder: The folder that `dbc` and `log` are relative to.
        dbc: The DBC file.
        signals: For each native signal, the DBC signal or signals, or a table of `signal` and `scale`.
        log: A recording to read in place of a live bus.
        interface: The python-can interface of a live bus.
        channel: That interface's channel.
        interval_s: The time between rows.

    Raises:
        InputError: The DBC cannot be read, or `signals` does not fit it.
    """
    decoder = CanDecoder(folder / dbc)
    mappings = {
        name: SignalMapping(**setting) if isinstance(setting, dict) else SignalMapping(setting)
        for name, setting in signals.items()
    }
    for name, mapping in mappings.items():
        if name not in SIGNALS or not set(mapping.dbc_signals) <= set(decoder.signal_names):
            raise InputError(f"[source.signals] {name} must be a native signal, and name signals of {dbc}.")
    if not interval_s > 0:
        raise InputError("[source] interval_s must be above 0.")
    frames = _frames(folder / log if log else None, interface, channel)
    return _rows_by_interval(frames, decoder, mappings, interval_s)


def _frames(log: Path | None, interface: str, channel: str) -> Iterator[can.Message]:
    try:
        with can.LogReader(log) if log else can.Bus(channel, interface, ignore_config=True) as frames:
            yield from frames
    except (OSError, ValueError, can.CanError) as error:
        raise InputError(f"{log or channel} cannot be read as CAN ({error}).") from error


def _rows_by_interval(
    frames: Iterable[can.Message],
    decoder: CanDecoder,
    mappings: Mapping[str, SignalMapping],
    interval_s: float,
) -> Iterator[Row]:
    current_signal = mappings["current_a"].dbc_signals[0] if "current_a" in mappings else ""
    latest: dict[str, _Reading] = {}
    currents: list[float] = []
    interval_end_s: float | None = None
    for frame in frames:
        time_s = frame.timestamp
        if interval_end_s is not None and time_s > interval_end_s:
            if currents:
                latest[current_signal] = _Reading(interval_end_s, round(sum(currents) / len(currents), 2))
            values = _native_values(latest, mappings, interval_end_s)
            if values:
                yield Row(interval_end_s, values)
            currents = []
            interval_end_s = None
        # A new interval also starts if the clock was put back.
        if interval_end_s is None or time_s < interval_end_s - 2 * interval_s:
            interval_end_s = math.ceil(time_s / interval_s) * interval_s

        try:
            decoded = decoder.decode(frame)
        except MalformedFrame:
            continue
        for name, value in decoded.items():
            latest[name] = _Reading(time_s, value)
        if math.isfinite(decoded.get(current_signal, math.nan)):
            currents.append(decoded[current_signal])


def _native_values(
    latest: Mapping[str, _Reading], mappings: Mapping[str, SignalMapping], now_s: float
) -> dict[str, Any]:
    """Return the native signals that have a fresh value."""
    row: dict[str, Any] = {}
    for name, mapping in mappings.items():
        is_array = SIGNALS[name].dimension is not None
        max_age_s = _MAX_CELL_VALUE_AGE_S if is_array else _MAX_PACK_VALUE_AGE_S
        values = []
        for dbc_signal in mapping.dbc_signals:
            reading = latest.get(dbc_signal)
            if reading and now_s - reading.time_s < max_age_s:
                values.append(round(reading.value * mapping.scale, 6))
            else:
                values.append(math.nan)
        if any(math.isfinite(value) for value in values):
            row[name] = values if is_array else values[0]
    return row
