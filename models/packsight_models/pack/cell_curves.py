"""Keep each cell's recent voltage against the pack's SoC, apart for discharge, rest and charge."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.numerics.statistics import nan_median
from packsight_models.pack.daily_fits import LoadVoltages, timing_weight
from packsight_models.pack.deviation import interquartile_mean_v
from packsight_models.protocol.timestamps import DAY_S

# These constants were chosen by judgement.
_SOC_BINS = 50
_RESTING_C_RATE = 0.08
"""Rows are sorted into bins of two points of SoC, and into discharge, rest and charge by this C-rate."""
_BIN_COUNT = 3 * _SOC_BINS

_MEMORY_DAYS = 30.0
"""The time constant with which rows are forgotten."""

_MIN_BIN_WEIGHT = 0.5
"""A bin is used while it holds this many rows' worth of weight."""

_MAX_DEVIATION_V = 0.35
"""A reading further than this from the typical cell says nothing of the shape of the cell's curve."""

_MIN_SHARE_OF_BINS_READ = 0.9
"""A cell has a curve if it was read in this share of the bins."""


@dataclass(frozen=True)
class CellCurves:
    """The means of each bin that holds enough rows. Arrays have an entry for each such bin."""

    direction: Ints
    """-1 for discharge, 0 for rest and 1 for charge."""
    row_count: Floats
    soc: Floats
    c_rate: Floats
    age_days: Floats
    drop_v: Floats
    """The typical cell's resistive voltage, as its profile models it."""
    typical_v: Floats
    deviation_v: Floats
    """Each cell's voltage less the median cell's, shaped (bins, cells). It is 0 where it was not read."""
    row_variance_v2: Floats
    """The variance of one row's deviation about its bin's mean, for the median cell."""
    was_read: Mask
    """The cells that were read in nearly every bin."""


@dataclass
class CurveSums:
    """Weighted sums over the rows of each bin, in which old rows count for less."""

    last_time_s: float
    row_count: Floats
    soc: Floats
    c_rate: Floats
    time_s: Floats
    drop_v: Floats
    typical_v: Floats
    reading_count: Floats
    """Shaped (bins, cells), as the two sums below are."""
    deviation_v: Floats
    squared_deviation_v2: Floats

    @classmethod
    def empty(cls, cell_count: int) -> "CurveSums":
        """Return the sums before the first row."""
        return cls(
            last_time_s=0.0,
            row_count=np.zeros(_BIN_COUNT),
            soc=np.zeros(_BIN_COUNT),
            c_rate=np.zeros(_BIN_COUNT),
            time_s=np.zeros(_BIN_COUNT),
            drop_v=np.zeros(_BIN_COUNT),
            typical_v=np.zeros(_BIN_COUNT),
            reading_count=np.zeros((_BIN_COUNT, cell_count)),
            deviation_v=np.zeros((_BIN_COUNT, cell_count)),
            squared_deviation_v2=np.zeros((_BIN_COUNT, cell_count)),
        )

    def add(self, cell_v: Floats, load: LoadVoltages, soc: Floats, c_rate: Floats) -> None:
        """Take in rows that are later than all before them.

        Args:
            cell_v: The cells' voltages, shaped (rows, cells). NaN is missing.
            load: The typical cell's load at the same rows.
            soc: The pack's SoC at each row.
            c_rate: The pack's current at each row.
        """
        typical_v = interquartile_mean_v(cell_v)
        rows = np.flatnonzero(np.isfinite(typical_v + load.drop_v + soc + c_rate))
        if not len(rows):
            return
        end_s = float(load.time_s[rows[-1]])
        kept = math.exp((self.last_time_s - end_s) / DAY_S / _MEMORY_DAYS)
        self.last_time_s = end_s

        # Multiplying by this matrix sums the usable rows of each bin.
        weight = timing_weight(load.timing_error_v[rows])
        bins = _bin_of(soc[rows], c_rate[rows])
        binning = sparse.csr_array((weight, (bins, rows)), shape=(_BIN_COUNT, len(soc)))

        deviation_v = cell_v - typical_v[:, None]
        is_plausible = np.abs(deviation_v) < _MAX_DEVIATION_V
        deviation_v[~is_plausible] = 0.0
        self.row_count = kept * self.row_count + binning @ np.ones(len(soc))
        self.soc = kept * self.soc + binning @ soc
        self.c_rate = kept * self.c_rate + binning @ c_rate
        self.time_s = kept * self.time_s + binning @ load.time_s
        self.drop_v = kept * self.drop_v + binning @ load.drop_v
        self.typical_v = kept * self.typical_v + binning @ typical_v
        self.reading_count = kept * self.reading_count + binning @ is_plausible.astype(float)
        self.deviation_v = kept * self.deviation_v + binning @ deviation_v
        self.squared_deviation_v2 = kept * self.squared_deviation_v2 + binning @ deviation_v**2

    def curves(self) -> CellCurves | None:
        """Return the means, or None if no bin holds enough rows."""
        bins = np.flatnonzero(self.row_count > _MIN_BIN_WEIGHT)
        if not len(bins):
            return None
        row_count = self.row_count[bins]
        reading_count = self.reading_count[bins]
        is_read = reading_count > row_count[:, None] / 2
        reading_count = np.where(is_read, reading_count, np.nan)
        deviation_v = self.deviation_v[bins] / reading_count
        variance_v2 = self.squared_deviation_v2[bins] / reading_count - deviation_v**2
        return CellCurves(
            direction=bins // _SOC_BINS - 1,
            row_count=row_count,
            soc=self.soc[bins] / row_count,
            c_rate=self.c_rate[bins] / row_count,
            age_days=(self.last_time_s - self.time_s[bins] / row_count) / DAY_S,
            drop_v=self.drop_v[bins] / row_count,
            typical_v=self.typical_v[bins] / row_count,
            deviation_v=np.nan_to_num(deviation_v - nan_median(deviation_v)[:, None]),
            row_variance_v2=np.nan_to_num(nan_median(variance_v2)),
            was_read=is_read.mean(axis=0) >= _MIN_SHARE_OF_BINS_READ,
        )


def _bin_of(soc: Floats, c_rate: Floats) -> Ints:
    soc_bin = np.clip(soc * _SOC_BINS, 0, _SOC_BINS - 1).astype(np.int64)
    return np.asarray(np.digitize(c_rate, (-_RESTING_C_RATE, _RESTING_C_RATE)) * _SOC_BINS + soc_bin)
