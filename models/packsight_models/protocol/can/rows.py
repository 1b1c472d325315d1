"""Gather the signals of many frames into one row for each interval."""

import math
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from packsight_models.protocol.can.decoder import CanDecoder
from packsight_models.protocol.can.frames import Frame

MAX_HOLD_S = 120.0
"""Cells and probes are sent a few at a time, and a whole round can take a minute. Chosen by judgement."""

_MAX_DISORDER_S = 1.0
"""Loggers write some frames late. A larger step back is a clock that was reset. Chosen by judgement."""

_MEAN_DECIMALS = 3


class CanRow(NamedTuple):
    time_s: float
    """The end of the interval."""
    values: dict[str, float]
    """By the signals' names in the DBC. A signal that has no valid value is left out."""


class _Reading(NamedTuple):
    time_s: float
    value: float


class RowBuilder:
    """Takes frames in the order in which they came.

    Args:
        decoder: Finds the signals in the frames.
        averaged: The signals of which a row has the interval's mean. Of the others it has the last value.
        held: The signals of cells and probes, which keep their value until it is sent again. Any other signal
            is only in the rows of the intervals in which it came.
        interval_s: The time between rows.
    """

    def __init__(
        self, decoder: CanDecoder, averaged: Collection[str], held: Collection[str], interval_s: float = 1.0
    ) -> None:
        self._decoder = decoder
        self._averaged = frozenset(averaged)
        self._held = frozenset(held)
        self._interval_s = interval_s
        self._end_s = -math.inf
        self._samples: defaultdict[str, list[float]] = defaultdict(list)
        self._held_readings: dict[str, _Reading] = {}

    def add(self, frame: Frame) -> CanRow | None:
        """Take a frame, and return the row of the interval that it ends, if any.

        Raises:
            MalformedFrame: The frame does not fit its message. Nothing is changed.
        """
        decoded = self._decoder.decode(frame)
        row = None
        if not self._end_s - self._interval_s - _MAX_DISORDER_S <= frame.time_s < self._end_s:
            row = self.finish_row()
            self._end_s = (math.floor(frame.time_s / self._interval_s) + 1) * self._interval_s
        for name, value in decoded.values.items():
            if decoded.is_new_sender:
                self._samples.pop(name, None)
            if not math.isnan(value):
                self._samples[name].append(value)
            if name in self._held:
                self._held_readings[name] = _Reading(frame.time_s, value)
        return row

    def finish_row(self) -> CanRow | None:
        """Return the row of the present interval, or None if no value came in it."""
        if not self._samples:
            return None
        values = {
            name: reading.value
            for name, reading in self._held_readings.items()
            if abs(self._end_s - reading.time_s) <= MAX_HOLD_S and not math.isnan(reading.value)
        }
        for name, samples in self._samples.items():
            is_averaged = name in self._averaged
            values[name] = round(sum(samples) / len(samples), _MEAN_DECIMALS) if is_averaged else samples[-1]
        self._samples.clear()
        return CanRow(self._end_s, values)
