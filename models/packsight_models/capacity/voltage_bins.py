"""The charge that a pack takes in between fixed voltages, which compares packs with no SoC at all.

The equations are in docs/methods/capacity-evidence.md.
"""

import math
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
"""Pauses and the taper at the end are left out."""

_MIN_CHARGE_SHARE = 0.06
_MIN_ROWS = 5
_END_ROWS = 3
"""A bin counts only if this many rows at each end of the charge lie outside it, so noise cannot feign it."""

_REFERENCE_ITERATIONS = 15
_MIN_SHARE_OF_PACKS = 0.25
"""The reference keeps the bins through which at least this share of the packs has charged."""

_INDEX_STD_AT_FULL_SPAN = 0.015
"""The error of one charge's index if it spanned a whole capacity. It grows as the root of a shorter span."""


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


@dataclass(frozen=True)
class PeerIndex:
    """The logarithm of one charge's ampere-hours over a typical pack's, between the same voltages."""

    time_s: float
    value: float
    std: float


def bin_charge(series: EquivalentCellSeries, first_row: int, last_row: int) -> BinnedCharge | None:
    """Sort a charge's ampere-hours by its voltage less the overpotential (eq. 4); None if it is short."""
    rows = np.arange(first_row, last_row + 1)
    c_rate = series.currents_a[rows, 0] / series.nominal_ah
    is_settled = series.time_s[rows] - series.time_s[first_row] >= _SETTLING_S
    is_steady = c_rate > _MIN_SHARE_OF_USUAL_CURRENT * np.median(c_rate)
    is_usable = is_settled & is_steady & np.isfinite(series.cell_v[rows])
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


def fit_reference(curves: Sequence[Floats]) -> Floats:
    """Find a typical pack's charge in each bin, from the stitched curves of several (eq. 5).

    Each pack has seen other bins, so a plain mean would mix a pack's size up with where it charges.
    Bins that few packs have seen are 0.
    """
    is_seen = np.isfinite(curves)
    is_seen &= is_seen.sum(axis=0) >= max(min(2, len(curves)), _MIN_SHARE_OF_PACKS * len(curves))
    charge_ah = np.where(is_seen, curves, 0.0)
    has_bins = is_seen.any(axis=1)
    size = np.ones(len(curves))
    reference_ah = np.zeros(charge_ah.shape[1])
    for _ in range(_REFERENCE_ITERATIONS if has_bins.any() else 0):
        reference_ah = charge_ah.sum(axis=0) / np.maximum(size @ is_seen, 1e-9)
        size = charge_ah.sum(axis=1) / np.maximum(is_seen @ reference_ah, 1e-9)
        size /= size[has_bins].mean()
    return reference_ah


def peer_indices(charges: Sequence[BinnedCharge], reference_ah: Floats, nominal_ah: float) -> list[PeerIndex]:
    """Compare each charge with the reference (eq. 6), leaving out those that share too few bins with it."""
    indices = []
    for charge in charges if len(reference_ah) else ():
        is_shared = reference_ah[charge.bins] > 0
        typical_ah = float(reference_ah[charge.bins].sum())
        taken_ah = float(charge.charge_ah[is_shared].sum())
        span = typical_ah / nominal_ah
        if span >= _MIN_CHARGE_SHARE / 2 and taken_ah > 0:
            std = _INDEX_STD_AT_FULL_SPAN / math.sqrt(span)
            indices.append(PeerIndex(charge.time_s, math.log(taken_ah / typical_ah), std))
    return indices
