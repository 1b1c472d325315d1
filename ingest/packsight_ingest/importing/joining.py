"""Join readings that a logger wrote in rows of their own into one row for each round of polling.

A reading goes into the nearest row that has a current. It is used once, and is never repeated in a later
row, because a value that is held from earlier is no fresh sample. A reading that finds no row starts one.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from packsight_ingest.readers.limits import LIMITS
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.preprocessing.alignment import MAX_SKEW_S
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.signals import SIGNALS, TIME_DTYPE, Telemetry

_MAX_SKEW_US = MAX_SKEW_S * 1e6


class _Readings(NamedTuple):
    """The readings of one signal, or of one cell or probe."""

    time_us: Ints
    values: Floats


class RowJoiner:
    """Holds one vehicle's readings until its file ends, since a long table may be sorted by signal."""

    def __init__(self) -> None:
        self._parts: dict[str, dict[int, list[_Readings]]] = defaultdict(lambda: defaultdict(list))
        self._widths: dict[str, int] = {}

    def add(self, rows: Telemetry) -> int:
        """Hold the readings of some rows, and return how many there are."""
        reading_count = 0
        time_us = rows.time.astype(TIME_DTYPE).astype(np.int64)
        for name, values in rows.signals.items():
            grid = values.reshape(len(rows), -1)
            self._widths[name] = max(self._widths.get(name, 0), grid.shape[1])
            is_read = ~np.isnan(grid)
            reading_count += int(is_read.sum())
            for index in np.flatnonzero(is_read.any(axis=0)):
                read_rows = is_read[:, index]
                self._parts[name][int(index)].append(_Readings(time_us[read_rows], grid[read_rows, index]))
        return reading_count

    def joined(self) -> Iterator[Telemetry]:
        """Yield the joined rows in order of time, in batches of bounded size."""
        row_times_us = np.empty(0, np.int64)
        placed: dict[str, dict[int, _Readings]] = {}
        # SIGNALS begins with the current, whose readings therefore keep their own times.
        for name in SIGNALS:
            if name not in self._parts:
                continue
            sweeps = _into_sweeps({index: _in_order(parts) for index, parts in self._parts.pop(name).items()})
            sweep_times_us = np.unique(np.concatenate([readings.time_us for readings in sweeps.values()]))
            moved_times_us = _move_to_rows(sweep_times_us, row_times_us)
            row_times_us = np.union1d(row_times_us, moved_times_us)
            placed[name] = {
                index: _Readings(moved_times_us[np.searchsorted(sweep_times_us, time_us)], values)
                for index, (time_us, values) in sweeps.items()
            }

        batch_rows = LIMITS.batch_values // max(sum(self._widths.values()), 1)
        for start in range(0, len(row_times_us), batch_rows):
            times_us = row_times_us[start : start + batch_rows]
            signals = {name: self._grid(name, readings, times_us) for name, readings in placed.items()}
            # Some codes show only beside another signal, such as a current beside 0 V.
            yield mask_invalid(Telemetry(times_us.astype(TIME_DTYPE), signals))

    def _grid(self, name: str, readings_by_index: dict[int, _Readings], times_us: Ints) -> Floats:
        grid = np.full((len(times_us), self._widths[name]), np.nan, SIGNALS[name].dtype)
        for index, (time_us, values) in readings_by_index.items():
            is_in_batch = (time_us >= times_us[0]) & (time_us <= times_us[-1])
            grid[np.searchsorted(times_us, time_us[is_in_batch]), index] = values[is_in_batch]
        return grid if SIGNALS[name].dimension else grid[:, 0]


def _in_order(parts: list[_Readings]) -> _Readings:
    """Sort readings by time. Of several at one time, the last in the file is kept."""
    time_us = np.concatenate([part.time_us for part in parts])[::-1]
    values = np.concatenate([part.values for part in parts])[::-1]
    distinct_time_us, first_rows = np.unique(time_us, return_index=True)
    return _Readings(distinct_time_us, values[first_rows])


def _into_sweeps(readings_by_index: dict[int, _Readings]) -> dict[int, _Readings]:
    """Give one time to the cells or probes that were read in one sweep, so that they stay together.

    That is the time of the middle cell, which is nearer to the others of its sweep than to those of the next.
    """
    middle = float(np.median(list(readings_by_index)))
    sweep_times_us = np.empty(0, np.int64)
    sweeps = {}
    for index in sorted(readings_by_index, key=lambda index: abs(index - middle)):
        time_us, values = readings_by_index[index]
        sweeps[index] = _Readings(_move_to_rows(time_us, sweep_times_us), values)
        sweep_times_us = np.union1d(sweep_times_us, sweeps[index].time_us)
    return sweeps


def _move_to_rows(time_us: Ints, row_times_us: Ints) -> Ints:
    """Move each time to the nearest row's, unless that row is too far or another of the times is nearer."""
    if not len(row_times_us):
        return time_us
    midpoints_us = row_times_us[:-1] + np.diff(row_times_us) // 2
    nearest_row = np.searchsorted(midpoints_us, time_us)
    distance_us = np.abs(row_times_us[nearest_row] - time_us)
    by_distance = np.argsort(distance_us, kind="stable")
    _, first_claims = np.unique(nearest_row[by_distance], return_index=True)
    winners = by_distance[first_claims]
    winners = winners[distance_us[winners] <= _MAX_SKEW_US]
    moved_us = time_us.copy()
    moved_us[winners] = row_times_us[nearest_row[winners]]
    return moved_us
