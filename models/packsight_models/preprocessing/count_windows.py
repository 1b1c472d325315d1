"""Cut an equivalent-cell series into short windows over which the coulomb count holds.

There are three kinds: a charge with a margin on either side, the rests of a discharge, and a quarter of an
hour of ordinary operation. The field calibration is fitted to the first and the last. The first two give
evidence of the capacity.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from packsight_models.numerics.arrays import (
    Floats,
    Ints,
    backward_fill,
    evenly_spaced_indices,
    forward_fill,
)
from packsight_models.preprocessing.charge_detection import find_runs
from packsight_models.preprocessing.episodes import Activity, Episode
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.gaps import Continuity
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

# These constants were chosen by judgement.
MIN_CHARGE_SHARE = 0.15
"""A charge that adds less than this fraction of the nominal capacity says too little about the whole."""

_MAX_PAUSE_S = 2 * HOUR_S
_MAX_PAUSE_CHARGE_SHARE = 0.02
"""Two charges are one if the pause is shorter than that, and moves less than this fraction of capacity."""

_CHARGE_MARGIN_S = 900.0
"""The logged time that a charge's window also holds before and after the charge."""

_BIN_CHARGE_SHARE = 0.015
"""A charge's rows are averaged in bins of this fraction of the nominal capacity."""

_MARGIN_BIN_S = 240.0
"""The rows of its margins are averaged in bins of this much logged time."""

_MIN_DISCHARGE_SHARE = 0.25
"""The rests of a discharge are few points, so they must lie this share of the capacity apart."""

_MAX_DISCHARGE_S = 4 * DAY_S
"""Over a longer time, a parked vehicle loses too much charge unlogged."""

_EDGE_ROWS = 3
"""The BMS's SoC counts for a window's start or end only if it was read within this many rows of it."""

_NEARLY_FULL_SOC = 0.965
"""A charge that ends at or above this BMS SoC is taken to have filled the pack."""

_FULL_SOC_STD = 0.005
_FULL_SOC_STD_PER_SHORTFALL = 0.3
"""The error of that SoC at 100%, and how it grows with the distance below 100%."""

_OPERATING_WINDOW_S = 900.0
_MIN_OPERATING_ROWS = 3

_LONG_REST_S = 2 * HOUR_S
"""After a sleep this long the voltage has relaxed, and a BMS may correct its SoC from it."""

_MAX_RESTED_SHARE = 0.75
"""At most this fraction of the operating windows are those that follow a long rest."""


@dataclass(frozen=True)
class WindowPoints:
    """A window's rows, or means of neighbouring rows. The fields are those of `EquivalentCellSeries`."""

    charge_ah: Floats
    """Counted from the start of the charge, or from the first row of an operating window."""
    charge_variance_ah2: Floats
    currents_a: Floats
    hysteresis: Floats
    temperature_c: Floats
    cell_v: Floats

    @classmethod
    def concatenate(cls, parts: Sequence["WindowPoints"]) -> "WindowPoints":
        """Join the points of several windows end to end."""
        names = [field.name for field in fields(cls)]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})

    def apply(self, function: Callable[[Floats], Floats]) -> "WindowPoints":
        """Return the points with `function` applied to each of their arrays."""
        return WindowPoints(**{field.name: function(getattr(self, field.name)) for field in fields(self)})


@dataclass(frozen=True)
class CoulombCountWindow:
    """A charge with its margins, or an operating window. A discharge is held as the charge that undoes it."""

    time_s: float
    """When the charge ended, or when the operating window began."""
    charge_ah: float
    """What the charge took in. It is 0 for an operating window."""
    charge_variance_ah2: float
    bms_soc_start: float
    bms_soc_end: float
    """NaN if unknown. An operating window has its first SoC in both fields."""
    points: WindowPoints
    wake_soc_correction: float = np.nan
    """How far the BMS moved its SoC on waking, if the window follows a long rest."""
    logged_hours: float = 0.0
    """How long the current was counted. It is negative for a discharge."""

    @property
    def end_soc_std(self) -> float:
        """The error of `bms_soc_end`: infinite unless a charge ended nearly full, where no BMS drifts."""
        if not (self.charge_ah and self.bms_soc_end >= _NEARLY_FULL_SOC):
            return np.inf
        return _FULL_SOC_STD + _FULL_SOC_STD_PER_SHORTFALL * max(0.0, 1 - self.bms_soc_end)


def charge_spans(cell_series: EquivalentCellSeries, episodes: list[Episode]) -> list[tuple[int, int]]:
    """Return each charge's first and last row. A charge that resumes after an idle pause is one charge."""
    break_count = np.cumsum(cell_series.continuity == Continuity.BROKEN)

    def is_pause(stopped: int, resumed: int) -> bool:
        pause_s = cell_series.time_s[resumed] - cell_series.time_s[stopped]
        moved_ah = np.ptp(cell_series.charge_ah[stopped : resumed + 1])
        return bool(
            pause_s < _MAX_PAUSE_S
            and break_count[resumed] == break_count[stopped]
            and moved_ah < _MAX_PAUSE_CHARGE_SHARE * cell_series.nominal_ah
        )

    spans: list[tuple[int, int]] = []
    for episode in episodes:
        if episode.activity is not Activity.CHARGE:
            continue
        first = episode.start
        if spans and is_pause(stopped=spans[-1][1], resumed=first):
            first, _ = spans.pop()
        spans.append((first, episode.stop - 1))
    return spans


def charge_windows(
    cell_series: EquivalentCellSeries, spans: list[tuple[int, int]]
) -> list[CoulombCountWindow]:
    """Make a window of binned points for each of the `charge_spans` that adds `MIN_CHARGE_SHARE`."""
    logged_time_s = _logged_time_s(cell_series)
    break_count = np.cumsum(cell_series.continuity == Continuity.BROKEN)
    previous_soc = forward_fill(cell_series.bms_soc)
    next_soc = backward_fill(cell_series.bms_soc)
    variance_ah2 = cell_series.charge_variance_ah2

    windows = []
    for first, last in spans:
        charge_ah = cell_series.charge_ah[last] - cell_series.charge_ah[first]
        if charge_ah < MIN_CHARGE_SHARE * cell_series.nominal_ah:
            continue
        rows = _rows_with_margins(first, last, logged_time_s, break_count)
        # Readings from far inside the charge would understate the SoC that it gained.
        has_soc = np.isfinite(cell_series.bms_soc[first : last + 1])
        ends_have_soc = has_soc[:_EDGE_ROWS].any() and has_soc[-_EDGE_ROWS:].any()
        window = CoulombCountWindow(
            time_s=float(cell_series.time_s[last]),
            charge_ah=float(charge_ah),
            charge_variance_ah2=float(variance_ah2[last] - variance_ah2[first]),
            bms_soc_start=float(next_soc[first]) if ends_have_soc else np.nan,
            bms_soc_end=float(previous_soc[last]) if ends_have_soc else np.nan,
            points=_binned_charge_points(cell_series, rows, first, last, logged_time_s),
            logged_hours=float(logged_time_s[last] - logged_time_s[first]) / HOUR_S,
        )
        windows.append(window)
    return windows


def discharge_windows(cell_series: EquivalentCellSeries, episodes: list[Episode]) -> list[CoulombCountWindow]:
    """Make a window of the rows at low current between each two charges or breaks, through any sleeps."""
    is_charging = np.zeros(len(cell_series), bool)
    for episode in episodes:
        is_charging[episode.start : episode.stop] = episode.activity is Activity.CHARGE
    is_usable = cell_series.at_low_current & np.isfinite(cell_series.cell_v) & ~is_charging
    logged_time_s = _logged_time_s(cell_series)

    windows = []
    for start, stop in zip(*find_runs(is_charging, cell_series.continuity == Continuity.BROKEN), strict=True):
        is_in_time = cell_series.time_s[start:stop] - cell_series.time_s[start] <= _MAX_DISCHARGE_S
        rows = start + np.flatnonzero(is_usable[start:stop] & is_in_time)
        drawn_ah = cell_series.charge_ah[rows[0]] - cell_series.charge_ah[rows[-1]] if len(rows) else 0.0
        if drawn_ah >= _MIN_DISCHARGE_SHARE * cell_series.nominal_ah:
            windows.append(_discharge_window(cell_series, rows, logged_time_s))
    return windows


def _discharge_window(
    cell_series: EquivalentCellSeries, rows: Ints, logged_time_s: Floats
) -> CoulombCountWindow:
    """Count from the last row, which is the emptiest, as a charge would."""
    fullest = rows[0]
    emptiest = rows[-1]
    points = _points(cell_series, rows, emptiest, np.zeros(len(rows)))
    variance_ah2 = cell_series.charge_variance_ah2
    return CoulombCountWindow(
        time_s=float(cell_series.time_s[emptiest]),
        charge_ah=float(points.charge_ah[0]),
        charge_variance_ah2=float(variance_ah2[emptiest] - variance_ah2[fullest]),
        bms_soc_start=float(cell_series.bms_soc[emptiest]),
        bms_soc_end=float(cell_series.bms_soc[fullest]),
        points=_bin_means(points, (cell_series.time_s[rows] // _MARGIN_BIN_S).astype(np.int64)),
        logged_hours=-float(logged_time_s[emptiest] - logged_time_s[fullest]) / HOUR_S,
    )


def operating_windows(
    cell_series: EquivalentCellSeries, max_windows: int, max_rows: int = 30
) -> list[CoulombCountWindow]:
    """Choose windows of a quarter of an hour without a gap, spread evenly over the series.

    Args:
        cell_series: The pack's rows.
        max_windows: How many windows to choose at most. Those that follow a long rest come first.
        max_rows: How many of each window's rows to keep at most.
    """
    logged_time_s = _logged_time_s(cell_series)
    after_gap = cell_series.continuity != Continuity.LOGGED
    gap_count = np.cumsum(after_gap)
    start = find_runs((logged_time_s // _OPERATING_WINDOW_S).astype(np.int64), after_gap).start
    stop_by_time = np.searchsorted(logged_time_s, logged_time_s[start] + _OPERATING_WINDOW_S)
    stop_by_gap = np.searchsorted(gap_count, gap_count[start], "right")
    row_count = np.minimum(stop_by_time, stop_by_gap) - start

    row_before = np.maximum(start - 1, 0)
    gap_s = cell_series.time_s[start] - cell_series.time_s[row_before]
    rested = (cell_series.continuity[start] == Continuity.ASLEEP) & (gap_s >= _LONG_REST_S)
    long_enough = row_count >= _MIN_OPERATING_ROWS
    rested_choice = _thin_out(np.flatnonzero(long_enough & rested), int(_MAX_RESTED_SHARE * max_windows))
    other_choice = _thin_out(np.flatnonzero(long_enough & ~rested), max_windows - len(rested_choice))

    previous_soc = forward_fill(cell_series.bms_soc)
    next_soc = backward_fill(cell_series.bms_soc)
    windows = []
    for k in (*rested_choice, *other_choice):
        rows = start[k] + evenly_spaced_indices(row_count[k], max_rows)
        has_soc = np.isfinite(cell_series.bms_soc[rows[:_EDGE_ROWS]]).any()
        soc = float(next_soc[rows[0]]) if has_soc else np.nan
        correction = float(soc - previous_soc[row_before[k]]) if rested[k] else np.nan
        windows.append(_operating_window(cell_series, rows, soc, correction))
    return windows


def _operating_window(
    cell_series: EquivalentCellSeries, rows: Ints, bms_soc: float, wake_soc_correction: float
) -> CoulombCountWindow:
    variance_ah2 = cell_series.charge_variance_ah2[rows] - cell_series.charge_variance_ah2[rows[0]]
    points = _points(cell_series, rows, rows[0], variance_ah2)
    return CoulombCountWindow(
        time_s=float(cell_series.time_s[rows[0]]),
        charge_ah=0.0,
        charge_variance_ah2=0.0,
        bms_soc_start=bms_soc,
        bms_soc_end=bms_soc,
        points=_bin_means(points, np.arange(len(rows))),
        wake_soc_correction=wake_soc_correction,
    )


def _thin_out(values: Ints, max_count: int) -> Ints:
    return values[evenly_spaced_indices(len(values), max_count)]


def _logged_time_s(cell_series: EquivalentCellSeries) -> Floats:
    """Return a clock that stands still during gaps."""
    step_s = np.diff(cell_series.time_s, prepend=cell_series.time_s[:1])
    return np.cumsum(np.where(cell_series.continuity == Continuity.LOGGED, step_s, 0.0))


def _rows_with_margins(first: int, last: int, logged_time_s: Floats, break_count: Ints) -> Ints:
    """Extend a charge by its margins, which may cross a sleep but not a break in the count."""
    start_by_time = np.searchsorted(logged_time_s, logged_time_s[first] - _CHARGE_MARGIN_S)
    stop_by_time = np.searchsorted(logged_time_s, logged_time_s[last] + _CHARGE_MARGIN_S)
    start_by_break = np.searchsorted(break_count, break_count[first])
    stop_by_break = np.searchsorted(break_count, break_count[last], "right")
    return np.arange(max(start_by_time, start_by_break), min(stop_by_time, stop_by_break))


def _binned_charge_points(
    cell_series: EquivalentCellSeries, rows: Ints, first: int, last: int, logged_time_s: Floats
) -> WindowPoints:
    """Bin the charge, from row `first` to row `last`, by the charge taken in, and its margins by time."""
    # A margin's count is uncertain by what was counted between it and the nearer end of the charge.
    variance_ah2 = cell_series.charge_variance_ah2
    nearest_charge_row = np.clip(rows, first, last)
    points = _points(cell_series, rows, first, np.abs(variance_ah2[rows] - variance_ah2[nearest_charge_row]))

    charge_bin = points.charge_ah // (_BIN_CHARGE_SHARE * cell_series.nominal_ah)
    # The margins' bins are negative, to keep them apart from the charge's.
    margin_bin = -1 - logged_time_s[rows] // _MARGIN_BIN_S
    bin_label = np.where(rows == nearest_charge_row, charge_bin, margin_bin)
    starts_bin = np.append(True, np.diff(bin_label) != 0) | (
        cell_series.continuity[rows] != Continuity.LOGGED
    )
    return _bin_means(points, np.cumsum(starts_bin))


def _points(
    cell_series: EquivalentCellSeries, rows: Ints, origin_row: int, variance_ah2: Floats
) -> WindowPoints:
    return WindowPoints(
        charge_ah=cell_series.charge_ah[rows] - cell_series.charge_ah[origin_row],
        charge_variance_ah2=variance_ah2,
        currents_a=cell_series.currents_a[rows],
        hysteresis=cell_series.hysteresis[rows],
        temperature_c=cell_series.temperature_c[rows],
        cell_v=cell_series.cell_v[rows],
    )


def _bin_means(points: WindowPoints, bin_number: Ints) -> WindowPoints:
    """Average each bin's rows, leaving out those without a voltage."""
    has_voltage = np.isfinite(points.cell_v)
    if not has_voltage.all():
        points = points.apply(lambda values: values[has_voltage])
        bin_number = bin_number[has_voltage]
    if not len(bin_number):
        return points
    bins = find_runs(bin_number)
    row_counts = bins.stop - bins.start
    # Transposing lets the same division serve `currents_a`, which has a second axis.
    return points.apply(lambda values: (np.add.reduceat(values, bins.start).T / row_counts).T)
