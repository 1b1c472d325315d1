"""Read a vehicle's history in fixed blocks of time.

Blocks bound the memory, and are the same however the rows were imported and cut into segments.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from packsight_ingest.store import Segment, Store
from packsight_ingest.store.segments.files import overlaps
from packsight_models.preprocessing.equivalent_cell import EQUIVALENT_CELL_SIGNALS
from packsight_models.protocol.signals import Telemetry, concatenate
from packsight_models.protocol.timestamps import datetime64_from_unix, unix_seconds

_BLOCK_S = 30 * 86400
# A charge belongs to the block in which it ends; the margins hold the rest of it, and the sleeps around it.
_MARGIN_S = 2 * 86400
_EXTREMES = {
    "cell_voltage_v": ("cell_voltage_min_v", "cell_voltage_max_v"),
    "probe_temperature_c": ("temperature_min_c", "temperature_max_c"),
}


@dataclass(frozen=True, order=True)
class Block:
    start_s: float

    @property
    def end_s(self) -> float:
        return self.start_s + _BLOCK_S

    def holds(self, time_s: float) -> bool:
        return self.start_s <= time_s < self.end_s

    @property
    def reach(self) -> tuple[np.datetime64, np.datetime64]:
        """With its margins."""
        return datetime64_from_unix(self.start_s - _MARGIN_S), datetime64_from_unix(self.end_s + _MARGIN_S)

    def touched(self, segments: Sequence[Segment]) -> list[Segment]:
        start, end = self.reach
        return [segment for segment in segments if overlaps(segment, start, end)]


class VehicleHistory:
    """A vehicle's rows as they stood when this was made."""

    def __init__(self, store: Store, vehicle_id: str) -> None:
        self._files, self.segments = store.files, store.segments(vehicle_id)

    @cached_property
    def blocks(self) -> list[Block]:
        numbers: set[int] = set()
        for segment in self.segments:
            first, last = unix_seconds(np.array([segment.first_time, segment.last_time])) // _BLOCK_S
            numbers.update(range(int(first), int(last) + 1))
        return [Block(number * _BLOCK_S) for number in sorted(numbers)]

    @cached_property
    def signals(self) -> dict[str, int]:
        """Each one's greatest width."""
        return dict(sorted({item for segment in self.segments for item in segment.signals.items()}))

    def read(self, start: np.datetime64, end: np.datetime64, signals: Sequence[str]) -> Telemetry:
        return concatenate(list(self._files.scan(self.segments, start, end, signals)))

    def pack_signals(self, block: Block) -> Telemetry:
        """The block with its margins, one value a row. Unreported extremes come from the arrays."""
        touched = block.touched(self.segments)
        arrays = [
            name
            for name, extremes in _EXTREMES.items()
            if any(name in own.signals and not own.signals.keys() >= {*extremes} for own in touched)
        ]
        parts = self._files.scan(touched, *block.reach, [*EQUIVALENT_CELL_SIGNALS, *arrays])
        return concatenate([_with_extremes(part) for part in parts])

    def scan(self, block: Block, signals: Sequence[str]) -> Iterator[Telemetry]:
        """The block without its margins, a segment at a time."""
        return self._files.scan(
            self.segments, datetime64_from_unix(block.start_s), datetime64_from_unix(block.end_s), signals
        )


def _with_extremes(part: Telemetry) -> Telemetry:
    signals = dict(part.signals)
    for name, extremes in _EXTREMES.items():
        if (values := signals.pop(name, None)) is not None:
            for extreme, pick in zip(extremes, (np.fmin, np.fmax), strict=True):
                signals.setdefault(extreme, pick.reduce(values, axis=1).astype(float))
    return Telemetry(part.time, signals)
