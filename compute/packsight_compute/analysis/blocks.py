"""Read a vehicle's history in fixed blocks of time.

Blocks bound the memory, and are the same however the rows were imported and cut into segments.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from packsight_ingest.store import Segment, Store
from packsight_models.field.continuity import instant, seconds
from packsight_models.field.track import TRACK_SIGNALS
from packsight_models.signals import Telemetry, concatenate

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

    def touches(self, segment: Segment) -> bool:
        """Whether the block, with its margins, needs any of the segment."""
        first_s, last_s = seconds(np.array([segment.first_time, segment.last_time]))
        return bool(first_s < self.end_s + _MARGIN_S and last_s >= self.start_s - _MARGIN_S)


def blocks_of(segments: list[Segment]) -> list[Block]:
    numbers: set[int] = set()
    for segment in segments:
        first, last = seconds(np.array([segment.first_time, segment.last_time])) // _BLOCK_S
        numbers.update(range(int(first), int(last) + 1))
    return [Block(number * _BLOCK_S) for number in sorted(numbers)]


def read_pack_signals(store: Store, vehicle_id: str, block: Block) -> Telemetry:
    """The block with its margins, one value a row. Extremes that are not reported come from the arrays."""
    reported = [set(segment.signals) for segment in store.segments(vehicle_id) if block.touches(segment)]
    arrays = [
        name
        for name, extremes in _EXTREMES.items()
        if any(name in signals and not signals.issuperset(extremes) for signals in reported)
    ]
    span = instant(block.start_s - _MARGIN_S), instant(block.end_s + _MARGIN_S)
    parts = [_with_extremes(part) for part in store.scan(vehicle_id, *span, [*TRACK_SIGNALS, *arrays])]
    return concatenate(parts)


def scan_block(store: Store, vehicle_id: str, block: Block, signals: Sequence[str]) -> Iterator[Telemetry]:
    """The block without its margins, a segment at a time."""
    return store.scan(vehicle_id, instant(block.start_s), instant(block.end_s), signals)


def _with_extremes(part: Telemetry) -> Telemetry:
    signals = dict(part.signals)
    for name, extremes in _EXTREMES.items():
        if (values := signals.pop(name, None)) is not None:
            for extreme, pick in zip(extremes, (np.fmin, np.fmax), strict=True):
                signals.setdefault(extreme, pick.reduce(values, axis=1).astype(float))
    return Telemetry(part.time, signals)
