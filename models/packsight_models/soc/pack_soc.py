"""A pack's SoC over a track, by any of the estimators."""

from dataclasses import replace

import numpy as np

from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.gaps import Continuity
from packsight_models.soc import interface as columns
from packsight_models.soc.baselines.learned.stored import SocModel
from packsight_models.soc.filter_bank import DefaultEstimator
from packsight_models.soc.interface import SocTrace
from packsight_models.soc.joint_ekf import FilterTuning
from packsight_models.soc.pack_inputs import unlogged_steps
from packsight_models.soc.registry import make_estimator
from packsight_models.soc.smoother import Smoother

# A traction pack's sensor is good to a few thousandths of C, but its capacity is only our estimate, and a
# profile from field data errs further, and for longer, than one from a laboratory.
_FIELD = FilterTuning(
    bias_c_rate=0.002, capacity_share=0.015, slow=2.0, slow_soc=0.25, blur_soc=0.007, slow_share=0.2
)


def estimate_pack_soc(
    cell_series: EquivalentCellSeries,
    profile: CellProfile,
    guess: Floats,
    resistance: float,
    method: str,
    trained: SocModel | None,
) -> SocTrace:
    """`resistance` is the pack's over the profile's."""
    own = replace(profile, resistance_ohm=profile.resistance_ohm * resistance)
    estimator = make_estimator(method, own, trained)
    if isinstance(estimator, DefaultEstimator):
        estimator.trust = _FIELD
    if isinstance(estimator, Smoother):
        # Over weeks of rows the filter has settled, and a second pass moves the error by a hundredth.
        estimator.passes = 1
    return estimator.run_rows(estimator.start(float(np.clip(guess[0], 0, 1))), _rows(cell_series, guess))


def _rows(cell_series: EquivalentCellSeries, guess: Floats) -> Floats:
    step_s, logged = (
        np.diff(cell_series.time_s, prepend=cell_series.time_s[:1]),
        cell_series.continuity == Continuity.LOGGED,
    )
    current_a = cell_series.currents_a[:, 0]
    rows = np.full((len(cell_series), columns.COLUMNS), np.nan)
    rows[:, columns.STEP_S], rows[:, columns.COUNTED_S] = step_s, step_s * logged
    rows[:, columns.CURRENT_A], rows[:, columns.MEAN_A] = (
        current_a,
        logged * (current_a + np.roll(current_a, 1)) / 2,
    )
    rows[:, columns.VOLTAGE_V], rows[:, columns.TEMPERATURE_C] = cell_series.cell_v, cell_series.temperature_c
    rows[:, columns.JUMP], rows[:, columns.JUMP_VARIANCE] = unlogged_steps(cell_series, guess)
    return rows
