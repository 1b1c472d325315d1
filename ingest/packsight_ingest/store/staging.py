"""Hold a transaction's rows until it commits, in bounded memory."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from packsight_models.protocol.errors import Unavailable
from packsight_models.protocol.signals import Telemetry, concatenate

_MAX_VALUES_IN_MEMORY = 16_000_000
"""At most 128 MB, at eight bytes a value. It was chosen by judgement."""


def count_values(rows: Telemetry) -> int:
    """Count the times and the values of all signals."""
    return len(rows) + sum(values.size for values in rows.signals.values())


class _SpilledPart(NamedTuple):
    """Rows in the spill file: an array of times, and then one array for each signal."""

    offset: int
    signal_names: list[str]


class Staging:
    """Rows by vehicle. What does not fit in memory spills to a nameless file, so a kill leaves nothing."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._spill_file: IO[bytes] | None = None
        self._in_memory: dict[str, list[Telemetry]] = defaultdict(list)
        self._values_in_memory = 0
        self._spilled: dict[str, list[_SpilledPart]] = defaultdict(list)

    def add(self, vehicle_id: str, rows: Telemetry) -> None:
        """Hold rows, and raise `Unavailable` if the disk has no room for what must spill."""
        self._in_memory[vehicle_id].append(rows)
        self._values_in_memory += count_values(rows)
        if self._values_in_memory <= _MAX_VALUES_IN_MEMORY:
            return
        try:
            self._spill()
        except OSError as error:
            raise Unavailable(
                f"Cannot write in {self._folder}: {error.strerror or 'no room is left'}. "
                "Free some space; nothing changed."
            ) from error

    def batches(self, vehicle_id: str) -> Iterator[Telemetry]:
        """Yield a vehicle's rows in the order in which they were added, joined into large batches."""
        parts: list[Telemetry] = []
        value_count = 0
        for part in self._parts(vehicle_id):
            if parts and value_count + count_values(part) > _MAX_VALUES_IN_MEMORY:
                yield _join_and_clear(parts)
                value_count = 0
            parts.append(part)
            value_count += count_values(part)
        if parts:
            yield _join_and_clear(parts)

    def close(self) -> None:
        if self._spill_file:
            self._spill_file.close()

    def _parts(self, vehicle_id: str) -> Iterator[Telemetry]:
        for part in self._spilled[vehicle_id]:
            yield self._load(part)
        yield from self._in_memory[vehicle_id]

    def _load(self, part: _SpilledPart) -> Telemetry:
        assert self._spill_file
        self._spill_file.seek(part.offset)
        time = np.load(self._spill_file)
        signals = {name: np.load(self._spill_file) for name in part.signal_names}
        return Telemetry(time, signals)

    def _spill(self) -> None:
        if self._spill_file is None:
            self._spill_file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        for vehicle_id, parts in self._in_memory.items():
            for part in parts:
                self._spilled[vehicle_id].append(_SpilledPart(self._spill_file.tell(), list(part.signals)))
                for values in (part.time, *part.signals.values()):
                    np.save(self._spill_file, values)
        self._in_memory.clear()
        self._values_in_memory = 0


def _join_and_clear(parts: list[Telemetry]) -> Telemetry:
    """Concatenate the parts and empty the list, so that the rows are not held twice while being written."""
    joined = concatenate(parts)
    parts.clear()
    return joined
