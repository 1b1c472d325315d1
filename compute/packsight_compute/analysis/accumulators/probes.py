"""Record how much warmer than its pack each temperature probe runs, day by day."""

from dataclasses import dataclass

import numpy as np

from packsight_compute.analysis.blocks import Block, VehicleHistory
from packsight_models.alert_rules.findings import Finding
from packsight_models.alert_rules.probe_rules import temperature_spread_findings, warm_probe_findings
from packsight_models.alert_rules.trends import TrendLimits
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.statistics import nan_median
from packsight_models.protocol.signals import Telemetry, concatenate
from packsight_models.protocol.timestamps import rows_by_day, unix_seconds

_PROBES = "probe_temperature_c"
_EXTREMES = ("temperature_min_c", "temperature_max_c")

# The values below were chosen by judgement.
_MIN_PROBES = 3
"""With fewer probes, none can be told from the median, and the pack is judged by its extremes."""
_SAMPLE_EVERY_S = 300.0
"""Temperatures change slowly, so only the first row in each such time is used."""
_MAX_TEMPERATURE_C = 55.0
"""A hotter reading is for the safety rules. Leaving it out keeps an open probe to one alert."""


@dataclass(slots=True)
class ProbeState:
    """The daily medians so far."""

    day_time_s: Floats
    day_excess_c: Floats
    """Each probe above the median probe, or one column with the hottest above the coldest."""


class ProbeAccumulator:
    """Reduces each day's temperatures to one figure for each probe. It needs no other signal."""

    def __init__(self, history: VehicleHistory) -> None:
        self._history = history
        probe_count = history.signal_widths.get(_PROBES, 0)
        self._has_probes = probe_count >= _MIN_PROBES
        self.state = ProbeState(np.empty(0), np.empty((0, probe_count if self._has_probes else 1)))

    def add(self, block: Block) -> None:
        """Take in one block."""
        signals = [_PROBES] if self._has_probes else [_PROBES, *_EXTREMES]
        if not any(name in self._history.signal_widths for name in signals):
            return
        # Each segment is thinned to save memory, and the whole again so that its cuts make no difference.
        rows = _thinned(concatenate([_thinned(part) for part in self._history.scan(block, signals)]))
        if not len(rows):
            return
        excess_c = self._probe_excess_c(rows) if self._has_probes else _spread_c(rows)[:, None]
        is_known = np.isfinite(excess_c).any(axis=1)
        excess_c = excess_c[is_known]
        time_s = unix_seconds(rows.time[is_known])
        days = rows_by_day(time_s) if len(time_s) else []
        state = self.state
        state.day_time_s = np.append(state.day_time_s, [time_s[day[-1]] for day in days])
        state.day_excess_c = np.vstack([state.day_excess_c, *(nan_median(excess_c[day].T) for day in days)])

    def findings(self, limits: TrendLimits) -> list[Finding]:
        """Run the warm probe rule."""
        state = self.state
        if not len(state.day_time_s):
            return []
        if self._has_probes:
            return warm_probe_findings(state.day_time_s, state.day_excess_c, limits)
        return temperature_spread_findings(state.day_time_s, state.day_excess_c[:, 0], limits)

    def _probe_excess_c(self, rows: Telemetry) -> Floats:
        reported_c = rows.signals[_PROBES]
        probe_c = np.full((len(rows), self.state.day_excess_c.shape[1]), np.nan)
        probe_c[:, : reported_c.shape[1]] = np.where(reported_c < _MAX_TEMPERATURE_C, reported_c, np.nan)
        return np.asarray(probe_c - nan_median(probe_c)[:, None])


def _spread_c(rows: Telemetry) -> Floats:
    readings_c = np.column_stack(list(rows.signals.values()))
    hottest_c = np.fmax.reduce(readings_c, axis=1)
    is_usable = (np.isfinite(readings_c).sum(axis=1) > 1) & (hottest_c < _MAX_TEMPERATURE_C)
    return np.where(is_usable, hottest_c - np.fmin.reduce(readings_c, axis=1), np.nan)


def _thinned(rows: Telemetry) -> Telemetry:
    """Keep the first row that has a temperature in each `_SAMPLE_EVERY_S`."""
    has_reading = np.zeros(len(rows), bool)
    for values in rows.signals.values():
        has_reading |= np.isfinite(values).any(axis=tuple(range(1, values.ndim)))
    read_rows = np.flatnonzero(has_reading)
    slot = unix_seconds(rows.time[read_rows]) // _SAMPLE_EVERY_S
    return rows.rows(read_rows[np.diff(slot, prepend=-np.inf) > 0])
