"""Hold a transaction's rows until it commits, in bounded memory."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from packsight_models.protocol.errors import Unavailable
from packsight_models.protocol.signals import Telemetry, concatenate

_HELD_VALUES = 16_000_000


def count_values(rows: Telemetry) -> int:
    return len(rows) + sum(values.size for values in rows.signals.values())


class Staging:
    """What does not fit in memory goes to a nameless file, which a kill leaves no trace of."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._held: dict[str, list[Telemetry]] = defaultdict(list)
        self._held_values = 0
        self._spilled: dict[str, list[tuple[int, list[str]]]] = defaultdict(list)

    def add(self, vehicle_id: str, rows: Telemetry) -> None:
        self._held[vehicle_id].append(rows)
        self._held_values += count_values(rows)
        if self._held_values > _HELD_VALUES:
            try:
                self._spill()
            except OSError as error:
                raise Unavailable(
                    f"Cannot write in {self._folder}: {error.strerror or 'no room is left'}. "
                    "Free some space; nothing changed."
                ) from error

    def batches(self, vehicle_id: str) -> Iterator[Telemetry]:
        """The vehicle's rows in the order they were added, joined into large batches."""
        parts: list[Telemetry] = []
        values = 0
        for part in self._parts(vehicle_id):
            if parts and values + count_values(part) > _HELD_VALUES:
                yield _joined(parts)
                values = 0
            parts.append(part)
            values += count_values(part)
        if parts:
            yield _joined(parts)

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _parts(self, vehicle_id: str) -> Iterator[Telemetry]:
        for offset, names in self._spilled[vehicle_id]:
            assert self._file
            self._file.seek(offset)
            yield Telemetry(np.load(self._file), {name: np.load(self._file) for name in names})
        yield from self._held[vehicle_id]

    def _spill(self) -> None:
        self._file = self._file or tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        for vehicle_id, parts in self._held.items():
            for part in parts:
                self._spilled[vehicle_id].append((self._file.tell(), list(part.signals)))
                for values in (part.time, *part.signals.values()):
                    np.save(self._file, values)
        self._held.clear()
        self._held_values = 0


def _joined(parts: list[Telemetry]) -> Telemetry:
    """Empties the list, so that the rows are not held twice while they are written."""
    joined = concatenate(parts)
    parts.clear()
    return joined
