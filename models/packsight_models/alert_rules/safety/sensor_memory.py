"""Remember what sensors last said, because signals may come on separate rows and at different rates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.protocol.timestamps import DAY_S

_MAX_WAIT_S = DAY_S
"""How long the rules wait for a sensor that was beyond a limit to report again. Chosen by judgement."""


@dataclass
class LastReading:
    """One signal's last reading."""

    value: float = math.nan
    clock_s: float = math.nan

    def hold(self, clock_s: Floats, values: Floats, max_age_s: float) -> Floats:
        """Fill each missing value with the last reading, if that is at most `max_age_s` old."""
        is_missing = np.isnan(values)
        missing_count = np.count_nonzero(is_missing)
        if missing_count == len(values):
            return np.where(clock_s - self.clock_s <= max_age_s, self.value, np.nan)
        if missing_count == 0:
            self.value = float(values[-1])
            self.clock_s = float(clock_s[-1])
            return values

        last_read = np.cumsum(~is_missing)
        last_value = np.concatenate(([self.value], values[~is_missing]))[last_read]
        last_clock_s = np.concatenate(([self.clock_s], clock_s[~is_missing]))[last_read]
        self.value = float(last_value[-1])
        self.clock_s = float(last_clock_s[-1])
        return np.where(clock_s - last_clock_s <= max_age_s, last_value, np.nan)


@dataclass
class AwaitedSensors:
    """The sensors whose last reading was beyond a limit.

    Until such a sensor reports again, a normal reading of another sensor does not show that all is well.
    """

    last_beyond_s: dict[str, float] = field(default_factory=dict)
    """When each of them gave that reading. A key is a signal's name, a colon and a column's number."""

    def mark_absences(self, clock_s: Floats, excess: Mapping[str, Floats]) -> Mask:
        """Mark the rows from which an awaited sensor is absent.

        Args:
            clock_s: The rule clock at each row.
            excess: For each signal, how far its readings are beyond the limit, shaped (rows, sensors).
        """
        keys = set(self.last_beyond_s)
        for name, values in excess.items():
            keys.update(f"{name}:{column}" for column in np.flatnonzero((values >= 0).any(axis=0)))

        is_absent = np.zeros(len(clock_s), bool)
        for key in sorted(keys):
            name, column = key.split(":")
            is_reported = name in excess and int(column) < excess[name].shape[1]
            values = excess[name][:, int(column)] if is_reported else np.full(len(clock_s), np.nan)
            last = LastReading(value=0.0, clock_s=self.last_beyond_s.pop(key, math.nan))
            is_awaited = last.hold(clock_s, values, _MAX_WAIT_S) >= 0
            is_absent |= is_awaited & np.isnan(values)
            if is_awaited[-1]:
                self.last_beyond_s[key] = last.clock_s
        return is_absent
