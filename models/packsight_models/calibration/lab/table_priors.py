"""What the fit of a circuit's tables believes before it sees data: that they are small and smooth.

Each constant is a standard deviation in volts, at 1C where it is of a resistance. All were chosen by
judgement.
"""

from typing import NamedTuple

import numpy as np

from packsight_models.cell.profile import OCV_SOC
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.least_squares import smoothness_precision


class TablePrior(NamedTuple):
    """How far a table's entries may lie from 0, and from their neighbours along each axis."""

    size_v: float
    soc_step_v: float
    temperature_step_v: float


FAST_DROP_PRIOR = TablePrior(size_v=0.3, soc_step_v=0.008, temperature_step_v=0.03)
"""For the series resistance, the quicker RC branches and charge transfer."""
OCV_SHIFT_PRIOR = TablePrior(size_v=0.02, soc_step_v=0.005, temperature_step_v=0.01)

_SLOW_DROP_PRIOR = TablePrior(size_v=0.02, soc_step_v=0.002, temperature_step_v=0.01)
"""A drive cycle's mean current hardly varies, so the data can barely tell a slow branch from the OCV."""
_SLOW_ABOVE_TAU_S = 300.0

# Near empty and full, a table may change this many times faster with SoC.
_STEP_MULTIPLE_SOC = (0.06, 0.3, 0.9, 1.0)
_STEP_MULTIPLE = (5, 1, 1, 2)

# How far the OCV's first and second differences may lie from the generic curve's, by SoC.
_OCV_PRIOR_SOC = (0.0, 0.06, 0.15, 0.93, 1.0)
_OCV_SLOPE_STD_V = (0.1, 0.03, 0.01, 0.01, 0.1)
_OCV_CURVATURE_STD_V = (0.1, 0.01, 0.001, 0.001, 0.05)
_OCV_LEVEL_STD_V = 1.0

_HYSTERESIS_SIZE_V = 0.03
_HYSTERESIS_SOC_STEP_V = 0.003


def branch_prior(tau_s: float) -> TablePrior:
    """Return the prior of an RC branch with this time constant."""
    return _SLOW_DROP_PRIOR if tau_s > _SLOW_ABOVE_TAU_S else FAST_DROP_PRIOR


def ocv_precision() -> Floats:
    """Return the OCV's precision about the generic curve, whose slope it takes where there is no data."""
    curvature = smoothness_precision(np.interp(OCV_SOC[1:-1], _OCV_PRIOR_SOC, _OCV_CURVATURE_STD_V), order=2)
    slope = smoothness_precision(np.interp(OCV_SOC[1:], _OCV_PRIOR_SOC, _OCV_SLOPE_STD_V), order=1)
    return np.asarray(curvature + slope + np.eye(len(OCV_SOC)) / _OCV_LEVEL_STD_V**2)


def table_precision(prior: TablePrior, temperature_count: int, soc_knots: Floats) -> Floats:
    """Return the precision of a flattened table that is shaped (temperatures, SoC knots)."""
    soc_step_v = prior.soc_step_v * np.interp(soc_knots[1:], _STEP_MULTIPLE_SOC, _STEP_MULTIPLE)
    along_soc = smoothness_precision(soc_step_v, order=1)
    along_temperature = smoothness_precision(
        np.full(temperature_count - 1, prior.temperature_step_v), order=1
    )
    return np.asarray(
        np.eye(temperature_count * len(soc_knots)) / prior.size_v**2
        + np.kron(np.eye(temperature_count), along_soc)
        + np.kron(along_temperature, np.eye(len(soc_knots)))
    )


def hysteresis_precision(knot_count: int) -> Floats:
    """Return the precision of the hysteresis voltage at the SoC knots."""
    along_soc = smoothness_precision(np.full(knot_count - 1, _HYSTERESIS_SOC_STEP_V), order=1)
    return np.asarray(np.eye(knot_count) / _HYSTERESIS_SIZE_V**2 + along_soc)
