"""Run the check of the current's sign on rows that come a few at a time.

All thresholds here were chosen by judgement.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from packsight_models.preprocessing.alignment import align_to_current
from packsight_models.protocol.current_sign import SIGN_SIGNALS, SignCheck, unanimous_verdict
from packsight_models.protocol.signals import TIME_DTYPE, Telemetry, concatenate
from packsight_models.protocol.timestamps import HOUR_S, unix_seconds

_KEPT_ROWS = 240
_KEPT_SPACING_S = 10.0
"""Until they give a verdict, this many of the latest rows are kept, at least this far apart."""
_REVIEW_EVERY_S = 50.0
"""The kept rows are judged again once this much more has been logged."""
_REST_S = HOUR_S
"""After a verdict for the sign, this much of the log goes by unchecked, unless one batch spans it."""
_MAX_CONFIDENCE = 3
"""It takes this many verdicts in a row to overturn a sign that has been confirmed as often."""


@dataclass
class StreamSign:
    """What is known of one sender's sign. Its fields are stored as JSON."""

    confidence: int = 0
    """Each verdict for the sign adds one, and each against takes one away."""
    objection: str | None = None
    """The evidence that the current is reversed, for as long as that stands."""
    is_certain: bool = False
    """Whether the objection rests on more than one test of a short log."""
    reviewed_to_s: float = 0.0
    is_resting: bool = False
    kept: dict[str, list[float | None]] = field(default_factory=dict)
    """The columns of the rows that have given no verdict yet, with `time` in Unix seconds."""

    def add(self, rows: Telemetry) -> None:
        """Take rows in time order, whose invalid values are masked."""
        if "current_a" not in rows.signals:
            return
        signals = {name: rows.column(name) for name in SIGN_SIGNALS}
        rows = align_to_current(Telemetry(rows.time, signals).rows(~np.isnat(rows.time)))
        if not len(rows):
            return
        time_s = unix_seconds(rows.time)
        since_review_s = abs(time_s[-1] - self.reviewed_to_s)
        is_long = time_s[-1] - time_s[0] >= _REST_S
        if self.is_resting and since_review_s < _REST_S and not is_long and time_s[0] > self.reviewed_to_s:
            return

        recent = concatenate([self._kept_rows(), rows])
        self.is_resting = False
        self._keep(recent)
        if since_review_s >= _REVIEW_EVERY_S or time_s[-1] - time_s[0] >= _REVIEW_EVERY_S:
            self.reviewed_to_s = float(time_s[-1])
            self._review(recent)

    def _review(self, rows: Telemetry) -> None:
        check = SignCheck()
        check.add(rows)
        holds = unanimous_verdict([check])
        if holds is None:
            return
        if check.is_thin:
            # Thin evidence speaks only while there is no better, and its rows are kept for more.
            if self.confidence == 0 and not self.is_certain:
                self.objection = None if holds else " and ".join(check.objections())
            return

        self.kept = {}
        self.is_resting = holds
        self.confidence = min(self.confidence + 1, _MAX_CONFIDENCE) if holds else max(self.confidence - 1, 0)
        if holds or self.confidence == 0:
            self.objection = None if holds else " and ".join(check.objections())
            self.is_certain = not holds

    def _kept_rows(self) -> Telemetry:
        time_us = np.round(1e6 * np.array(self.kept.get("time", []), float)).astype(np.int64)
        signals = {name: np.array(self.kept.get(name, []), float) for name in SIGN_SIGNALS}
        return Telemetry(time_us.astype(TIME_DTYPE), signals)

    def _keep(self, rows: Telemetry) -> None:
        time_s = unix_seconds(rows.time)
        _, first_in_span = np.unique(time_s // _KEPT_SPACING_S, return_index=True)
        # The rows that came last are kept, even if a clock that was put back makes them the earliest.
        kept_rows = np.sort(first_in_span)[-_KEPT_ROWS:]
        columns = {"time": time_s, **rows.signals}
        self.kept = {
            name: [None if math.isnan(value) else value for value in values[kept_rows].round(4).tolist()]
            for name, values in columns.items()
        }
