"""The slow rules: what the days' cell states and the BMS's SoC add up to."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.numerics.statistics import nan_median
from packsight_models.pack.tracking import CAPACITY_DEFICIT, RESISTANCE, CellStates

CELL_HISTORY_ROWS = 9
"""The fields of a `CellHistory` besides its time."""
_DAY_S = 86400.0
_DRIFT_DAYS, _SETTLING_DAYS, _CONFIRMING_DAYS = 90, 3, 3
_SURE = 2.5
_STANDS_OUT, _DRIFTS_OUT, _MANY_CELLS = 4.0, 3.0, 12
_MOST_CELLS, _FAR_SOC = 5, 0.06


class TrendLimits(NamedTuple):
    """Shares: of SoC, of the median cell's capacity or resistance, of rated capacity a year."""

    cell_drift: float = 0.03
    cell_offset: float = 0.04
    cell_capacity: float = 0.06
    cell_resistance: float = 0.35
    soc_mismatch: float = 0.15
    fast_fade: float = 0.025
    warranty_risk: float = 0.5
    silent_days: float = 10.0


@dataclass(frozen=True)
class CellHistory:
    """Shaped (days, cells). Offsets are taken near empty and near full."""

    time_s: Floats
    low: Floats
    low_std: Floats
    high: Floats
    high_std: Floats
    capacity: Floats
    capacity_std: Floats
    resistance: Floats
    resistance_std: Floats
    faulty: Floats

    @staticmethod
    def rows(days: CellStates) -> Floats:
        """Shaped (days, `CELL_HISTORY_ROWS`, cells). Half precision keeps the three digits they have."""
        capacity, std = 1 / np.maximum(1 + days.mean[..., CAPACITY_DEFICIT], 0.2) - 1, days.std
        columns = (*days.offset_at(0.35), *days.offset_at(0.9), capacity, std[..., CAPACITY_DEFICIT])
        figures = np.stack([*columns, days.mean[..., RESISTANCE], std[..., RESISTANCE], days.faulty], axis=1)
        return np.asarray(figures.clip(-1e4, 1e4), np.float16)

    @classmethod
    def of(cls, time_s: Floats, rows: Floats) -> "CellHistory":
        return cls(time_s, *rows.transpose(1, 0, 2).astype(np.float32, order="C"))


@dataclass(frozen=True)
class _Condition:
    """Masks and values are shaped (days, cells). `wording` takes the worst value's size and side."""

    kind: AlertKind
    holds: Mask
    keeps: Mask
    values: Floats
    label: str
    wording: str
    days: int = _CONFIRMING_DAYS
    most: int = _MOST_CELLS
    mild_below: float = 0.0

    def findings(self, time_s: Floats, named: bool = True) -> list[Finding]:
        found = []
        cells = np.flatnonzero(self.holds.any(axis=0))
        for cell in cells[np.argsort(-np.abs(self.values[:, cells]).max(axis=0, initial=0))][
            : self.most
        ].tolist():
            evidence = AlertEvidence.of(self.label, time_s, self.values[:, cell])
            for first, last in _spells(self.holds[:, cell], self.keeps[:, cell], self.days):
                worst = max(self.values[first : last + 1, cell].tolist(), key=abs)
                severity = Severity.INFO if abs(worst) < self.mild_below else Severity.WARNING
                message = self.wording.format(abs(worst), side="above" if worst > 0 else "below")
                times, number = (float(time_s[first]), float(time_s[last])), cell + 1 if named else None
                found.append(
                    Finding(self.kind, severity, number, *times, message, evidence, last < len(time_s) - 1)
                )
        return found


def cell_findings(h: CellHistory, deviation_v: Floats, limits: TrendLimits) -> list[Finding]:
    sound = h.faulty == 0
    # A cell that has sunk far lies beyond what the model can tell its capacity and resistance by.
    apart = np.where(np.abs(h.low) < np.abs(h.high), h.low, h.high) * (h.low * h.high > 0)
    near = sound & (np.abs(apart) < _FAR_SOC)
    small = _stands_out(-h.capacity, h.capacity_std, limits.cell_capacity) & near
    drifting = _drifting(h, limits.cell_drift) & sound & ~small
    offset = np.abs(apart) - _SURE * np.minimum(h.low_std, h.high_std) > limits.cell_offset
    soc_label = "SoC against the median cell, points"
    explained = np.maximum.accumulate(drifting | small)
    conditions = (
        _Condition(
            AlertKind.CELL_DRIFT,
            drifting,
            (h.high < -0.7 * limits.cell_drift) & sound,
            100 * h.high,
            soc_label,
            "It has sunk to {:.1f} points below the median cell.",
            days=2,
        ),
        _Condition(
            AlertKind.CELL_CAPACITY,
            small,
            -h.capacity > 0.7 * limits.cell_capacity,
            100 * h.capacity,
            "Capacity against the median cell, %",
            "It holds {:.0f}% less than the median cell.",
        ),
        _Condition(
            AlertKind.CELL_RESISTANCE,
            _stands_out(h.resistance, h.resistance_std, limits.cell_resistance) & near,
            h.resistance > 0.7 * limits.cell_resistance,
            100 * h.resistance,
            "Resistance against the median cell, %",
            "Its resistance is {:.0f}% above the median cell's.",
        ),
        # Cells that are out of balance are one condition, and the furthest stands for them.
        _Condition(
            AlertKind.CELL_OFFSET,
            offset & sound & ~explained,
            np.abs(apart) > 0.7 * limits.cell_offset,
            100 * apart,
            soc_label,
            "It stays up to {:.1f} points {side} the median cell.",
            most=1,
            mild_below=200 * limits.cell_offset,
        ),
        _Condition(
            AlertKind.SENSOR_FAULT,
            ~sound,
            ~sound,
            1000 * np.nan_to_num(deviation_v),
            "Reading against the median cell, mV",
            "Its reading froze or jumped, by up to {:.0f} mV, and the pack's voltage did not follow.",
            days=1,
        ),
    )
    return [found for condition in conditions for found in condition.findings(h.time_s)]


def spread_findings(time_s: Floats, widened: Floats, limits: TrendLimits) -> list[Finding]:
    # The widening is only a lower bound, and so is held to less.
    widened, limit = widened[:, None], 0.7 * limits.cell_drift
    wording = "The lowest cell has fallen at least {:.1f} points further behind the highest."
    label = "Widening of the spread, points"
    return _Condition(
        AlertKind.CELL_DRIFT, widened > limit, widened > limit / 2, 100 * widened, label, wording
    ).findings(time_s, named=False)


def mismatch_findings(time_s: Floats, error: Floats, std: Floats, limits: TrendLimits) -> list[Finding]:
    """From each day's median of the BMS's SoC less ours, and of our standard deviation."""
    size, limit = np.abs(error)[:, None], limits.soc_mismatch
    label, wording = (
        "The BMS's SoC less ours, points",
        "The gauge reads up to {:.0f} points {side} what the pack holds.",
    )
    condition = _Condition(
        AlertKind.SOC_MISMATCH,
        size - _SURE * std[:, None] > limit,
        size > limit / 2,
        100 * error[:, None],
        label,
        wording,
    )
    return condition.findings(time_s, named=False)


def _stands_out(values: Floats, std: Floats, limit: float) -> Mask:
    """Beyond the limit, surely beyond half of it, and beyond what the pack's own scatter explains."""
    scatter = 1.4826 * nan_median(np.abs(values))[:, None] * (values.shape[1] >= _MANY_CELLS)
    return np.asarray(
        (values > np.maximum(limit, _STANDS_OUT * scatter)) & (values - _SURE * std > limit / 2)
    )


def _spells(holds: Mask, keeps: Mask, days: int) -> list[tuple[int, int]]:
    """From when `holds` has been true `days` running, for as long as either it or `keeps` is."""
    confirmed = np.convolve(holds, np.ones(days))[: len(holds)] == days if len(holds) else holds
    edges = np.flatnonzero(np.diff(holds | keeps, prepend=False, append=False)).reshape(-1, 2)
    return [(int(a + confirmed[a:b].argmax()), int(b) - 1) for a, b in edges if confirmed[a:b].any()]


def _drifting(h: CellHistory, limit: float) -> Mask:
    """Cells that have sunk, full and empty alike, within the last months and far more than the others."""
    drifting = np.zeros(h.high.shape, bool)
    firsts = np.maximum(np.searchsorted(h.time_s, h.time_s - _DRIFT_DAYS * _DAY_S), _SETTLING_DAYS)
    # The cheap signs come first: a cell that is low, and has at some time been higher by enough.
    sunk = (h.high < -limit) & (np.maximum.accumulate(h.high) - h.high > 0.7 * limit)
    figures = np.stack([h.high.T, h.low.T, h.high_std.T])
    for day in np.flatnonzero(sunk[_SETTLING_DAYS + 1 :].any(axis=1)) + _SETTLING_DAYS + 1:
        first = min(firsts[day], day - 1)
        high, low, high_std = nan_median(figures[:, :, first : first + 1 + (day - first) // 3])
        fell, fell_low, unsure = high - h.high[day], low - h.low[day], np.hypot(high_std, h.high_std[day])
        scatter = 1.4826 * float(nan_median(np.abs(fell))) if len(fell) >= _MANY_CELLS else 0.0
        # The further a cell is from the others, the less exactly the curve tells how far.
        least = np.maximum(
            np.maximum(_SURE * unsure, -0.35 * h.high[day]), max(0.7 * limit, _DRIFTS_OUT * scatter)
        )
        drifting[day] = (
            (h.high[day] < -limit) & (fell > least) & (fell_low + _SURE * h.low_std[day] > fell / 2)
        )
    return drifting
