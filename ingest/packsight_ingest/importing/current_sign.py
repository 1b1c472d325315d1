"""Check the sign of the current against the SoC and the voltage, which both rise with charging."""

import math
from dataclasses import dataclass, field

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.preprocessing.gaps import gap_threshold_s
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import unix_seconds

_WINDOW_S = 300.0
_MIN_SOC_MOVE = 0.003
_MIN_SHARE_AGREEING = 0.75
_MIN_STDS = 2.0


@dataclass
class _Votes:
    right: int = 0
    wrong: int = 0

    def add(self, products: Floats) -> None:
        self.right += int((products > 0).sum())
        self.wrong += int((products < 0).sum())

    @property
    def verdict(self) -> int:
        """1 if the sign is right, -1 if it is wrong, and 0 if the votes are too few or too mixed to say."""
        total, lead = self.right + self.wrong, self.right - self.wrong
        clear = max(self.right, self.wrong) >= _MIN_SHARE_AGREEING * total and abs(
            lead
        ) > _MIN_STDS * math.sqrt(total)
        return int(np.sign(lead)) if clear else 0


@dataclass
class SignCheck:
    """Evidence from one vehicle's rows, whose current is meant to be positive when charging."""

    soc: _Votes = field(default_factory=_Votes)
    voltage_swings: _Votes = field(default_factory=_Votes)
    voltage_trend: _Votes = field(default_factory=_Votes)

    def add(self, rows: Telemetry) -> None:
        known = np.flatnonzero(np.isfinite(rows.column("current_a")))
        order = known[np.argsort(rows.time[known], kind="stable")]
        if len(order) < 3:
            return
        time_s = unix_seconds(rows.time[order])
        current_a, voltage_v, soc = (
            rows.column(name)[order] for name in ("current_a", "voltage_v", "bms_soc")
        )
        logged = np.diff(time_s, prepend=-np.inf) <= gap_threshold_s(time_s)
        size_a = float(np.percentile(np.abs(current_a), 90))

        first = np.flatnonzero(~logged | (np.diff(time_s // _WINDOW_S, prepend=0) != 0))
        last = np.append(first[1:], len(time_s)) - 1

        def mean(values: Floats) -> Floats:
            return np.asarray(np.add.reduceat(values, first) / (last - first + 1))

        mean_a, moved = mean(current_a), soc[last] - soc[first]
        self.soc.add((mean_a * moved)[(np.abs(moved) >= _MIN_SOC_MOVE) & (np.abs(mean_a) > 0.02 * size_a)])
        spread_a = np.maximum.reduceat(current_a, first) - np.minimum.reduceat(current_a, first)
        self.voltage_trend.add(
            (mean_a * (voltage_v[last] - voltage_v[first]))[spread_a < 0.05 * np.abs(mean_a)]
        )
        # Over a window, not from row to row: some loggers read the voltage seconds after the current.
        covariance = mean(current_a * voltage_v) - mean_a * mean(voltage_v)
        self.voltage_swings.add(covariance[spread_a > 0.3 * size_a])

    def against(self) -> list[str]:
        """What speaks against the sign."""
        findings = (
            (self.soc, "the SoC falls while the current says charging"),
            (self.voltage_swings, "the voltage dips when the current rises"),
            (self.voltage_trend, "the voltage falls under a steady charging current"),
        )
        return [finding for votes, finding in findings if votes.verdict < 0]

    def is_reversed(self) -> bool:
        """Whether the evidence speaks against the sign, and none for it."""
        return bool(self.against()) and all(votes.verdict <= 0 for votes in vars(self).values())
