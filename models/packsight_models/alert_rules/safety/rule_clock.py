"""The clock by which the safety rules measure how long something has lasted."""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats, Times
from packsight_models.protocol.timestamps import DAY_S

_ASSUMED_STEP_US = 10**6
"""The step that is counted where the vehicle's clock stood still or went back. Chosen by judgement."""
_MAX_STEP_US = round(30 * DAY_S * 1e6)
"""This is longer than any rule waits, and keeps a wild clock from overflowing the count."""


@dataclass
class RuleClock:
    """Runs forward whatever the vehicle's clock does (docs/methods/alert-rules.md, eq. 1).

    It counts whole microseconds, so it reads the same however the rows are cut into batches.
    """

    has_started: bool = False
    last_time_us: int = 0
    """The last row's time, by the vehicle's clock."""
    last_step_us: int = 0
    elapsed_us: int = 0

    def advance(self, time: Times) -> tuple[Floats, Floats]:
        """Return this clock's reading at each row, and the shorter of the two steps before the row."""
        time_us = time.astype("datetime64[us]").astype(np.int64)
        previous_us = np.concatenate(([self.last_time_us if self.has_started else time_us[0]], time_us[:-1]))
        step_us = np.minimum(time_us - previous_us, _MAX_STEP_US)
        step_us[step_us <= 0] = _ASSUMED_STEP_US
        elapsed_us = self.elapsed_us + step_us.cumsum()
        interval_us = np.minimum(step_us, np.concatenate(([self.last_step_us], step_us[:-1])))

        self.has_started = True
        self.last_time_us = int(time_us[-1])
        self.last_step_us = int(step_us[-1])
        self.elapsed_us = int(elapsed_us[-1])
        return elapsed_us / 1e6, interval_us / 1e6
