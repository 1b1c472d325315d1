"""The charge that a pack takes in between fixed voltages, which compares packs with no SoC at all.

The equations are in docs/methods/peer-index.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries

BIN_V = 0.02
EDGES_V = 2.6 + BIN_V * np.arange(91)
"""The edges of the bins, from below any cell's empty to above any cell's full."""

# These were chosen by judgement. Their errors are alike for all packs of a type, and so mostly cancel.
_OVERPOTENTIAL_AT_1C_V = 0.09
"""A typical cell's overpotential in a steady charge at 25 °C."""
_KELVIN_PER_E_FOLD = 40.0
"""The overpotential grows by the factor e for each fall of this much in temperature."""
_REFERENCE_C = 25.0

_SETTLING_S = 60.0
"""The start of a charge is left out, since its voltage rises by polarisation and not by charge."""

_MIN_SHARE_OF_USUAL_CURRENT = 0.6
"""Pauses are left out."""

_CONSTANT_VOLTAGE_V = 0.005
"""The rows from when a charge comes this near its highest voltage are left out: they may be its taper."""

_MIN_CHARGE_SHARE = 0.06
_MIN_ROWS = 5
_END_ROWS = 3
"""A bin counts only if this many rows at each end of the charge lie outside it, so noise cannot feign it."""


@dataclass(frozen=True)
class BinnedCharge:
    """The bins of voltage that one charge passed through from edge to edge."""

    time_s: float
    first_bin: int
    charge_ah: Floats
    """The charge taken in within each bin, from `first_bin` on."""

    @property
    def bins(self) -> slice:
        return slice(self.first_bin, self.first_bin + len(self.charge_ah))


def bin_charge(series: EquivalentCellSeries, first_row: int, last_row: int) -> BinnedCharge | None:
    """Sort a charge's ampere-hours by its voltage less the overpotential (eq. 1); None if it is short."""
    rows = np.arange(first_row, last_row + 1)
    c_rate = series.currents_a[rows, 0] / series.nominal_ah
    is_settled = series.time_s[rows] - series.time_s[first_row] >= _SETTLING_S
    is_steady = c_rate > _MIN_SHARE_OF_USUAL_CURRENT * np.median(c_rate)
    cell_v = series.cell_v[rows]
    has_peaked = np.logical_or.accumulate(cell_v > np.fmax.reduce(cell_v) - _CONSTANT_VOLTAGE_V)
    is_usable = is_settled & is_steady & np.isfinite(cell_v) & ~has_peaked
    rows = rows[is_usable]
    if len(rows) < _MIN_ROWS or np.ptp(series.charge_ah[rows]) < _MIN_CHARGE_SHARE * series.nominal_ah:
        return None

    temperature_c = np.nan_to_num(series.temperature_c[rows], nan=_REFERENCE_C)
    cold_factor = np.exp((_REFERENCE_C - temperature_c) / _KELVIN_PER_E_FOLD)
    voltage_v = series.cell_v[rows] - _OVERPOTENTIAL_AT_1C_V * cold_factor * c_rate[is_usable]
    edges = np.flatnonzero(
        (voltage_v[:_END_ROWS].max() <= EDGES_V) & (voltage_v[-_END_ROWS:].min() >= EDGES_V)
    )
    if len(edges) < 2:
        return None
    below_ah = _charge_below(EDGES_V[edges], voltage_v, np.gradient(series.charge_ah[rows]))
    return BinnedCharge(float(series.time_s[last_row]), int(edges[0]), np.diff(below_ah))


def _charge_below(levels_v: Floats, voltage_v: Floats, row_charge_ah: Floats) -> Floats:
    """Return the charge of the rows below each level. Sorting by voltage makes this proof against noise."""
    distinct_v, which = np.unique(voltage_v, return_inverse=True)
    charge_ah = np.bincount(which, row_charge_ah)
    return np.interp(levels_v, distinct_v, np.cumsum(charge_ah) - charge_ah / 2)


def stitch(charges: Sequence[BinnedCharge]) -> Floats:
    """Join many charges into one curve: the mean charge in each bin, or NaN where none passed through."""
    total_ah = np.zeros(len(EDGES_V) - 1)
    count = np.zeros(len(total_ah))
    for charge in charges:
        total_ah[charge.bins] += charge.charge_ah
        count[charge.bins] += 1
    return total_ah / np.where(count > 0, count, np.nan)
