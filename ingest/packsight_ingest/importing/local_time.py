"""Turn a local clock's readings into UTC, through changes of daylight-saving time."""

from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from packsight_models.numerics.arrays import Times

# Rows a little out of order are not the clock being put back.
_PUT_BACK = np.timedelta64(10, "m")
_SAME_NIGHT = np.timedelta64(3, "h")


class LocalClock:
    """The hour that a clock shows twice is told apart by the order of each vehicle's rows."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._last: dict[str | None, tuple[np.datetime64, bool]] = {}
        self.saw_repeated_hour = self.saw_clock_go_back = False

    def to_utc(self, local: Times, vehicles: pl.Series | None = None) -> Times:
        """NaT for a time that the clock skipped."""
        if not isinstance(self._zone, ZoneInfo):
            return local - np.timedelta64(self._zone.utcoffset(None) or 0, "us")
        first, second = (
            pl.Series(local)
            .dt.replace_time_zone(self._zone.key, ambiguous=which, non_existent="null")
            .to_numpy(writable=True)
            for which in ("earliest", "latest")
        )
        twice = np.flatnonzero(second > first)
        if not len(twice):
            return first
        self.saw_repeated_hour = True
        steps = np.diff(local)
        newest_first = (steps < np.timedelta64(0)).sum() > (steps > np.timedelta64(0)).sum()
        for row in twice:
            vehicle = None if vehicles is None else vehicles[int(row)]
            last, passed = self._last.get(vehicle, (None, False))
            if last is None or abs(local[row] - last) > _SAME_NIGHT:
                passed = False
            elif (local[row] - last if newest_first else last - local[row]) >= _PUT_BACK:
                passed = self.saw_clock_go_back = True
            self._last[vehicle] = local[row], passed
            if passed != newest_first:
                first[row] = second[row]
        return first
