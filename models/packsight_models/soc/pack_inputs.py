"""Turn a track into the steps that the per-cell filter takes."""

import numpy as np

from packsight_models.calibration.field.soc_search import voltage_variance_v2
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats, forward_fill
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.gaps import Continuity
from packsight_models.soc.cell_ekf import SharedSteps

_UNEXPLAINED_S = 1800.0
_CAPACITY_STD_PER_FULL_SWING = 0.02
_DRIFT_STD_PER_DAY = 0.005
_GAP_STD, _BLIND_GAP_STD = 0.03, 0.3


def rough_soc(cell_series: EquivalentCellSeries, profile: CellProfile) -> Floats:
    """A rough SoC for each row, good enough to look resistances up by."""
    guess, blind = cell_series.bms_soc.copy(), np.isnan(cell_series.bms_soc)
    conditions = np.full(blind.sum(), 0.5), cell_series.temperature_c[blind], cell_series.currents_a[blind]
    guess[blind] = profile.soc_at(cell_series.cell_v[blind] - profile.overpotential(*conditions))
    return np.nan_to_num(forward_fill(guess), nan=0.5)


def shared_steps(
    cell_series: EquivalentCellSeries, profile: CellProfile, guess: Floats, overpotential_v: Floats
) -> SharedSteps:
    step_s = np.diff(cell_series.time_s, prepend=cell_series.time_s[:1])
    soc_step = np.diff(cell_series.charge_ah, prepend=0.0) / profile.capacity_ah
    variance = np.diff(cell_series.charge_variance_ah2, prepend=0.0) / profile.capacity_ah**2
    variance += _CAPACITY_STD_PER_FULL_SWING**2 * np.abs(soc_step) + _DRIFT_STD_PER_DAY**2 * step_s / 86400

    jump, jump_variance = unlogged_steps(cell_series, guess)
    keep = np.exp(-step_s / _UNEXPLAINED_S)
    error_v2 = voltage_variance_v2(profile, overpotential_v)
    return SharedSteps(
        soc_step + jump,
        variance + jump_variance,
        keep,
        (1 - keep**2) * error_v2,
        overpotential_v + profile.hysteresis(guess) * cell_series.hysteresis,
        error_v2,
    )


def unlogged_steps(cell_series: EquivalentCellSeries, guess: Floats) -> tuple[Floats, Floats]:
    """Where the count is lost the SoC moves as the BMS's did: that step at each row, and its variance."""
    broken, unlogged = cell_series.continuity == Continuity.BROKEN, np.diff(guess, prepend=guess[:1])
    gap_std = np.where(np.isnan(cell_series.bms_soc), _BLIND_GAP_STD, _GAP_STD + 0.1 * np.abs(unlogged))
    return broken * unlogged, broken * gap_std**2


def resistance_scale(cell_series: EquivalentCellSeries, overpotential_v: Floats) -> float | None:
    """This pack's resistance over the profile's, from how its voltage follows steps in the current."""
    measured, modelled = np.diff(cell_series.cell_v), np.diff(overpotential_v)
    usable = (
        (cell_series.continuity[1:] == Continuity.LOGGED) & np.isfinite(measured) & (np.abs(modelled) > 0.005)
    )
    if usable.sum() < 30:
        return None
    return float(np.clip(np.median(measured[usable] / modelled[usable]), 0.4, 2.5))
