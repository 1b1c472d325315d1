"""Convert a local clock's readings to UTC, through changes of daylight-saving time."""

from datetime import tzinfo
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from packsight_models.numerics.arrays import Times

_MIN_CLOCK_JUMP = np.timedelta64(10, "m")
"""A smaller step against the rows' order is a row out of place, and no clock change. Chosen by judgement."""
_MAX_SAME_NIGHT = np.timedelta64(3, "h")
"""Ambiguous times further apart than this belong to different years' clock changes. Chosen by judgement."""


class _AmbiguousRow(NamedTuple):
    """A vehicle's latest row in the repeated hour."""

    local_time: np.datetime64
    follows_jump: bool
    """Whether the clock had already jumped, in the order of the file."""


class LocalClock:
    """The clock of one file.

    When summer time ends, the clock shows one hour twice. The two passes are told apart by the order of each
    vehicle's rows, so the batches of a file must be converted in order.
    """

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._last_ambiguous: dict[str | None, _AmbiguousRow] = {}
        self.saw_repeated_hour = False
        self.saw_clock_go_back = False

    def to_utc(self, local: Times, vehicle_ids: pl.Series | None = None) -> Times:
        """Convert the next batch, giving NaT for a time that the clock skipped.

        Args:
            local: The times as the clock showed them.
            vehicle_ids: Each row's vehicle, or None if all rows are of one.
        """
        if not isinstance(self._zone, ZoneInfo):
            return local - np.timedelta64(self._zone.utcoffset(None) or 0, "us")
        utc = _localise(local, self._zone, "earliest")
        second_pass_utc = _localise(local, self._zone, "latest")
        ambiguous_rows = np.flatnonzero(second_pass_utc > utc)
        if not len(ambiguous_rows):
            return utc

        self.saw_repeated_hour = True
        newest_first = _is_newest_first(local)
        for row in ambiguous_rows:
            vehicle_id = None if vehicle_ids is None else vehicle_ids[int(row)]
            follows_jump = self._follows_jump(vehicle_id, local[row], newest_first)
            is_second_pass = not follows_jump if newest_first else follows_jump
            if is_second_pass:
                utc[row] = second_pass_utc[row]
        return utc

    def _follows_jump(self, vehicle_id: str | None, local_time: np.datetime64, newest_first: bool) -> bool:
        """Note a row in the repeated hour, and tell whether the vehicle's clock has jumped by this row."""
        previous = self._last_ambiguous.get(vehicle_id)
        follows_jump = False
        if previous is not None and abs(local_time - previous.local_time) <= _MAX_SAME_NIGHT:
            step = local_time - previous.local_time
            step_against_order = step if newest_first else -step
            jumps_here = bool(step_against_order >= _MIN_CLOCK_JUMP)
            self.saw_clock_go_back |= jumps_here
            follows_jump = jumps_here or previous.follows_jump
        self._last_ambiguous[vehicle_id] = _AmbiguousRow(local_time, follows_jump)
        return follows_jump


def _localise(local: Times, zone: ZoneInfo, ambiguous: Literal["earliest", "latest"]) -> Times:
    aware = pl.Series(local).dt.replace_time_zone(zone.key, ambiguous=ambiguous, non_existent="null")
    return aware.to_numpy(writable=True)


def _is_newest_first(times: Times) -> bool:
    steps = np.diff(times)
    zero = np.timedelta64(0)
    return bool((steps < zero).sum() > (steps > zero).sum())
