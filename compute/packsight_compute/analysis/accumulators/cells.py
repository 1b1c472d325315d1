"""Follow a vehicle's cells through its history, by their voltages or else by the extremes alone."""

from itertools import islice

import numpy as np

from packsight_models.alert_rules.trends import CELL_HISTORY_ROWS, CellHistory
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats, Ints, evenly_spaced_indices
from packsight_models.pack.daily_fits import MIN_ROWS_PER_DAY, DailyCellFit, LoadVoltages, fit_cell_days
from packsight_models.pack.deviation import RECENT_DAYS, deviation_v
from packsight_models.pack.spread import BANDS, spread_by_band
from packsight_models.pack.tracking import CellTracker
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import rows_by_day, unix_seconds

CELL_SIGNALS = ("cell_voltage_v", "cell_voltage_min_v", "cell_voltage_max_v", "voltage_v", "lowest_cell")
_CALM_ROWS, _STEADY_ROWS = 40, 80
_STEADY_C_RATE = 0.12
_WIDEST_SPREAD_V = 0.6
_DAY_S = 86400


class CellSample:
    """A block's chosen rows: for each day some at low current, and some under a steady one."""

    def __init__(self, cell_series: EquivalentCellSeries, own: slice, cells: int) -> None:
        c_rates = cell_series.currents_a[:, :2] / cell_series.nominal_ah
        unsteady = np.maximum(
            np.abs(c_rates[:, 0] - c_rates[:, 1]), np.abs(np.diff(c_rates[:, 0], prepend=0.0))
        )
        calm, steady, chosen = cell_series.calm, unsteady < _STEADY_C_RATE, []
        for day in rows_by_day(cell_series.time_s[own]):
            day += own.start
            for some, most in ((day[calm[day]], _CALM_ROWS), (day[~calm[day] & steady[day]], _STEADY_ROWS)):
                chosen.append(some[evenly_spaced_indices(len(some), most)])
        self.cell_series, self.rows = cell_series, np.sort(np.concatenate(chosen))
        self.time_s, self.calm = cell_series.time_s[self.rows], calm[self.rows]
        self.unsteady_a = unsteady[self.rows] * cell_series.nominal_ah
        self.cell_v = np.full((len(self.rows), cells), np.nan, np.float32)
        self.others = np.full((len(CELL_SIGNALS) - 1, len(self.rows)), np.nan)

    def take(self, part: Telemetry) -> None:
        time_s = unix_seconds(part.time)
        wanted = slice(
            np.searchsorted(self.time_s, time_s[0]), np.searchsorted(self.time_s, time_s[-1], "right")
        )
        found = np.searchsorted(time_s, self.time_s[wanted])
        self.others[:, wanted] = [part.column(name)[found] for name in CELL_SIGNALS[1:]]
        if (cell_v := part.signals.get("cell_voltage_v")) is not None:
            self.cell_v[wanted, : cell_v.shape[1]] = cell_v[found]

    def load(self, profile: CellProfile, guess: Floats, resistance: float) -> LoadVoltages:
        cell_series, rows = self.cell_series, self.rows
        soc, heat_c, currents_a = guess[rows], cell_series.temperature_c[rows], cell_series.currents_a[rows]
        ohm = resistance * profile.look_up(profile.resistance_ohm[:2].sum(axis=0), soc, heat_c)
        drop_v = resistance * profile.resistive_drop(soc, heat_c, currents_a)
        hysteresis_v = profile.hysteresis(soc) * cell_series.hysteresis[rows]
        return LoadVoltages(self.time_s, drop_v, hysteresis_v, ohm * self.unsteady_a, self.others[2])


class CellAccumulator:
    def __init__(self, cells: int | None) -> None:
        self.cells = cells = cells or 0
        self.tracker = CellTracker(cells)
        self.days_s, self.deviations_v = np.empty(0), np.empty((0, cells), np.float16)
        self.figures: Floats = np.empty((0, CELL_HISTORY_ROWS, cells), np.float16)
        """Of each day with cell voltages, as `CellHistory` takes them."""
        self.calm_deviations_v = np.empty((0, cells))
        self.spreads_s, self.spreads = np.empty(0), np.empty((0, BANDS))
        self.lowest = np.empty((0, 2), np.int64)
        """The day, and the cell that the BMS named, for the rows of the last days that named any."""

    def add(
        self, sample: CellSample, profile: CellProfile | None, guess: Floats | None, resistance: float
    ) -> None:
        read, days = np.asarray(np.isfinite(sample.cell_v).any(axis=1)), rows_by_day(sample.time_s)
        by_cells, by_extremes = ([day for day in days if read[day].any() == has] for has in (True, False))
        calm_v = (deviation_v(sample.cell_v[day[sample.calm[day]]]) for day in reversed(by_cells))
        recent_v = list(islice((found for found in calm_v if found is not None), RECENT_DAYS))
        self.calm_deviations_v = np.vstack([self.calm_deviations_v, *recent_v[::-1]])[-RECENT_DAYS:]
        if by_extremes:
            self._add_lowest(sample, np.concatenate(by_extremes))
        if profile and guess is not None:
            load = sample.load(profile, guess, resistance)
            if by_cells and (found := fit_cell_days(sample.cell_v, load, profile.ocv_v)):
                self._add_days(found)
            self._add_spreads(sample, by_extremes, load, guess[sample.rows], profile)

    def _add_days(self, days: list[DailyCellFit]) -> None:
        self.days_s = np.append(self.days_s, [day.time_s for day in days])
        self.figures = np.concatenate([self.figures, CellHistory.rows(self.tracker.add(days))])
        self.deviations_v = np.vstack(
            [self.deviations_v, *(day.deviation_v for day in days)], dtype=np.float16
        )

    def _add_lowest(self, sample: CellSample, rows: Ints) -> None:
        named = np.column_stack([sample.time_s[rows] // _DAY_S, sample.others[3, rows]])
        named = np.concatenate([self.lowest, named[np.isfinite(named[:, 1])].astype(np.int64)])
        self.lowest = named[np.isin(named[:, 0], np.unique(named[:, 0])[-RECENT_DAYS:])]

    def _add_spreads(
        self, sample: CellSample, days: list[Ints], load: LoadVoltages, soc: Floats, profile: CellProfile
    ) -> None:
        low_v, high_v = sample.others[:2] - load.drop_v - load.hysteresis_v
        c_rate, sound = sample.cell_series.c_rate[sample.rows], np.abs(high_v - low_v) < _WIDEST_SPREAD_V
        days = [rows for day in days if len(rows := day[sound[day]]) >= MIN_ROWS_PER_DAY]
        found = [
            spread_by_band(low_v[day], high_v[day], soc[day], c_rate[day], profile.ocv_v) for day in days
        ]
        self.spreads_s = np.append(self.spreads_s, [load.time_s[day[-1]] for day in days])
        self.spreads = np.vstack([self.spreads, *found])
