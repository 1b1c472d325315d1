"""Keep a vehicle's episodes, and sum up its hours."""

from typing import Any

import numpy as np

from packsight_compute.analysis.blocks import Block
from packsight_models.preprocessing.episodes import Activity, Episode
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries

_ACTIVITIES = list(Activity)


class EpisodeAccumulator:
    def __init__(self) -> None:
        self._rows = np.empty((0, 4))

    def add(self, cell_series: EquivalentCellSeries, episodes: list[Episode], block: Block) -> None:
        """An episode belongs to the block in which it ends."""
        kind, first, last = np.array(
            [(_ACTIVITIES.index(e.activity), e.start, e.stop - 1) for e in episodes]
        ).T
        charge_ah = (cell_series.charge_ah[last] - cell_series.charge_ah[first]).round(3)
        rows = np.column_stack([kind, cell_series.time_s[first], cell_series.time_s[last], charge_ah])
        self._rows = np.vstack([self._rows, rows[(rows[:, 2] >= block.start_s) & (rows[:, 2] < block.end_s)]])

    def hours(self) -> dict[Activity, float]:
        kind, start_s, end_s, _ = self._rows.T
        return {
            _ACTIVITIES[k]: round(float((end_s - start_s)[kind == k].sum()) / 3600, 2)
            for k in np.unique(kind).astype(int)
        }

    def to_json(self) -> list[dict[str, Any]]:
        """As `EpisodeRecord`s are stored. There are thousands, and making each would take far longer."""
        times_us = np.rint(self._rows[:, 1:3] * 1e6).astype(np.int64)
        times = np.datetime_as_string(
            times_us.astype("M8[us]"), "us" if (times_us % 10**6).any() else "s", "UTC"
        )
        names = [activity.value for activity in _ACTIVITIES]
        return [
            {"activity": names[int(kind)], "start": start, "end": end, "charge_ah": charge_ah}
            for (kind, _, _, charge_ah), (start, end) in zip(self._rows.tolist(), times.tolist(), strict=True)
        ]
