"""Count the charge between an empty and a full pack, which needs neither a model nor the BMS's count.

An anchor is a row at which the voltage itself shows where the pack is (docs/methods/capacity-evidence.md).
The thresholds were chosen by judgement from the generic curves, and checked on the development cells.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from packsight_models.capacity.evidence import CapacityEvidence, CapacityMethod
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import OCV_SOC
from packsight_models.numerics.arrays import Ints
from packsight_models.numerics.statistics import nan_mean
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.gaps import Continuity
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

_USUAL_LIMITS_V = (2.75, 4.2)
_USUAL_LFP_LIMITS_V = (2.25, 3.6)
"""Data sheets put the cut-off from 2.5 to 3.0 V, and for LFP from 2.0 to 2.5 V. These are the middles."""

_FULL_MARGIN_V = 0.05
_LFP_FULL_MARGIN_V = 0.12
"""A cell this near its upper limit is full. A pack's mean cell stays below its highest."""

_TAPERED_C_RATE = 0.15
"""At a charging current below this, a cell at its upper limit has at most a point or two to go."""

_MAX_FINAL_C_RATE = 0.3
"""A charge that stops at a higher current than this was cut short, whatever the BMS shows."""

_KNEE_SHARE = 0.02
_MIN_KNEE_SLOPE_V = 3.0
"""A curve is on its knee if it is this steep, in volts for a whole capacity, over the last `_KNEE_SHARE`."""

_KNEE_REACH_V = 0.6
"""A discharge can be on its knee from this far above the cut-off."""

_KNEE_CURVATURE = 0.6
"""The knee keeps getting steeper, so the charge left is this share of what its present slope would give."""

_MAX_SOC_ON_KNEE = 0.025

_STEADY_CURRENT_RATIO = 1.3
"""A voltage is no knee if the current is this many times that of the rows before: the load has risen."""

_BMS_FULL_SOC = 0.97
_BMS_EMPTY_SOC = 0.05
"""The BMS's reading places an anchor only this near an end, where its capacity hardly matters."""

_BMS_EMPTY_SOC_STD = 0.015

_CONFIRMING_FULL_SOC = 0.8
_CONFIRMING_EMPTY_SOC = 0.12
_CONFIRMING_EMPTY_LFP_SOC = 0.04
"""To confirm the BMS's reading, the voltage must lie beyond that of this SoC on the generic curve."""

_RECOVERED_C_RATE = 0.03
"""A pack has recovered from a drive once its current, averaged over ten minutes, is below this."""

_MAX_START_SOC = 0.035
"""A pack with no load is empty if its voltage is below that of this SoC on the generic curve."""

_MAX_CURVE_ERROR_RATIO = 3.0
"""If the BMS reads more there, the SoC may be up to this many times what the generic curve gives."""

_ANCHOR_SOC_STD = 0.006
"""The error of one anchor's SoC."""

_VISIT_SHARE = 0.01
"""The rows within this share of the nominal capacity of a turning point are one visit to that end."""

_MAX_COUNT_S = 7 * DAY_S
_LIKE_PRECISION_RATIO = 2.0

_SLEEP_DRAIN_PER_DAY = 0.003
"""The standard deviation of the SoC that a parked vehicle loses in a day, unlogged."""


@dataclass(frozen=True)
class VoltageLimits:
    """The voltages at which a pack's cells count as empty and as full."""

    chemistry: Chemistry
    cut_off_v: float
    full_v: float

    @classmethod
    def of(cls, chemistry: Chemistry, stated_v: tuple[float, float] | None = None) -> "VoltageLimits":
        """Derive them from the limits that the operator stated, or else from the chemistry's usual ones."""
        is_lfp = chemistry is Chemistry.LFP
        low_v, high_v = stated_v or (_USUAL_LFP_LIMITS_V if is_lfp else _USUAL_LIMITS_V)
        return cls(chemistry, low_v, high_v - (_LFP_FULL_MARGIN_V if is_lfp else _FULL_MARGIN_V))


@dataclass(frozen=True)
class Anchor:
    """A row at which the pack was at or near empty or full."""

    row: int
    soc: float
    soc_std: float = _ANCHOR_SOC_STD


def anchored_counts(series: EquivalentCellSeries, limits: VoltageLimits) -> list[CapacityEvidence]:
    """Estimate the capacity from each unbroken count between an empty and a full pack (eq. 1).

    A count may run in either direction, and through any number of drives, charges and sleeps.
    """
    finder = _AnchorFinder(series, limits)
    evidence = []
    for chain in _chains_with(series, finder.is_near_empty):
        visits = finder.visits(chain)
        for (was_full, earlier_row), (is_full, later_row) in pairwise(visits):
            if was_full == is_full:
                continue
            start = finder.anchor_at(earlier_row, was_full, chain)
            end = finder.anchor_at(later_row, is_full, chain)
            if start and end and series.time_s[end.row] - series.time_s[start.row] <= _MAX_COUNT_S:
                evidence += _count_between(series, start, end)
    return _prefer_discharges(evidence)


def _prefer_discharges(counts: list[CapacityEvidence]) -> list[CapacityEvidence]:
    """Drop each charge that has a discharge of like precision near it.

    Capacity is what a pack delivers. A charge also puts back its losses, and whatever was drawn below the
    cut-off: about 2% more on the development cells.
    """
    discharges = [count for count in counts if count.hours_per_capacity < 0]
    return [
        count
        for count in counts
        if count.hours_per_capacity < 0
        or not any(
            abs(discharge.time_s - count.time_s) <= _MAX_COUNT_S
            and discharge.std_ah <= _LIKE_PRECISION_RATIO * count.std_ah
            for discharge in discharges
        )
    ]


def find_anchors(series: EquivalentCellSeries, limits: VoltageLimits) -> list[Anchor]:
    """Return every visit to empty or to full, in the order of the rows."""
    finder = _AnchorFinder(series, limits)
    chains = _chains_with(series, finder.is_near_empty | finder.is_near_full)
    anchors = [
        finder.anchor_at(row, is_top, chain) for chain in chains for is_top, row in finder.visits(chain)
    ]
    return sorted(filter(None, anchors), key=lambda anchor: anchor.row)


def _chains_with(series: EquivalentCellSeries, is_wanted: np.ndarray) -> list[slice]:
    """Return each run of rows over which the count holds, and which has a wanted row."""
    edges = np.append(np.flatnonzero(series.continuity == Continuity.BROKEN), len(series))
    numbers = np.unique(np.searchsorted(edges, np.flatnonzero(is_wanted), "right") - 1)
    return [slice(int(edges[number]), int(edges[number + 1])) for number in numbers]


class _AnchorFinder:
    def __init__(self, series: EquivalentCellSeries, limits: VoltageLimits) -> None:
        self._series = series
        self._limits = limits
        chemistry = limits.chemistry
        self._is_lfp = chemistry is Chemistry.LFP
        self._share = series.charge_ah / series.nominal_ah
        self._c_rate = series.c_rate
        # NMC cells with silicon in the anode run as low as NCA cells, so only that curve is safe for both.
        self._cautious_ocv_v = generic_ocv(Chemistry.NCA if chemistry is Chemistry.NMC else chemistry)

        voltage_v = series.cell_v
        confirming_empty_soc = _CONFIRMING_EMPTY_LFP_SOC if self._is_lfp else _CONFIRMING_EMPTY_SOC
        low_v, high_v = np.interp(
            [confirming_empty_soc, _CONFIRMING_FULL_SOC], OCV_SOC, generic_ocv(chemistry)
        )
        start_v = np.interp(_MAX_START_SOC, OCV_SOC, self._cautious_ocv_v)
        is_unloaded = self._c_rate > -_TAPERED_C_RATE

        self._bms_says_empty = (series.bms_soc <= _BMS_EMPTY_SOC) & (voltage_v <= low_v) & is_unloaded
        self._bms_says_full = (series.bms_soc >= _BMS_FULL_SOC) & (voltage_v >= high_v)
        # Just after a drive the voltage is still lower than the SoC explains.
        has_recovered = series.currents_a[:, 2] > -_RECOVERED_C_RATE * series.nominal_ah
        self._is_low_unloaded = (voltage_v <= start_v) & is_unloaded & has_recovered
        may_be_on_knee = voltage_v <= limits.cut_off_v + _KNEE_REACH_V
        self.is_near_empty = may_be_on_knee | self._is_low_unloaded | self._bms_says_empty
        self.is_near_full = (voltage_v >= limits.full_v) | self._bms_says_full

    def visits(self, chain: slice) -> list[tuple[bool, int]]:
        """Return each turning point near an end, in order: whether it is at the top, and its row."""
        share = self._share[chain]
        is_top = self.is_near_full[chain]
        candidates = np.flatnonzero(is_top | self.is_near_empty[chain])
        # A new visit begins at the other end, or after the count has moved away and come back.
        travel = np.cumsum(np.abs(np.diff(share, prepend=share[0])))
        has_left = (np.diff(candidates) > 1) & (np.diff(travel[candidates]) > 10 * _VISIT_SHARE)
        starts = np.flatnonzero(has_left | np.diff(is_top[candidates])) + 1
        visits = []
        for rows in np.split(candidates, starts):
            at_top = bool(is_top[rows[0]])
            span = share[rows[0] : rows[-1] + 1]
            visits.append((at_top, chain.start + int(rows[0] + (span.argmax() if at_top else span.argmin()))))
        return visits

    def anchor_at(self, row: int, is_top: bool, chain: slice) -> Anchor | None:
        """Return the anchor at a turning point, or None if the pack may have been far from that end."""
        nearby = self._rows_within(row, _VISIT_SHARE, chain)
        return self._full_anchor(row, nearby, chain) if is_top else self._empty_anchor(row, nearby, chain)

    def _full_anchor(self, row: int, nearby: Ints, chain: slice) -> Anchor | None:
        bms_soc = self._series.bms_soc[nearby]
        if np.fmax.reduce(bms_soc) < _BMS_FULL_SOC - 0.02:
            # The driver has set a charging limit, at which the current tapers too.
            return None
        is_at_limit = self._series.cell_v[nearby] >= self._limits.full_v
        has_tapered = (is_at_limit & (self._c_rate[nearby] <= _TAPERED_C_RATE)).any()
        is_on_lfp_knee = self._is_lfp and is_at_limit.any() and self._knee_slope_v(row, chain)
        if has_tapered or is_on_lfp_knee:
            return Anchor(row, soc=1.0)
        was_cut_short = (self._c_rate[nearby] > _MAX_FINAL_C_RATE).any()
        if self._bms_says_full[nearby].any() and not was_cut_short:
            return Anchor(row, soc=float(np.nanmax(bms_soc)))
        return None

    def _empty_anchor(self, row: int, nearby: Ints, chain: slice) -> Anchor | None:
        on_knee = self._knee_anchor(row, chain)
        if on_knee and on_knee.soc == 0:
            return on_knee
        if self._bms_says_empty[nearby].any():
            # The vehicle's own empty may lie above the cell's, and the BMS knows where.
            return Anchor(row, float(np.nanmin(self._series.bms_soc[nearby])), _BMS_EMPTY_SOC_STD)
        if on_knee:
            return on_knee
        low_rows = nearby[self._is_low_unloaded[nearby]]
        if len(low_rows):
            # The vehicle's own empty lies somewhere between this voltage and the cell's.
            max_soc = float(np.interp(self._series.cell_v[low_rows].min(), self._cautious_ocv_v, OCV_SOC))
            bms_soc = np.nan_to_num(np.fmin.reduce(self._series.bms_soc[nearby]))
            max_soc = float(np.clip(bms_soc, max_soc, _MAX_CURVE_ERROR_RATIO * max_soc))
            return Anchor(row, max_soc / 2, math.hypot(_ANCHOR_SOC_STD, max_soc / 2))
        return None

    def _knee_anchor(self, row: int, chain: slice) -> Anchor | None:
        """Return the anchor of a discharge that ended at the cut-off or just short of it, or else None."""
        voltage_v = self._series.cell_v
        nearby = self._rows_within(row, _VISIT_SHARE, chain)
        end_row = int(nearby[np.nan_to_num(voltage_v[nearby], nan=np.inf).argmin()])
        slope_v = self._knee_slope_v(end_row, chain)
        if slope_v is None:
            return None
        # What a cell gives below its cut-off is no part of its capacity.
        while end_row > chain.start and voltage_v[end_row - 1] <= self._limits.cut_off_v:
            end_row -= 1
        soc = _KNEE_CURVATURE * max(float(voltage_v[end_row]) - self._limits.cut_off_v, 0.0) / slope_v
        return Anchor(end_row, soc, math.hypot(_ANCHOR_SOC_STD, soc / 2)) if soc <= _MAX_SOC_ON_KNEE else None

    def _knee_slope_v(self, row: int, chain: slice) -> float | None:
        """Return the slope with which the voltage ran away towards a row, or None if it did not."""
        first = self._rows_within(row, _KNEE_SHARE, chain)[0] - 1
        if first < chain.start:
            return None
        is_steady = abs(self._c_rate[row]) <= _STEADY_CURRENT_RATIO * np.abs(self._c_rate[first:row]).min()
        moved_v = self._series.cell_v[row] - self._series.cell_v[first]
        slope_v = float(moved_v / (self._share[row] - self._share[first]))
        return slope_v if is_steady and slope_v >= _MIN_KNEE_SLOPE_V else None

    def _rows_within(self, row: int, share: float, chain: slice) -> Ints:
        """Return the unbroken run of rows about `row` whose count is within `share` of its own."""
        is_far = np.abs(self._share[chain] - self._share[row]) > share
        far_rows = chain.start + np.flatnonzero(is_far)
        place = np.searchsorted(far_rows, row)
        first = far_rows[place - 1] + 1 if place else chain.start
        stop = far_rows[place] if place < len(far_rows) else chain.stop
        return np.arange(first, stop)


def _count_between(series: EquivalentCellSeries, start: Anchor, end: Anchor) -> list[CapacityEvidence]:
    soc_change = end.soc - start.soc
    capacity_ah = float(series.charge_ah[end.row] - series.charge_ah[start.row]) / soc_change
    if capacity_ah <= 0:
        return []
    rows = slice(start.row + 1, end.row + 1)
    step_s = np.diff(series.time_s[start.row : end.row + 1])
    is_asleep = series.continuity[rows] == Continuity.ASLEEP
    sampling_variance_ah2 = series.charge_variance_ah2[end.row] - series.charge_variance_ah2[start.row]
    soc_std = math.hypot(
        start.soc_std,
        end.soc_std,
        math.sqrt(sampling_variance_ah2) / capacity_ah,
        _SLEEP_DRAIN_PER_DAY * step_s[is_asleep].sum() / DAY_S,
    )
    evidence = CapacityEvidence(
        time_s=float(series.time_s[end.row]),
        capacity_ah=capacity_ah,
        std_ah=capacity_ah * soc_std / abs(soc_change),
        method=CapacityMethod.ANCHORS,
        soc_start=start.soc,
        soc_end=end.soc,
        temperature_c=nan_mean(series.temperature_c[rows]),
        hours_per_capacity=float(step_s[~is_asleep].sum()) / HOUR_S / soc_change,
    )
    return [evidence]
