"""Estimate a pack's SoC over its equivalent-cell series, by any of the estimators."""

from dataclasses import replace

import numpy as np

from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.gaps import Continuity
from packsight_models.soc import interface as columns
from packsight_models.soc.baselines.learned.stored import SocModel
from packsight_models.soc.filter_bank import DefaultEstimator
from packsight_models.soc.filter_tuning import FIELD_TUNING
from packsight_models.soc.interface import SocTrace
from packsight_models.soc.pack_inputs import unlogged_steps
from packsight_models.soc.registry import make_estimator
from packsight_models.soc.smoother import Smoother


def estimate_pack_soc(
    cell_series: EquivalentCellSeries,
    profile: CellProfile,
    guess: Floats,
    resistance: float,
    method: str,
    trained: SocModel | None,
) -> SocTrace:
    """Estimate the SoC at each row of a pack's series.

    Args:
        cell_series: The pack's rows, as one equivalent cell.
        profile: The pack type's cell, with this pack's capacity.
        guess: The result of `rough_soc`. It gives the first SoC, and the change of SoC over each gap.
        resistance: This pack's resistance over the profile's.
        method: The estimator's name.
        trained: The model that a learned method runs from, and None for the others.

    Raises:
        InputError: If the method is unknown, or does not go with `trained`.
    """
    pack_profile = replace(profile, resistance_ohm=profile.resistance_ohm * resistance)
    estimator = make_estimator(method, pack_profile, trained)
    if isinstance(estimator, DefaultEstimator):
        estimator.tuning = FIELD_TUNING
    if isinstance(estimator, Smoother):
        # Over weeks of rows the filter has settled, and a second pass changes little.
        estimator.passes = 1
    state = estimator.start(float(np.clip(guess[0], 0, 1)))
    return estimator.run_rows(state, _estimator_rows(cell_series, guess))


def _estimator_rows(cell_series: EquivalentCellSeries, guess: Floats) -> Floats:
    step_s = np.diff(cell_series.time_s, prepend=cell_series.time_s[:1])
    is_logged = cell_series.continuity == Continuity.LOGGED
    current_a = cell_series.currents_a[:, 0]
    trapezoid_mean_a = (current_a + np.roll(current_a, 1)) / 2
    soc_jump, jump_variance = unlogged_steps(cell_series, guess)

    rows = np.full((len(cell_series), columns.COLUMNS), np.nan)
    rows[:, columns.STEP_S] = step_s
    rows[:, columns.COUNTED_S] = np.where(is_logged, step_s, 0.0)
    rows[:, columns.CURRENT_A] = current_a
    rows[:, columns.MEAN_A] = np.where(is_logged, trapezoid_mean_a, 0.0)
    rows[:, columns.VOLTAGE_V] = cell_series.cell_v
    rows[:, columns.TEMPERATURE_C] = cell_series.temperature_c
    rows[:, columns.JUMP] = soc_jump
    rows[:, columns.JUMP_VARIANCE] = jump_variance
    return rows
