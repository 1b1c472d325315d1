"""Follow a vehicle's cells from day to day, by their voltages or else by the highest and lowest alone."""

from dataclasses import dataclass

import numpy as np

from packsight_compute.analysis.accumulators.cell_sample import CellSample
from packsight_compute.analysis.accumulators.cell_shapes import ShapeState
from packsight_compute.analysis.block_soc import BlockSoc
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.pack.bleed_errors import BleedErrors
from packsight_models.pack.daily_fits import MIN_ROWS_PER_DAY, LoadVoltages, fit_cell_days
from packsight_models.pack.deviation import MIN_CELLS_FOR_SCATTER, RECENT_DAYS, deviation_v
from packsight_models.pack.history import CELL_HISTORY_ROWS, CellHistory
from packsight_models.pack.leaks import DailyOffsets
from packsight_models.pack.spread import BAND_COUNT, spread_by_band
from packsight_models.pack.tracking import RESISTANCE, CellStates, CellTracker
from packsight_models.protocol.timestamps import DAY_S, rows_by_day

_MAX_PLAUSIBLE_SPREAD_V = 0.6
"""Extremes that lie further apart than this are taken for a sensor fault. Chosen by judgement."""


@dataclass(slots=True)
class CellVoltageState:
    """What the cell voltages have shown so far, besides the cell tracker's own state."""

    day_time_s: Floats
    """The time of each day on which the cells were fitted, in seconds since 1970."""
    day_history_rows: Floats
    """The cells' states after each such day, as `CellHistory.rows` packs them, in half precision."""
    day_deviations_v: Floats
    """Each cell's voltage less the median cell's on each such day: (days, cells), in half precision."""
    day_soc_offsets: Floats
    """Each cell's SoC less the typical cell's by each such day's rows alone, in the same form."""
    day_soc_offset_variance: Floats
    calm_deviations_v: Floats
    """The voltages at low current, on the last days with cell voltages. It needs no cell profile."""
    spread_time_s: Floats
    """The time of each day on which only the extremes were reported."""
    soc_spreads: Floats
    """The SoC between the highest and the lowest cell on each such day: (days, bands), as fractions."""
    lowest_cell_days: Ints
    """The day since 1970 of each sampled row in which the BMS named its lowest cell; the last days only."""
    lowest_cell_numbers: Ints
    """The cell that it named in each of those rows, counting from 1."""
    shapes: ShapeState
    bleed_errors: BleedErrors
    capacity_ah: float
    """The pack's capacity as the last block's SoC took it, or 0 before there is one."""

    @classmethod
    def empty(cls, cell_count: int) -> "CellVoltageState":
        """Return the state before the first block."""
        return cls(
            day_time_s=np.empty(0),
            day_history_rows=np.empty((0, CELL_HISTORY_ROWS, cell_count), np.float16),
            day_deviations_v=np.empty((0, cell_count), np.float16),
            day_soc_offsets=np.empty((0, cell_count), np.float16),
            day_soc_offset_variance=np.empty(0),
            calm_deviations_v=np.empty((0, cell_count)),
            spread_time_s=np.empty(0),
            soc_spreads=np.empty((0, BAND_COUNT)),
            lowest_cell_days=np.empty(0, np.int64),
            lowest_cell_numbers=np.empty(0, np.int64),
            shapes=ShapeState.empty(cell_count),
            bleed_errors=BleedErrors(),
            capacity_ah=0.0,
        )

    @property
    def daily_offsets(self) -> DailyOffsets:
        return DailyOffsets(self.day_time_s, self.day_soc_offsets.astype(float), self.day_soc_offset_variance)


class CellAccumulator:
    """Reduces each day's sampled cell voltages to a few figures, and feeds them to the cell tracker."""

    def __init__(self, cell_count: int) -> None:
        self.cell_count = cell_count
        self.tracker = CellTracker(cell_count)
        self.state = CellVoltageState.empty(cell_count)

    @property
    def cell_states(self) -> CellStates | None:
        """Each cell's states after the last day, or None if no day could be fitted."""
        tracked = self.tracker.now
        return self.state.shapes.correction.applied_to(tracked) if tracked else None

    def add(self, sample: CellSample, soc: BlockSoc | None) -> None:
        """Take in one block. Without a SoC, only what needs no cell profile is recorded."""
        # In a small pack the bleed errors cannot be told from what all cells share.
        if self.cell_count >= MIN_CELLS_FOR_SCATTER and (sample.balancing > 0).any():
            self.state.bleed_errors.learn(sample.cell_v, sample.balancing)
            sample.cell_v = self.state.bleed_errors.removed_from(sample.cell_v, sample.balancing)
        has_cell_v = np.asarray(np.isfinite(sample.cell_v).any(axis=1))
        days = rows_by_day(sample.time_s)
        days_with_cells = [rows for rows in days if has_cell_v[rows].any()]
        days_with_extremes_only = [rows for rows in days if not has_cell_v[rows].any()]

        self._add_calm_deviations(sample, days_with_cells)
        if days_with_extremes_only:
            self._add_lowest_cells(sample, np.concatenate(days_with_extremes_only))
        if soc is None:
            return
        self.state.capacity_ah = float(soc.profile.capacity_ah)
        load = sample.load_voltages(soc)
        if days_with_cells:
            self._track(sample, load, soc)
        self._add_spreads(sample, days_with_extremes_only, load, soc)

    def _add_calm_deviations(self, sample: CellSample, days: list[Ints]) -> None:
        newest_first = []
        for rows in reversed(days):
            deviations_v = deviation_v(sample.cell_v[rows[sample.at_low_current[rows]]])
            if deviations_v is not None:
                newest_first.append(deviations_v)
            if len(newest_first) == RECENT_DAYS:
                break
        all_days_v = np.vstack([self.state.calm_deviations_v, *reversed(newest_first)])
        self.state.calm_deviations_v = all_days_v[-RECENT_DAYS:]

    def _track(self, sample: CellSample, load: LoadVoltages, soc: BlockSoc) -> None:
        fits = fit_cell_days(sample.cell_v, load, soc.profile.ocv_v)
        if not fits:
            return
        state = self.state
        time_s = np.array([fit.time_s for fit in fits])
        tracked = self.tracker.add(fits)
        days = state.shapes.correct(tracked, time_s, sample, load, soc)
        deviations_v = [fit.deviation_v for fit in fits]
        offsets = np.array([fit.soc_offset(days.mean[day, :, RESISTANCE]) for day, fit in enumerate(fits)])
        offsets = np.where(days.faulty, np.nan, offsets).clip(-1, 1)
        offset_variance = [fit.soc_offset_variance for fit in fits]

        state.day_time_s = np.append(state.day_time_s, time_s)
        state.day_history_rows = np.concatenate([state.day_history_rows, CellHistory.rows(tracked, days)])
        state.day_deviations_v = np.vstack([state.day_deviations_v, *deviations_v], dtype=np.float16)
        state.day_soc_offsets = np.vstack([state.day_soc_offsets, offsets], dtype=np.float16)
        state.day_soc_offset_variance = np.append(state.day_soc_offset_variance, offset_variance)

    def _add_lowest_cells(self, sample: CellSample, rows: Ints) -> None:
        state = self.state
        named_rows = rows[np.isfinite(sample.lowest_cell[rows])]
        days = np.append(state.lowest_cell_days, (sample.time_s[named_rows] // DAY_S).astype(np.int64))
        numbers = np.append(state.lowest_cell_numbers, sample.lowest_cell[named_rows].astype(np.int64))
        is_recent = np.isin(days, np.unique(days)[-RECENT_DAYS:])
        state.lowest_cell_days = days[is_recent]
        state.lowest_cell_numbers = numbers[is_recent]

    def _add_spreads(self, sample: CellSample, days: list[Ints], load: LoadVoltages, soc: BlockSoc) -> None:
        min_ocv_v = sample.min_cell_v - load.drop_v - load.hysteresis_v
        max_ocv_v = sample.max_cell_v - load.drop_v - load.hysteresis_v
        plausible = np.abs(max_ocv_v - min_ocv_v) < _MAX_PLAUSIBLE_SPREAD_V
        pack_soc = soc.rough_soc[sample.rows]
        times_s = []
        spreads = []
        for day_rows in days:
            rows = day_rows[plausible[day_rows]]
            if len(rows) < MIN_ROWS_PER_DAY:
                continue
            spread = spread_by_band(
                min_ocv_v[rows], max_ocv_v[rows], pack_soc[rows], sample.c_rate[rows], soc.profile.ocv_v
            )
            times_s.append(sample.time_s[rows[-1]])
            spreads.append(spread)
        self.state.spread_time_s = np.append(self.state.spread_time_s, times_s)
        self.state.soc_spreads = np.vstack([self.state.soc_spreads, *spreads])
