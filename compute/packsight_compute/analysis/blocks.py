"""Read a vehicle's history in fixed blocks of time.

Blocks bound the memory that an analysis needs. They lie on a fixed grid, so they are the same however the
rows were imported and cut into segments. See docs/reference/analysis.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from packsight_ingest.store import Segment, Store
from packsight_ingest.store.segments.files import overlaps
from packsight_models.preprocessing.episodes import Episode
from packsight_models.preprocessing.equivalent_cell import (
    EQUIVALENT_CELL_SIGNALS,
    EquivalentCellSeries,
    build_equivalent_cell,
)
from packsight_models.protocol.signals import Telemetry, concatenate
from packsight_models.protocol.timestamps import DAY_S, datetime64_from_unix, unix_time_s

BLOCK_S = int(30 * DAY_S)
"""The length of a block, chosen by judgement. It is an integer because stored keys hold a block's repr."""

_MARGIN_S = 2 * DAY_S
"""How much is read on each side of a block, chosen by judgement.

A charge belongs to the block in which it ends. The margins hold the rest of it, and the sleeps around it.
"""

_EXTREMES_OF_ARRAY = {
    "cell_voltage_v": ("cell_voltage_min_v", "cell_voltage_max_v"),
    "probe_temperature_c": ("temperature_min_c", "temperature_max_c"),
}
"""The signals that have a value for each cell or probe, with the names of their minimum and maximum."""


@dataclass(frozen=True, order=True)
class Block:
    """Thirty days of a vehicle's history. Stored keys hold its repr, so do not rename it or its field."""

    start_s: int
    """Seconds since 1970: a multiple of `BLOCK_S`."""

    @property
    def end_s(self) -> int:
        return self.start_s + BLOCK_S

    @property
    def margin_start(self) -> np.datetime64:
        """The time at which the margin before the block starts."""
        return datetime64_from_unix(self.start_s - _MARGIN_S)

    @property
    def margin_end(self) -> np.datetime64:
        """The time at which the margin after the block ends. No later row affects the block."""
        return datetime64_from_unix(self.end_s + _MARGIN_S)

    def contains(self, time_s: float) -> bool:
        """Return whether the time lies in the block itself, not counting its margins."""
        return self.start_s <= time_s < self.end_s

    def overlapping_segments(self, segments: Sequence[Segment]) -> list[Segment]:
        """Return the segments that overlap the block or its margins."""
        start = self.margin_start
        end = self.margin_end
        return [segment for segment in segments if overlaps(segment, start, end)]


@dataclass(frozen=True)
class BlockSeries:
    """A block's rows, prepared for the accumulators."""

    block: Block
    cell_series: EquivalentCellSeries
    """The pack as one equivalent cell, over the block and its margins."""
    inner_rows: slice
    """The rows of `cell_series` that lie in the block itself. There is at least one."""
    episodes: list[Episode]
    """The drives, charges and rests of `cell_series`, margins included."""

    @property
    def inner_episodes(self) -> list[Episode]:
        """The episodes that end in the block itself, and so belong to it."""
        rows = self.inner_rows
        return [episode for episode in self.episodes if rows.start < episode.stop <= rows.stop]


class VehicleHistory:
    """A vehicle's telemetry as it stood when this object was made. Later writes are not seen.

    It holds the rows of the vehicle's present pack, including those from vehicles that the pack was in
    before. With `own_rows`, it holds instead all that this vehicle has logged, with whichever pack.
    """

    def __init__(self, store: Store, vehicle_id: str, own_rows: bool = False) -> None:
        self._files = store.files
        self.segments = store.segments(vehicle_id) if own_rows else store.packs.segments(vehicle_id)

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks that any segment spans, oldest first."""
        block_numbers: set[int] = set()
        for segment in self.segments:
            first = int(unix_time_s(segment.first_time) // BLOCK_S)
            last = int(unix_time_s(segment.last_time) // BLOCK_S)
            block_numbers.update(range(first, last + 1))
        return [Block(number * BLOCK_S) for number in sorted(block_numbers)]

    @cached_property
    def signal_widths(self) -> dict[str, int]:
        """Each stored signal's greatest width, which for cell voltages is the number of cells."""
        pairs = {pair for segment in self.segments for pair in segment.signals.items()}
        # Sorting puts each signal's greatest width last, where the dict keeps it.
        return dict(sorted(pairs))

    def read(self, start: np.datetime64, end: np.datetime64, signals: Sequence[str]) -> Telemetry:
        """Read the signals from `start` up to, but not including, `end`."""
        return concatenate(list(self._files.scan(self.segments, start, end, signals)))

    def scan(self, block: Block, signals: Sequence[str]) -> Iterator[Telemetry]:
        """Read the signals over the block without its margins, a segment at a time."""
        start = datetime64_from_unix(block.start_s)
        end = datetime64_from_unix(block.end_s)
        return self._files.scan(self.segments, start, end, signals)

    def pack_signals(self, block: Block) -> Telemetry:
        """Read the signals that have one value a row, over the block and its margins.

        Where a vehicle reports every cell or probe but not their extremes, the extremes are worked out.
        """
        segments = block.overlapping_segments(self.segments)
        arrays = [name for name in _EXTREMES_OF_ARRAY if any(_lacks_extremes(s, name) for s in segments)]
        signals = [*EQUIVALENT_CELL_SIGNALS, *arrays]
        parts = self._files.scan(segments, block.margin_start, block.margin_end, signals)
        return concatenate([_reduce_arrays_to_extremes(part) for part in parts])

    def equivalent_cell(self, block: Block, series: int | None, nominal_ah: float) -> EquivalentCellSeries:
        """Read the block and its margins as one equivalent cell of a pack with `series` cells in series."""
        return build_equivalent_cell(self.pack_signals(block), series, nominal_ah)


def _lacks_extremes(segment: Segment, array_name: str) -> bool:
    """Return whether the segment stores the array without its minimum or its maximum."""
    has_extremes = all(name in segment.signals for name in _EXTREMES_OF_ARRAY[array_name])
    return array_name in segment.signals and not has_extremes


def _reduce_arrays_to_extremes(part: Telemetry) -> Telemetry:
    signals = dict(part.signals)
    for array_name, (min_name, max_name) in _EXTREMES_OF_ARRAY.items():
        values = signals.pop(array_name, None)
        if values is not None:
            signals.setdefault(min_name, np.fmin.reduce(values, axis=1).astype(float))
            signals.setdefault(max_name, np.fmax.reduce(values, axis=1).astype(float))
    return Telemetry(part.time, signals)
