"""Decide whether a field calibration has converged, and whether it describes the voltages."""

from collections.abc import Sequence

import numpy as np

from packsight_models.calibration.field.calibration import Calibration
from packsight_models.calibration.field.fit_state import FitState
from packsight_models.numerics.arrays import Floats

# These constants were chosen by judgement, from the fits of the replayed cells, the real vehicles and the
# simulator. The comments give the worst of those fits that is of any use.
_MAX_STEP_IN_STDS = 0.15
"""A fit has converged once a step moves the capacities by less than this many of the scale's errors."""

_MAX_CYCLE_STEPS = 4
_MAX_CYCLE_STEP_IN_STDS = 1.0
"""Robust weights can send a fit round a short cycle. It has converged too, if its steps are this small."""

_MAX_SCALE_STD = 0.1
"""A scale that is less sure than this does not excuse larger steps."""

_MAX_VOLTAGE_STD_V = 0.05
"""The largest error of a cell's voltage at low load. An LFP fleet with no BMS had 36 mV."""

_MIN_UPPER_RISE_V = 0.02
"""The least rise of the OCV from half full to full. A real LFP bus had 90 mV."""

_MAX_LAB_VOLTAGE_STD_V = 0.02
"""The largest error at low load with a laboratory's curve. A cell's own profile gave 5 mV."""

_SOC_RANGE = (-0.05, 1.05)
_MAX_SHARE_OUT_OF_RANGE = 0.05
"""No more than this share of the points may lie so far beyond the laboratory's empty and full."""

_MAX_CAPACITY_OVER_NOMINAL = 1.25
"""Hidden buffers can put the cells' whole capacity above a usable rating, but not by more than this."""

_MIN_LLI_OFFSET_PER_FADE = -0.2
"""Packs that have lost lithium do not gain capacity by it. A cell's own profile gave 0.07 or more."""


class FitFailed(Exception):
    """A calibration must not be used. The message is a clause that says why."""


def has_settled(log_capacities: Sequence[Floats], scale_std: float) -> bool:
    """Tell whether the capacities have stopped moving on (docs/methods/field-calibration.md, eq. 7).

    Args:
        log_capacities: The logarithm of each source's capacity, after each step so far.
        scale_std: The relative error that the capacities share.
    """
    earlier = np.array(log_capacities[-1 - _MAX_CYCLE_STEPS : -1])
    distances = np.sqrt(np.mean((earlier - log_capacities[-1]) ** 2, axis=1))
    *earlier_stds, step_stds = distances / min(scale_std, _MAX_SCALE_STD)
    has_come_back = min(earlier_stds, default=np.inf) <= _MAX_STEP_IN_STDS
    return bool(step_stds <= _MAX_STEP_IN_STDS or (has_come_back and step_stds <= _MAX_CYCLE_STEP_IN_STDS))


def check_calibration(calibration: Calibration) -> None:
    """Raise `FitFailed` unless the fitted model follows the voltages, and is that of a cell."""
    profile = calibration.profile
    if profile.voltage_std_v > _MAX_VOLTAGE_STD_V:
        raise FitFailed(f"the fit misses a cell's voltage by {1000 * profile.voltage_std_v:.0f} mV")
    half_full_v, full_v = profile.ocv(np.array([0.5, 1.0]))
    if full_v - half_full_v < _MIN_UPPER_RISE_V:
        raise FitFailed("the fitted voltage does not rise with the charge")


def check_lab_fit(state: FitState, calibration: Calibration) -> None:
    """Raise `FitFailed` if a fit that was held to a laboratory profile shows it to be of other cells."""
    profile = calibration.profile
    if profile.voltage_std_v > _MAX_LAB_VOLTAGE_STD_V:
        raise FitFailed(f"its curve misses a cell's voltage by {1000 * profile.voltage_std_v:.0f} mV")

    sample = state.sample
    soc = state.open_circuit(sample.window_of_point, sample.points.charge_ah).soc
    lowest_soc, highest_soc = _SOC_RANGE
    if np.mean((soc < lowest_soc) | (soc > highest_soc)) > _MAX_SHARE_OUT_OF_RANGE:
        raise FitFailed("the packs' voltages lie beyond its empty or its full")

    is_too_large = profile.capacity_ah > _MAX_CAPACITY_OVER_NOMINAL * state.nominal_ah
    if is_too_large or state.x["lli_offset_per_fade"][0] < _MIN_LLI_OFFSET_PER_FADE:
        raise FitFailed(
            f"on its curve the packs would hold {profile.capacity_ah:.4g} Ah, which does not go with their "
            "rating and their wear"
        )
