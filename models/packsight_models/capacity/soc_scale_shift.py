"""Notice when a BMS begins to show another SoC at the same rested voltage (docs/methods/bms-soc-scale.md).

A firmware update does that when it hides a buffer or releases one. The cells are then unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.preprocessing.episodes import Activity, Episode
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

# These constants were chosen by judgement, and checked on simulated seeds below 100.
_MIN_REST_S = HOUR_S
_MAX_WAKING_C_RATE = 0.1
"""The first row after a gap counts as rested if its current is below this."""

_REACH_S = 30 * DAY_S
_MIN_RESTS = 10
_MIN_SIDE_S = 10 * DAY_S
"""The rests within that reach of a day are compared, if each side has that many and spans this long."""

_CURVE_DEGREE = 3
_MIN_READING_STD = 0.003
"""The rounding of a whole-percent SoC."""

_MAX_CORRELATION = 0.95

_MIN_SHIFT = 0.02
_MIN_SHIFT_STDS = 5.0
"""A shift must be that large, and this significant, at the low or the high end of the SoC that was seen."""

_MAX_DRIFT_SHARE = 0.3
"""If a steady drift changes the step by more than this share, the BMS has only drifted and been reset."""

_END_PERCENTILES = (10, 90)
_MAX_MIDDLE_VOLTAGE_OF_LFP_V = 3.45
"""On the plateau of LFP the voltage does not show the SoC, so nothing can be compared."""


@dataclass(frozen=True)
class RestedReading:
    """The cell voltage and the BMS's SoC at the end of a long rest."""

    time_s: float
    cell_v: float
    bms_soc: float


@dataclass(frozen=True)
class SocScaleShift:
    """A sudden change in the SoC that a BMS shows at one rested voltage."""

    time_s: float
    """The first rest on the new scale."""
    soc_change: float
    """The change, as a fraction, where it is clearest."""
    stds: float
    """How many standard deviations that is."""


def rested_readings(series: EquivalentCellSeries, episodes: list[Episode]) -> list[RestedReading]:
    """Return a reading for the end of each long logged rest, and for each waking after a long gap."""
    is_rested = np.diff(series.time_s, prepend=np.inf) >= _MIN_REST_S
    for episode in episodes:
        duration_s = series.time_s[episode.stop - 1] - series.time_s[episode.start]
        if episode.activity is Activity.REST and duration_s >= _MIN_REST_S:
            is_rested[episode.stop - 1] = True
    is_rested &= (np.abs(series.c_rate) < _MAX_WAKING_C_RATE) & np.isfinite(series.cell_v + series.bms_soc)
    columns = (series.time_s[is_rested], series.cell_v[is_rested], series.bms_soc[is_rested])
    return [RestedReading(*row) for row in np.column_stack(columns).tolist()]


def find_soc_scale_shifts(readings: Sequence[RestedReading]) -> list[SocScaleShift]:
    """Return the shifts in these readings, which are in time order. Shifts lie at least a month apart."""
    if len(readings) < 2 * _MIN_RESTS:
        return []
    time_s, cell_v, bms_soc = np.array([(each.time_s, each.cell_v, each.bms_soc) for each in readings]).T
    if np.median(cell_v) < _MAX_MIDDLE_VOLTAGE_OF_LFP_V:
        return []
    _, first_of_each_day = np.unique(time_s // DAY_S, return_index=True)
    candidates = [_shift_at(int(row), time_s, cell_v, bms_soc) for row in first_of_each_day]

    shifts: list[SocScaleShift] = []
    for candidate in sorted(filter(None, candidates), key=lambda shift: -shift.stds):
        if all(abs(candidate.time_s - shift.time_s) > _REACH_S for shift in shifts):
            shifts.append(candidate)
    return sorted(shifts, key=lambda shift: shift.time_s)


def _shift_at(row: int, time_s: Floats, cell_v: Floats, bms_soc: Floats) -> SocScaleShift | None:
    """Fit a step at this row (eq. 1). Return None unless it is clear, with and without a steady drift."""
    start, stop = np.searchsorted(time_s, [time_s[row] - _REACH_S, time_s[row] + _REACH_S])
    side_s = min(time_s[row] - time_s[start], time_s[stop - 1] - time_s[row])
    low_v, high_v = np.percentile(cell_v[start:stop], _END_PERCENTILES)
    if min(row - start, stop - row) < _MIN_RESTS or side_s < _MIN_SIDE_S or high_v <= low_v:
        return None
    height = (cell_v[start:stop] - low_v) / (high_v - low_v)
    ends = np.column_stack([1 - height, height])
    months = (time_s[start:stop, None] - time_s[row]) / _REACH_S
    design = np.column_stack([ends * (months >= 0), np.vander(height, _CURVE_DEGREE + 1)])

    changes, stds = _fit_step(design, bms_soc[start:stop])
    end = int(np.argmax(stds))
    if abs(changes[end]) < _MIN_SHIFT or stds[end] < _MIN_SHIFT_STDS:
        return None
    changes_beside_drift, _ = _fit_step(np.column_stack([design, ends * months]), bms_soc[start:stop])
    if abs(changes_beside_drift[end] / changes[end] - 1) > _MAX_DRIFT_SHARE:
        return None
    return SocScaleShift(float(time_s[row]), float(changes[end]), float(stds[end]))


def _fit_step(design: Floats, bms_soc: Floats) -> tuple[Floats, Floats]:
    """Return the first two coefficients, and how many standard deviations each lies from 0."""
    inverse = np.linalg.pinv(design.T @ design)
    coefficients = inverse @ design.T @ bms_soc
    residuals = bms_soc - design @ coefficients
    variance = max(residuals @ residuals / (len(design) - design.shape[1]), _MIN_READING_STD**2)
    # A BMS's count drifts and is reset now and then, so neighbouring rests share their errors.
    correlation = np.clip(residuals[1:] @ residuals[:-1] / (len(residuals) * variance), 0, _MAX_CORRELATION)
    variance *= (1 + correlation) / (1 - correlation)
    stds = np.sqrt(variance * np.maximum(np.diag(inverse)[:2], 1e-12))
    return coefficients[:2], np.abs(coefficients[:2]) / stds
