"""Add the date to times of day."""

from datetime import timedelta

import numpy as np

from packsight_ingest.importing.times.origin import Origin
from packsight_ingest.readers.times import numeric
from packsight_models.numerics.arrays import Floats, Times
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

_MIN_NEW_DAY_STEP_S = 2 * HOUR_S
"""In rows that are in order, a clock that goes back further than summer time moves it is on the next day."""


class DayTracker:
    """Adds the date to times of day, following a file past midnight from batch to batch.

    Args:
        origin: The log's start, which gives the date of its first row.
        is_in_order: Whether the rows are in order of time. Where they may be grouped by signal or by
            vehicle, only a step of over half a day is taken to pass midnight.
    """

    def __init__(self, origin: Origin, is_in_order: bool) -> None:
        self._origin = origin
        self._new_day_step_s = _MIN_NEW_DAY_STEP_S if is_in_order else DAY_S / 2
        self._day: np.datetime64 | None = None
        self._last_s = 0.0

    def local_times(self, time_of_day_s: Floats) -> Times:
        """Return the times as the log's clock showed them, with NaT where one is missing."""
        is_valid = np.isfinite(time_of_day_s)
        valid_s = time_of_day_s[is_valid]
        if not len(valid_s):
            return np.full(len(time_of_day_s), numeric.NOT_A_TIME)
        if self._day is None:
            # A log that was started just before midnight may have its first row just after it.
            delay = timedelta(seconds=self._origin.seconds_after(valid_s[0]) or 0)
            self._day = np.datetime64((self._origin.moment + delay).date(), "us")
            self._last_s = valid_s[0]

        steps_s = np.diff(valid_s, prepend=self._last_s)
        day_steps = (steps_s < -self._new_day_step_s).astype(np.int64) - (
            steps_s > DAY_S - self._new_day_step_s
        )
        days = np.zeros(len(time_of_day_s))
        days[is_valid] = np.cumsum(day_steps)
        times = numeric.add_microseconds(self._day, (days * DAY_S + time_of_day_s) * 1e6)
        self._day += np.timedelta64(int(day_steps.sum()), "D")
        self._last_s = valid_s[-1]
        return times
