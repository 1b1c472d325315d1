"""Reduce rows of telemetry to the few readings that the safety rules use."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from packsight_models.alert_rules.safety.limits import MonitoredPack
from packsight_models.alert_rules.safety.rule_clock import RuleClock
from packsight_models.alert_rules.safety.sensor_memory import AwaitedSensors, LastReading
from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import HOUR_S, unix_seconds

_TEMPERATURE_SIGNALS = ("probe_temperature_c", "temperature_min_c", "temperature_max_c", "temperature_c")
_CELL_SIGNALS = ("cell_voltage_v", "cell_voltage_min_v", "cell_voltage_max_v")

SAFETY_SIGNALS = ("current_a", "voltage_v", "insulation_kohm", *_TEMPERATURE_SIGNALS, *_CELL_SIGNALS)
"""The signals that the safety rules read."""

# These constants were chosen by judgement.
_MAX_ELECTRICAL_AGE_S = 60.0
_MAX_TEMPERATURE_AGE_S = HOUR_S
"""A reading of an earlier row serves for comparisons for this long."""
_MAX_CELL_AGE_S = 1200.0
"""The pack's voltage stands in for an extreme cell once that has not been read for this long."""
_MIN_MEAN_CELL_V = 1.5
_MAX_MEAN_CELL_V = 5.5
"""Outside this range, the pack's voltage over its series count is not that of its cells."""
_MEAN_TOLERANCE_V = 0.12
"""The mean cell may lie this far outside the extreme cells, which are not read at the same instant."""
MIN_CELLS_FOR_TYPICAL = 4
"""With this many cell voltages, the typical cell is their mean without the two extremes."""
_NOMINAL_CELL_V = 3.6
_NOMINAL_PACK_V = 400.0
"""Insulation is judged at these voltages if the pack's own is not known."""

T = TypeVar("T", float, Floats)


class Readings(NamedTuple, Generic[T]):
    """What the rules see: a number for one row, or an array for a batch. NaN is missing.

    A rule is triggered only by a reading of the row itself. Those marked "recent" may come from an earlier
    row, and serve only for comparison.
    """

    time_s: T
    """The row's Unix time, by the vehicle's clock."""
    clock_s: T
    """The rule clock, by which every duration is measured."""
    interval_s: T
    """The shorter of the last two steps between rows."""
    current_a: T
    recent_current_a: T
    pack_v: T
    recent_pack_v: T
    insulation_kohm: T
    insulation_ohm_per_v: T

    hottest_c: T
    recent_hottest_c: T
    next_hottest_c: T
    """The second hottest probe, or else the recent coldest. A lone sensor has none."""
    recent_coldest_c: T
    hot_probe_absent: T
    """1 if a probe that was too hot gives no reading on this row while others do, and otherwise 0."""
    probes_read: T

    lowest_v: T
    highest_v: T
    next_lowest_v: T
    next_highest_v: T
    """The runner-up of each extreme cell, or else the recent opposite extreme."""
    typical_v: T
    """The voltage of the cells between the extremes: from their own readings, or else from the pack's."""
    recent_cell_fall_v: T
    """How far the lowest cell is below the others."""
    cells_read: T


Row: TypeAlias = Readings[float]
Columns: TypeAlias = Readings[Floats]


def rows_of(readings: Columns, numbers: Ints) -> Iterator[Row]:
    """Pick single rows out of a batch's readings."""
    for values in zip(*(column[numbers].tolist() for column in readings), strict=True):
        yield Readings(*values)


@dataclass
class Reader:
    """Turns one pack's batches into readings. Its fields are all that it carries to the next batch."""

    pack: MonitoredPack
    clock: RuleClock = field(default_factory=RuleClock)
    current: LastReading = field(default_factory=LastReading)
    pack_voltage: LastReading = field(default_factory=LastReading)
    working_voltage: LastReading = field(default_factory=LastReading)
    hottest: LastReading = field(default_factory=LastReading)
    coldest: LastReading = field(default_factory=LastReading)
    mean_temperature: LastReading = field(default_factory=LastReading)
    lowest: LastReading = field(default_factory=LastReading)
    highest: LastReading = field(default_factory=LastReading)
    cell_fall: LastReading = field(default_factory=LastReading)
    hot_probes: AwaitedSensors = field(default_factory=AwaitedSensors)
    low_cells: AwaitedSensors = field(default_factory=AwaitedSensors)
    high_cells: AwaitedSensors = field(default_factory=AwaitedSensors)

    def read(self, rows: Telemetry) -> Columns:
        """Take a batch of at least one row, whose invalid codes have been masked."""
        clock_s, interval_s = self.clock.advance(rows.time)
        current_a = rows.column("current_a")
        pack_v = rows.column("voltage_v")
        recent_pack_v = self.pack_voltage.hold(clock_s, pack_v, _MAX_ELECTRICAL_AGE_S)
        insulation_kohm = rows.column("insulation_kohm")
        return Readings(
            time_s=unix_seconds(rows.time),
            clock_s=clock_s,
            interval_s=interval_s,
            current_a=current_a,
            recent_current_a=self.current.hold(clock_s, current_a, _MAX_ELECTRICAL_AGE_S),
            pack_v=pack_v,
            recent_pack_v=recent_pack_v,
            insulation_kohm=insulation_kohm,
            insulation_ohm_per_v=1000 * insulation_kohm / self._working_v(clock_s, pack_v),
            **self._temperatures(rows, clock_s),
            **self._cell_voltages(rows, clock_s, recent_pack_v),
        )

    def _working_v(self, clock_s: Floats, pack_v: Floats) -> Floats:
        """Return the pack's last plausible voltage, however old, or else its nominal one."""
        nominal_v = _NOMINAL_PACK_V
        if not math.isnan(self.pack.series):
            nominal_v = _NOMINAL_CELL_V * self.pack.series
            pack_v = self._mean_cell_v(pack_v) * self.pack.series
        last_v = self.working_voltage.hold(clock_s, pack_v, math.inf)
        return np.where(last_v > 0, last_v, nominal_v)

    def _mean_cell_v(self, pack_v: Floats) -> Floats:
        mean_v = pack_v / self.pack.series
        return np.where((mean_v > _MIN_MEAN_CELL_V) & (mean_v < _MAX_MEAN_CELL_V), mean_v, np.nan)

    def _temperatures(self, rows: Telemetry, clock_s: Floats) -> dict[str, Floats]:
        signals = _present(rows, _TEMPERATURE_SIGNALS)
        probes = _summarise(rows, "probe_temperature_c")
        reported_c = [values for values in signals.values() if values.ndim == 1]
        any_hottest_c = reduce(np.fmax, reported_c, probes.highest)
        hot_c = self.pack.limits.hot_c
        hottest_c, is_absent = _worst(self.hot_probes, clock_s, signals, any_hottest_c, hot_c, sign=1)

        min_c = np.fmin(probes.lowest, rows.column("temperature_min_c"))
        recent_min_c = self.coldest.hold(clock_s, min_c, _MAX_TEMPERATURE_AGE_S)
        recent_mean_c = self.mean_temperature.hold(
            clock_s, rows.column("temperature_c"), _MAX_TEMPERATURE_AGE_S
        )
        recent_hottest_c = self.hottest.hold(clock_s, hottest_c, _MAX_TEMPERATURE_AGE_S)
        coldest_c = np.where(np.isnan(recent_min_c), np.fmin(recent_mean_c, recent_hottest_c), recent_min_c)
        # Equal extremes may be one sensor that is reported twice.
        next_hottest_c = np.where(coldest_c < hottest_c, coldest_c, np.nan)
        needs_runner_up = (hottest_c >= hot_c) & (probes.read_count > 1)
        _fill_runner_up(next_hottest_c, signals.get("probe_temperature_c"), needs_runner_up, sign=1)
        return {
            "hottest_c": hottest_c,
            "recent_hottest_c": recent_hottest_c,
            "next_hottest_c": next_hottest_c,
            "recent_coldest_c": coldest_c,
            "hot_probe_absent": (is_absent & ~np.isnan(any_hottest_c)).astype(float),
            "probes_read": probes.read_count,
        }

    def _cell_voltages(self, rows: Telemetry, clock_s: Floats, recent_pack_v: Floats) -> dict[str, Floats]:
        limits = self.pack.limits
        cells = _summarise(rows, "cell_voltage_v")
        read_lowest_v = np.fmin(cells.lowest, rows.column("cell_voltage_min_v"))
        read_highest_v = np.fmax(cells.highest, rows.column("cell_voltage_max_v"))
        recent_lowest_v = self.lowest.hold(clock_s, read_lowest_v, _MAX_CELL_AGE_S)
        recent_highest_v = self.highest.hold(clock_s, read_highest_v, _MAX_CELL_AGE_S)

        # The mean cell and the opposite extreme are bounds on an extreme that is not being reported.
        own_mean_v = self._mean_cell_v(rows.column("voltage_v"))
        low_bound_v = np.where(np.isnan(recent_lowest_v), np.fmin(own_mean_v, read_highest_v), np.nan)
        high_bound_v = np.where(np.isnan(recent_highest_v), np.fmax(own_mean_v, read_lowest_v), np.nan)
        lows = _present(rows, ("cell_voltage_v", "cell_voltage_min_v"))
        highs = _present(rows, ("cell_voltage_v", "cell_voltage_max_v"))
        any_lowest_v = np.fmin(read_lowest_v, low_bound_v)
        any_highest_v = np.fmax(read_highest_v, high_bound_v)
        lowest_v, _ = _worst(self.low_cells, clock_s, lows, any_lowest_v, limits.cell_low_v, sign=-1)
        highest_v, _ = _worst(self.high_cells, clock_s, highs, any_highest_v, limits.cell_high_v, sign=1)

        next_lowest_v = np.where(recent_highest_v > lowest_v, recent_highest_v, np.nan)
        next_highest_v = np.where(recent_lowest_v < highest_v, recent_lowest_v, np.nan)
        cell_v = rows.signals.get("cell_voltage_v")
        has_two_cells = cells.read_count > 1
        _fill_runner_up(next_lowest_v, cell_v, has_two_cells & (lowest_v <= limits.cell_low_v), sign=-1)
        _fill_runner_up(next_highest_v, cell_v, has_two_cells & (highest_v >= limits.cell_high_v), sign=1)

        mean_v = self._mean_cell_v(recent_pack_v)
        is_above_lowest = mean_v >= recent_lowest_v - _MEAN_TOLERANCE_V
        is_below_highest = mean_v <= recent_highest_v + _MEAN_TOLERANCE_V
        typical_v = np.where(is_above_lowest & is_below_highest, mean_v, np.nan)
        typical_v = np.where(cells.read_count >= MIN_CELLS_FOR_TYPICAL, cells.inner_mean, typical_v)
        fall_v = np.where(np.isnan(typical_v), recent_highest_v, typical_v) - read_lowest_v
        fall_v[np.isnan(lowest_v)] = np.nan
        return {
            "lowest_v": lowest_v,
            "highest_v": highest_v,
            "next_lowest_v": next_lowest_v,
            "next_highest_v": next_highest_v,
            "typical_v": typical_v,
            "recent_cell_fall_v": self.cell_fall.hold(clock_s, fall_v, _MAX_CELL_AGE_S),
            "cells_read": cells.read_count,
        }


class _ArraySummary(NamedTuple):
    """A signal with a value for each cell or probe, reduced to a few values a row."""

    lowest: Floats
    highest: Floats
    inner_mean: Floats
    """The mean without the lowest and the highest."""
    read_count: Floats


def _summarise(rows: Telemetry, name: str) -> _ArraySummary:
    values = rows.signals.get(name)
    if values is None or not values.size:
        missing = np.full(len(rows), np.nan)
        return _ArraySummary(missing, missing, missing, read_count=np.zeros(len(rows)))
    lowest = _as_decimal(np.fmin.reduce(values, axis=1))
    highest = _as_decimal(np.fmax.reduce(values, axis=1))
    total = np.einsum("ij->i", values).astype(float)
    count = np.full(len(rows), float(values.shape[1]))
    has_gaps = np.isnan(total)
    if has_gaps.any():
        with_gaps = values[has_gaps]
        total[has_gaps] = np.nansum(with_gaps, axis=1)
        count[has_gaps] = np.count_nonzero(~np.isnan(with_gaps), axis=1)
    return _ArraySummary(lowest, highest, (total - lowest - highest) / np.maximum(count - 2, 1), count)


def _as_decimal(values: Floats) -> Floats:
    """Widen single-precision readings, so that 4.3 V from an array equals a limit of 4.3 V."""
    return values.astype(float).round(4)


def _present(rows: Telemetry, names: tuple[str, ...]) -> dict[str, Floats]:
    return {name: rows.signals[name] for name in names if name in rows.signals}


def _worst(
    awaited: AwaitedSensors,
    clock_s: Floats,
    signals: Mapping[str, Floats],
    extreme: Floats,
    limit: float,
    sign: int,
) -> tuple[Floats, Mask]:
    """Drop each normal extreme that was taken without an awaited sensor, and mark the rows that lack one.

    `sign` is 1 for an upper limit, and -1 for a lower one.
    """
    is_beyond = sign * (extreme - limit) >= 0
    if not (awaited.last_beyond_s or is_beyond.any()):
        return extreme, is_beyond
    row_count = len(clock_s)
    excess = {name: sign * (values.reshape(row_count, -1) - limit) for name, values in signals.items()}
    is_absent = awaited.mark_absences(clock_s, excess)
    return np.where(is_absent & ~is_beyond, np.nan, extreme), is_absent


def _fill_runner_up(runner_up: Floats, values: Floats | None, where: Mask, sign: int) -> None:
    """Put an array's second most extreme value into `runner_up`. It is costly, so only some rows get it."""
    if values is not None and where.any():
        # NaN sorts last, so the extreme must come first.
        runner_up[where] = _as_decimal(-sign * np.partition(-sign * values[where], 1, axis=1)[:, 1])
