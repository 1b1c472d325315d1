"""The model that the papers' filters share: the SoC, and one RC voltage beside what the profile explains."""

import math

import numpy as np

from packsight_models.cell.profile import ERROR_DOUBLES_AT_V
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel
from packsight_models.soc.interface import (
    COUNTED_S,
    CURRENT_A,
    GUESS_STD,
    JUMP,
    JUMP_VARIANCE,
    MEAN_A,
    STEP_S,
    TEMPERATURE_C,
)
from packsight_models.soc.tabulated_model import (
    ERROR,
    TabulatedModel,
    advance_rc_and_hysteresis,
    overpotential,
    temperature_index,
)

SOC, RC_V, P_SS, P_SV, P_VV, SIZE = range(6)
RC_S, RC_STD_V = 600.0, 0.015
SOC_STD_PER_ROOT_S = 1e-4
# The model errs alike for this long, so quicker samples are each trusted less.
_SHARED_S = 60.0


def first_moments(soc: float) -> Floats:
    return np.array([soc, 0.0, GUESS_STD**2, 0.0, RC_STD_V**2])


@kernel
def transition(
    model: TabulatedModel, memory: Floats, row: Floats, capacity_ah: float
) -> tuple[float, float, float, float]:
    """Advance `memory`. Gives the SoC's step and the RC voltage's decay, and the variance added to each."""
    moved = row[MEAN_A] * row[COUNTED_S] / 3600 / capacity_ah + row[JUMP]
    advance_rc_and_hysteresis(model, memory, row[STEP_S], row[MEAN_A], moved)
    keep = math.exp(-row[STEP_S] / RC_S)
    return (
        moved,
        keep,
        SOC_STD_PER_ROOT_S**2 * row[COUNTED_S] + row[JUMP_VARIANCE],
        RC_STD_V**2 * (1 - keep**2),
    )


@kernel
def measurement(
    model: TabulatedModel, memory: Floats, row: Floats, soc: float, values: Floats
) -> tuple[float, float, float]:
    """The voltage is `open_circuit_v(soc + lead) + rest + rc`. Gives the lead, the rest and the variance."""
    heat = temperature_index(model.temperature_knots_c, row[TEMPERATURE_C])
    lead, rest_v = overpotential(model, memory, heat, soc, row[CURRENT_A], values)
    variance = values[ERROR] ** 2 * (1 + 3 * (rest_v / ERROR_DOUBLES_AT_V) ** 2)
    return lead, rest_v, variance * _SHARED_S / min(max(row[STEP_S], 0.1), _SHARED_S)
