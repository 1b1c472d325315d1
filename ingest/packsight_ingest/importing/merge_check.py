"""Notice a column of times that is too coarse to tell a file's rows apart."""

import numpy as np

from packsight_models.protocol.signals import Telemetry

_MIN_LOST_ROWS = 4
"""A few corrections of one row are no sign of a wrong column. Chosen by judgement."""


class MergeCheck:
    """Counts the readings of current that storing would lose, because a later row has the same time.

    A row that was merely sent twice loses nothing, and is not counted.
    """

    def __init__(self) -> None:
        self.row_count = 0
        self.lost_count = 0

    def add(self, rows: Telemetry) -> None:
        """Count a batch of one vehicle's rows."""
        has_current = np.isfinite(rows.column("current_a"))
        self.row_count += int(has_current.sum())
        if (rows.time[1:] > rows.time[:-1]).all():
            return
        order = np.flatnonzero(has_current)[np.argsort(rows.time[has_current], kind="stable")]
        time = rows.time[order]
        is_repeat = time[1:] == time[:-1]
        differs = np.zeros(len(is_repeat), bool)
        for name in ("current_a", "voltage_v"):
            differs |= np.abs(np.diff(rows.column(name)[order])) > 0
        instant = np.cumsum(~is_repeat)
        conflicting_instants = np.unique(instant[is_repeat & differs])
        self.lost_count += int((is_repeat & np.isin(instant, conflicting_instants)).sum())

    @property
    def loses_most_rows(self) -> bool:
        return self.lost_count >= _MIN_LOST_ROWS and self.lost_count > self.row_count / 2
