"""Decide which earlier values of a stream of changes are known still to hold.

A vehicle sends a signal when it has changed and its reporting interval has passed. Silence therefore proves
a value unchanged only once that interval is over. Before that, a current or a voltage is unknown.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from packsight_ingest.readers.decoded.decoded_sheet import Record
from packsight_models.preprocessing.gaps import MAX_STEP_S

_INTERVAL_MARGIN = 1.1
"""A report may come a little after its interval. Chosen by judgement."""


class _Report(NamedTuple):
    time_s: float
    value: Any


class HeldValues:
    """One vehicle's latest values. The whole stream goes through `learn_intervals`, and then `update`."""

    def __init__(self) -> None:
        self._intervals_s: dict[str, float] = {}
        self._previous_report_s: dict[str, float] = {}
        self._reports: dict[str, _Report] = {}
        self._heard_s = -math.inf

    def learn_intervals(self, time_s: float, fast_signals: Iterable[str]) -> None:
        """Take the shortest time between two reports of a signal for its reporting interval."""
        for name in fast_signals:
            gap_s = time_s - self._previous_report_s.get(name, -math.inf)
            if gap_s > 0:
                self._previous_report_s[name] = time_s
            if 0 < gap_s < self._intervals_s.get(name, math.inf):
                self._intervals_s[name] = gap_s

    def update(self, time_s: float, changed_values: Record) -> Record:
        """Take a record's values, and return them with the earlier ones that hold at its time.

        Nothing holds once the vehicle has been silent for longer than a continuous log allows. A record that
        comes out of order gives only its own values.
        """
        if time_s < self._heard_s:
            return changed_values
        if time_s - self._heard_s > MAX_STEP_S:
            self._reports.clear()
        self._heard_s = time_s
        held_values = {
            name: report.value
            for name, report in self._reports.items()
            if time_s - report.time_s >= _INTERVAL_MARGIN * self._intervals_s.get(name, 0.0)
        }
        self._reports |= {name: _Report(time_s, value) for name, value in changed_values.items()}
        return held_values | changed_values
