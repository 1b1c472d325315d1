"""Choose the rows of a block at which cells can be compared, and hold the cell voltages at those rows."""

import numpy as np

from packsight_compute.analysis.block_soc import BlockSoc
from packsight_compute.analysis.blocks import BlockSeries
from packsight_models.numerics.arrays import Floats, Ints, Mask, evenly_spaced_indices
from packsight_models.pack.daily_fits import LoadVoltages
from packsight_models.preprocessing.alignment import align_to_current
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import rows_by_day, unix_seconds

CELL_SIGNALS = (
    "current_a",
    "cell_voltage_v",
    "cell_voltage_min_v",
    "cell_voltage_max_v",
    "voltage_v",
    "lowest_cell",
    "balancing",
)
"""The signals that `CellSample.fill_from` reads."""

# The values below were chosen by judgement.
_MAX_CALM_ROWS_PER_DAY = 40
"""The most rows at low current that one day gives."""
_MAX_STEADY_ROWS_PER_DAY = 80
"""The most rows under a steady load that one day gives."""
_MAX_STEADY_CHANGE_C_RATE = 0.12
"""A load is steady if its C-rate is within this of both the row before and its own recent mean."""


class CellSample:
    """Some rows of each day of a block: a few at low current, and a few under a steady load.

    A BMS reads its cells one after another, so they can be compared only while the current hardly changes.
    The voltages are NaN until `fill_from` has seen their rows.
    """

    def __init__(self, series: BlockSeries, cell_count: int) -> None:
        cell_series = series.cell_series
        at_low_current = cell_series.at_low_current
        change_c_rate = _current_change_c_rate(cell_series)
        self._cell_series = cell_series
        self.rows = _choose_rows(series, at_low_current, steady=change_c_rate < _MAX_STEADY_CHANGE_C_RATE)
        """The chosen rows of the equivalent-cell series. Each array below has an entry for each."""
        self.time_s = cell_series.time_s[self.rows]
        self.c_rate = cell_series.c_rate[self.rows]
        self.at_low_current = at_low_current[self.rows]
        self._current_change_a = change_c_rate[self.rows] * cell_series.nominal_ah

        row_count = len(self.rows)
        self.cell_v = np.full((row_count, cell_count), np.nan, np.float32)
        self.balancing = np.full((row_count, cell_count), np.nan, np.float32)
        self.min_cell_v = np.full(row_count, np.nan)
        self.max_cell_v = np.full(row_count, np.nan)
        self.pack_v = np.full(row_count, np.nan)
        self.lowest_cell = np.full(row_count, np.nan)

    def fill_from(self, telemetry: Telemetry) -> None:
        """Copy the voltages at those chosen rows that lie within this part of the block."""
        telemetry = align_to_current(telemetry)
        if not len(telemetry):
            return
        time_s = unix_seconds(telemetry.time)
        start = np.searchsorted(self.time_s, time_s[0])
        stop = np.searchsorted(self.time_s, time_s[-1], "right")
        source_rows = np.searchsorted(time_s, self.time_s[start:stop])
        self.min_cell_v[start:stop] = telemetry.column("cell_voltage_min_v")[source_rows]
        self.max_cell_v[start:stop] = telemetry.column("cell_voltage_max_v")[source_rows]
        self.pack_v[start:stop] = telemetry.column("voltage_v")[source_rows]
        self.lowest_cell[start:stop] = telemetry.column("lowest_cell")[source_rows]
        cell_v = telemetry.signals.get("cell_voltage_v")
        if cell_v is not None:
            self.cell_v[start:stop, : cell_v.shape[1]] = cell_v[source_rows]
        flags = telemetry.signals.get("balancing")
        if flags is not None and flags.shape[1] == self.balancing.shape[1]:
            self.balancing[start:stop] = flags[source_rows]

    def load_voltages(self, block_soc: BlockSoc) -> LoadVoltages:
        """Model what the load adds to the typical cell's open-circuit voltage at the chosen rows."""
        profile = block_soc.profile
        scale = block_soc.resistance_scale
        soc = block_soc.rough_soc[self.rows]
        temperature_c = self._cell_series.temperature_c[self.rows]
        currents_a = self._cell_series.currents_a[self.rows]
        # The series resistance and the quickest RC branch answer to a change between two readings.
        fast_ohm = scale * profile.look_up(profile.resistance_ohm[:2].sum(axis=0), soc, temperature_c)
        return LoadVoltages(
            time_s=self.time_s,
            drop_v=scale * profile.resistive_drop(soc, temperature_c, currents_a),
            hysteresis_v=profile.hysteresis(soc) * self._cell_series.hysteresis[self.rows],
            timing_error_v=fast_ohm * self._current_change_a,
            pack_v=self.pack_v,
        )


def _current_change_c_rate(cell_series: EquivalentCellSeries) -> Floats:
    """Return how far each row's C-rate is from the row before or from its recent mean, whichever is more."""
    c_rate = cell_series.c_rate
    recent_c_rate = cell_series.currents_a[:, 1] / cell_series.nominal_ah
    return np.asarray(np.maximum(np.abs(c_rate - recent_c_rate), np.abs(np.diff(c_rate, prepend=0.0))))


def _choose_rows(series: BlockSeries, at_low_current: Mask, steady: Mask) -> Ints:
    chosen = []
    for day_rows in rows_by_day(series.cell_series.time_s[series.inner_rows]):
        rows = day_rows + series.inner_rows.start
        low_current_rows = rows[at_low_current[rows]]
        loaded_rows = rows[~at_low_current[rows] & steady[rows]]
        chosen.append(low_current_rows[evenly_spaced_indices(len(low_current_rows), _MAX_CALM_ROWS_PER_DAY)])
        chosen.append(loaded_rows[evenly_spaced_indices(len(loaded_rows), _MAX_STEADY_ROWS_PER_DAY)])
    return np.sort(np.concatenate(chosen))
