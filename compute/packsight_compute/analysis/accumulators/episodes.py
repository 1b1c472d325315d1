"""Keep a vehicle's drives, charges and rests, and sum up the hours of each."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from packsight_compute.analysis.blocks import BlockSeries
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.preprocessing.episodes import Activity
from packsight_models.protocol.timestamps import HOUR_S

_ACTIVITIES = list(Activity)


@dataclass(slots=True)
class EpisodeState:
    """Every episode so far, in time order. Each array has an entry for each episode."""

    activity_index: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """The position of the episode's activity in `Activity`."""
    start_s: Floats = field(default_factory=lambda: np.empty(0))
    """The time of its first row, in seconds since 1970."""
    end_s: Floats = field(default_factory=lambda: np.empty(0))
    """The time of its last row."""
    charge_ah: Floats = field(default_factory=lambda: np.empty(0))
    """The net charge that went into the pack."""


class EpisodeAccumulator:
    """Lists the episodes of each block."""

    def __init__(self) -> None:
        self.state = EpisodeState()

    def add(self, series: BlockSeries) -> None:
        """Take in the episodes that end in the block."""
        time_s = series.cell_series.time_s
        counted_ah = series.cell_series.charge_ah
        episodes = series.inner_episodes
        activities = np.array([_ACTIVITIES.index(episode.activity) for episode in episodes], np.int64)
        first_rows = np.array([episode.start for episode in episodes], np.int64)
        last_rows = np.array([episode.stop - 1 for episode in episodes], np.int64)
        charge_ah = (counted_ah[last_rows] - counted_ah[first_rows]).round(3)

        state = self.state
        state.activity_index = np.append(state.activity_index, activities)
        state.start_s = np.append(state.start_s, time_s[first_rows])
        state.end_s = np.append(state.end_s, time_s[last_rows])
        state.charge_ah = np.append(state.charge_ah, charge_ah)

    def hours(self) -> dict[Activity, float]:
        """Return the logged hours of each activity that occurred."""
        state = self.state
        duration_s = state.end_s - state.start_s
        return {
            _ACTIVITIES[index]: round(float(duration_s[state.activity_index == index].sum()) / HOUR_S, 2)
            for index in np.unique(state.activity_index)
        }

    def to_json(self) -> list[dict[str, Any]]:
        """Return the episodes in the form in which `EpisodeRecord`s are stored.

        There are thousands, and building a model for each would take far longer.
        """
        state = self.state
        times_us = np.rint(np.array([state.start_s, state.end_s]) * 1e6).astype(np.int64)
        has_fractions = (times_us % 1_000_000).any()
        times = np.datetime_as_string(times_us.astype("M8[us]"), "us" if has_fractions else "s", "UTC")
        starts, ends = times.tolist()
        names = [activity.value for activity in _ACTIVITIES]
        rows = zip(state.activity_index.tolist(), starts, ends, state.charge_ah.tolist(), strict=True)
        return [
            {"activity": names[index], "start": start, "end": end, "charge_ah": charge_ah}
            for index, start, end, charge_ah in rows
        ]
