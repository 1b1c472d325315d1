"""Follow a vehicle's cells through its history, by their voltages or else by the extremes alone."""

from collections import Counter, deque

import numpy as np

from packsight_models.arrays import Floats, Ints
from packsight_models.cell.profile import CellProfile
from packsight_models.field.continuity import seconds
from packsight_models.field.stretches import spread_evenly
from packsight_models.field.track import Track
from packsight_models.pack.days import FEWEST_ROWS, Load, cell_day
from packsight_models.pack.deviation import RECENT_DAYS, deviation_v
from packsight_models.pack.rules import CellHistory
from packsight_models.pack.spread import spread_by_band
from packsight_models.pack.tracking import CellStates, CellTracker
from packsight_models.signals import Telemetry

CELL_SIGNALS = ("cell_voltage_v", "cell_voltage_min_v", "cell_voltage_max_v", "voltage_v", "lowest_cell")
_CALM_ROWS, _STEADY_ROWS = 40, 80
_STEADY_C_RATE = 0.12
_WIDEST_SPREAD_V = 0.6
_DAY_S = 86400


class CellWatch:
    def __init__(self, cells: int | None) -> None:
        self.cells = cells or 0
        self._tracker = CellTracker(self.cells)
        self.now: CellStates | None = None
        self.days: list[tuple[float, Floats, Floats]] = []
        """The time, the `CellHistory` row and the deviations of each day with cell voltages."""
        self.spreads: list[tuple[float, Floats]] = []
        self.calm_deviations_v: deque[Floats] = deque(maxlen=RECENT_DAYS)
        self.lowest: deque[Counter[int]] = deque(maxlen=RECENT_DAYS)

    def begin_block(self, track: Track, own: slice) -> None:
        """Choose each day's rows: some at low current, and some under a steady one."""
        c_rates = track.currents_a[:, :2] / track.nominal_ah
        unsteady = np.maximum(
            np.abs(c_rates[:, 0] - c_rates[:, 1]), np.abs(np.diff(c_rates[:, 0], prepend=0.0))
        )
        calm, rows = track.calm, np.arange(own.start, own.stop)
        chosen = []
        for day in np.split(rows, np.flatnonzero(np.diff(track.time_s[rows] // _DAY_S)) + 1):
            for some, most in (
                (day[calm[day]], _CALM_ROWS),
                (day[~calm[day] & (unsteady[day] < _STEADY_C_RATE)], _STEADY_ROWS),
            ):
                chosen.append(some[spread_evenly(len(some), most)])
        self._rows: Ints = np.sort(np.concatenate(chosen))
        self._track, self._unsteady_a = track, unsteady[self._rows] * track.nominal_ah
        self._cell_v = np.full((len(self._rows), self.cells), np.nan, np.float32)
        self._others = np.full((len(CELL_SIGNALS) - 1, len(self._rows)), np.nan)

    def take(self, part: Telemetry) -> None:
        _, wanted, found = np.intersect1d(self._track.time_s[self._rows], seconds(part.time), True, True)
        self._others[:, wanted] = [part.column(name)[found] for name in CELL_SIGNALS[1:]]
        if (cell_v := part.signals.get("cell_voltage_v")) is not None:
            self._cell_v[wanted, : cell_v.shape[1]] = cell_v[found]

    def end_block(self, profile: CellProfile | None, guess: Floats | None, resistance: float) -> None:
        track, rows = self._track, self._rows
        low_v, high_v, pack_v, lowest = self._others
        load = None
        if profile and guess is not None and len(rows):
            soc, heat_c, currents_a = guess[rows], track.temperature_c[rows], track.currents_a[rows]
            ohm = resistance * profile.look_up(profile.resistance_ohm[:2].sum(axis=0), soc, heat_c)
            drop_v = resistance * profile.resistive_drop(soc, heat_c, currents_a)
            hysteresis_v = profile.hysteresis(soc) * track.hysteresis[rows]
            load = Load(track.time_s[rows], drop_v, hysteresis_v, ohm * self._unsteady_a, pack_v)
        calm, c_rate = track.calm[rows], track.c_rate[rows]
        for day in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(track.time_s[rows] // _DAY_S)) + 1):
            if np.isfinite(self._cell_v[day]).any():
                if (deviation := deviation_v(self._cell_v[day[calm[day]]])) is not None:
                    self.calm_deviations_v.append(deviation)
                if load and profile and (found := cell_day(self._cell_v[day], load.rows(day), profile.ocv_v)):
                    self.now = self._tracker.add(found)
                    self.days.append((found.time_s, CellHistory.row(self.now), found.deviation_v))
                continue
            if len(named := lowest[day][np.isfinite(lowest[day])]):
                self.lowest.append(Counter(named.astype(int).tolist()))
            day = day[np.abs(high_v[day] - low_v[day]) < _WIDEST_SPREAD_V]
            if load and profile and guess is not None and len(day) >= FEWEST_ROWS:
                low, high = (v[day] - load.drop_v[day] - load.hysteresis_v[day] for v in (low_v, high_v))
                by_band = spread_by_band(low, high, guess[rows[day]], c_rate[day], profile.ocv_v)
                self.spreads.append((float(load.time_s[day[-1]]), by_band))
