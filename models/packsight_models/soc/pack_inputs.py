"""Derive from a pack's equivalent-cell series what the pack's and the cells' SoC filters take.

The constants here were chosen by judgement.
"""

import numpy as np

from packsight_models.calibration.field.soc_search import voltage_variance_v2
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats, forward_fill
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.gaps import Continuity
from packsight_models.protocol.timestamps import DAY_S
from packsight_models.soc.cell_ekf import SharedSteps

_UNKNOWN_SOC = 0.5
"""The SoC assumed where nothing is known of it."""

_UNEXPLAINED_TAU_S = 1800.0
"""How long a voltage that the model does not explain lasts."""
_COUNT_STD_PER_FULL_SWING = 0.02
"""The error in a cell's SoC from counting the pack's charge over a full swing."""
_DRIFT_STD_PER_DAY = 0.005
"""The change of a cell's SoC in a day that the current does not show."""

_BMS_JUMP_STD = 0.03
"""The error of the BMS's change of SoC over a gap is this, plus the share below of that change."""
_BMS_JUMP_STD_SHARE = 0.1
_NO_BMS_JUMP_STD = 0.3
"""The error of the change of SoC over a gap, where it is read from the voltage."""

_MIN_VOLTAGE_STEP_V = 0.005
"""A smaller modelled step is lost in the voltage's rounding, and says nothing of the resistance."""
_MIN_VOLTAGE_STEPS = 30
_RESISTANCE_SCALE_RANGE = (0.4, 2.5)


def rough_soc(cell_series: EquivalentCellSeries, profile: CellProfile) -> Floats:
    """Return an SoC for each row that is good enough to look resistances up by.

    It is the BMS's where there is one, and otherwise is read from the voltage less the overpotential.
    """
    soc = cell_series.bms_soc.copy()
    no_bms = np.isnan(soc)
    overpotential_v = profile.overpotential(
        np.full(no_bms.sum(), _UNKNOWN_SOC), cell_series.temperature_c[no_bms], cell_series.currents_a[no_bms]
    )
    soc[no_bms] = profile.soc_at(cell_series.cell_v[no_bms] - overpotential_v)
    return np.nan_to_num(forward_fill(soc), nan=_UNKNOWN_SOC)


def shared_steps(
    cell_series: EquivalentCellSeries, profile: CellProfile, guess: Floats, overpotential_v: Floats
) -> SharedSteps:
    """Work out what each row does to every cell, for `filter_cells`.

    Args:
        cell_series: The pack's rows, as one equivalent cell.
        profile: The pack type's cell, with this pack's capacity.
        guess: The result of `rough_soc`.
        overpotential_v: What the load adds to a cell's voltage at each row, hysteresis apart.
    """
    step_s = np.diff(cell_series.time_s, prepend=cell_series.time_s[:1])
    counted_step = np.diff(cell_series.charge_ah, prepend=0.0) / profile.capacity_ah
    soc_jump, jump_variance = unlogged_steps(cell_series, guess)

    sampling_variance = np.diff(cell_series.charge_variance_ah2, prepend=0.0) / profile.capacity_ah**2
    count_variance = _COUNT_STD_PER_FULL_SWING**2 * np.abs(counted_step)
    drift_variance = _DRIFT_STD_PER_DAY**2 * step_s / DAY_S

    decay = np.exp(-step_s / _UNEXPLAINED_TAU_S)
    model_error_v2 = voltage_variance_v2(profile, overpotential_v)
    return SharedSteps(
        soc_step=counted_step + soc_jump,
        soc_variance=sampling_variance + count_variance + drift_variance + jump_variance,
        unexplained_decay=decay,
        unexplained_variance_v2=(1 - decay**2) * model_error_v2,
        overpotential_v=overpotential_v + profile.hysteresis(guess) * cell_series.hysteresis,
        voltage_variance_v2=model_error_v2,
    )


def unlogged_steps(cell_series: EquivalentCellSeries, guess: Floats) -> tuple[Floats, Floats]:
    """Return the change of SoC that the count of charge missed before each row, and its variance.

    Both are 0 except after a gap in which the count was lost. There the SoC moves as `guess` did.
    """
    is_broken = cell_series.continuity == Continuity.BROKEN
    guess_step = np.diff(guess, prepend=guess[:1])
    bms_jump_std = _BMS_JUMP_STD + _BMS_JUMP_STD_SHARE * np.abs(guess_step)
    jump_std = np.where(np.isnan(cell_series.bms_soc), _NO_BMS_JUMP_STD, bms_jump_std)
    return np.where(is_broken, guess_step, 0.0), np.where(is_broken, jump_std**2, 0.0)


def resistance_scale(cell_series: EquivalentCellSeries, overpotential_v: Floats) -> float | None:
    """Estimate this pack's resistance over the profile's, from how its voltage follows steps of current.

    Args:
        cell_series: The pack's rows, as one equivalent cell.
        overpotential_v: What the profile says that the load adds to the voltage at each row.

    Returns:
        The median of measured over modelled voltage steps, or None if there are too few large steps.
    """
    measured_step_v = np.diff(cell_series.cell_v)
    modelled_step_v = np.diff(overpotential_v)
    is_logged = cell_series.continuity[1:] == Continuity.LOGGED
    is_usable = is_logged & np.isfinite(measured_step_v) & (np.abs(modelled_step_v) > _MIN_VOLTAGE_STEP_V)
    if is_usable.sum() < _MIN_VOLTAGE_STEPS:
        return None
    ratio = np.median(measured_step_v[is_usable] / modelled_step_v[is_usable])
    return float(np.clip(ratio, *_RESISTANCE_SCALE_RANGE))
