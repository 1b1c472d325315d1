"""The joint filter's measurement model: the voltage that a state predicts, its Jacobian, and its noise.

The equations are in docs/methods/soc-filter-update.md. The constants here were chosen by judgement.
"""

from typing import NamedTuple

from packsight_models.cell.profile import error_variance_growth
from packsight_models.cell.voltage import terminal_voltage
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel_helper
from packsight_models.soc.filter_tuning import FilterTuning
from packsight_models.soc.interface import CURRENT_A, STEP_S, TEMPERATURE_C
from packsight_models.soc.joint_state import (
    CURRENT_BIAS,
    FAST_ERROR,
    FIRST_BRANCH_CURRENT,
    HYSTERESIS_STATE,
    RESISTANCE_ERROR,
    SLOW_ERROR,
    SOC,
)
from packsight_models.soc.tabulated_model import (
    ERROR,
    FIRST_RC_BRANCH,
    HYSTERESIS,
    SHIFT,
    TabulatedModel,
    drop_voltage,
    instant_resistance_ohm,
    interpolate_table,
    ocv_slope,
    open_circuit_v,
    rc_branch_voltage,
    surface_soc_offset,
    temperature_index,
)

_SECANT_HALF_WIDTH_STDS = 1.5
"""The OCV's slope is a secant over this many of the SoC's standard deviations either side, within limits."""
_MIN_SECANT_HALF_WIDTH_SOC = 0.008
_MAX_SECANT_HALF_WIDTH_SOC = 0.3

_NOISE_SLOPE_HALF_WIDTH_SOC = 0.02
"""The half-width of the secant that turns an error in the curve's position into volts."""
_KNEE_LOOK_AHEAD_SOC = 0.06
"""How far towards empty to look for the steep rise of resistance."""


class VoltagePrediction(NamedTuple):
    """The measurement model's value at one row, and the parts of it that the Jacobian needs."""

    voltage_v: float
    ocv_slope_v: float
    """Volts per unit of SoC."""
    curvature_v: float
    """How far the OCV curve departs from that straight line within the SoC's uncertainty."""
    drop_v: float
    """The voltage across the profile's impedances, before the resistance error scales it."""
    resistance_ohm: float
    """How that drop changes with the current."""


class VoltageNoise(NamedTuple):
    """The variances of the voltage's errors at one row, in volts squared."""

    slow_v2: float
    fast_v2: float
    white_v2: float
    timing_v2: float
    """The error from reading voltage and current at different moments, before a filter's adapted factor."""


@kernel_helper
def predict_voltage(
    model: TabulatedModel, state: Floats, row: Floats, soc: float, soc_std: float, parameters: Floats
) -> VoltagePrediction:
    """Evaluate the measurement model, with the OCV linearised over `soc` ± `soc_std` (eq. 1 and 2).

    `parameters` is filled with the circuit's parameters at `soc` and the row's temperature.
    """
    temperature_position = temperature_index(model.temperature_knots_c, row[TEMPERATURE_C])
    interpolate_table(model.table, temperature_position, soc, parameters)
    current_a = row[CURRENT_A] - state[CURRENT_BIAS]
    branch_currents_a = state[FIRST_BRANCH_CURRENT:]

    surface_soc = soc + surface_soc_offset(model, branch_currents_a)
    ocv_v = open_circuit_v(model.table, surface_soc)
    slope_v, curvature_v = _linearise_ocv(model.table, surface_soc, soc_std, ocv_v)
    drop_v = drop_voltage(parameters, current_a, branch_currents_a, model.transfer_a)

    cell_v: float = terminal_voltage(
        ocv_v + slope_v * (state[SOC] - soc),
        parameters[SHIFT],
        parameters[HYSTERESIS],
        state[HYSTERESIS_STATE],
        (1 + state[RESISTANCE_ERROR]) * drop_v,
    )
    return VoltagePrediction(
        voltage_v=cell_v + state[SLOW_ERROR] + state[FAST_ERROR],
        ocv_slope_v=slope_v,
        curvature_v=curvature_v,
        drop_v=drop_v,
        resistance_ohm=instant_resistance_ohm(parameters, current_a, model.transfer_a),
    )


@kernel_helper
def _linearise_ocv(table: Floats, soc: float, soc_std: float, ocv_v: float) -> tuple[float, float]:
    """Return the OCV's secant slope and its curvature. A tangent would follow every ripple of the table."""
    half_width = _SECANT_HALF_WIDTH_STDS * soc_std
    half_width = min(max(half_width, _MIN_SECANT_HALF_WIDTH_SOC), _MAX_SECANT_HALF_WIDTH_SOC)
    low_v = open_circuit_v(table, soc - half_width)
    high_v = open_circuit_v(table, soc + half_width)
    slope_v = (high_v - low_v) / (2 * half_width)
    curvature_v = ((high_v + low_v) / 2 - ocv_v) * (soc_std / half_width) ** 2
    return slope_v, curvature_v


@kernel_helper
def fill_jacobian(
    model: TabulatedModel, state: Floats, prediction: VoltagePrediction, parameters: Floats, jacobian: Floats
) -> None:
    """Fill `jacobian` with the derivative of the predicted voltage by each state (eq. 3)."""
    jacobian[SOC] = prediction.ocv_slope_v
    jacobian[CURRENT_BIAS] = -prediction.resistance_ohm
    jacobian[RESISTANCE_ERROR] = prediction.drop_v
    jacobian[SLOW_ERROR] = 1.0
    jacobian[FAST_ERROR] = 1.0
    jacobian[HYSTERESIS_STATE] = parameters[HYSTERESIS]
    for branch in range(len(model.tau_s)):
        resistive_ohm = parameters[FIRST_RC_BRANCH + branch] * (1 + state[RESISTANCE_ERROR])
        diffusion_ohm = prediction.ocv_slope_v * model.surface_offset_per_a[branch]
        jacobian[FIRST_BRANCH_CURRENT + branch] = resistive_ohm + diffusion_ohm


@kernel_helper
def expected_noise(
    model: TabulatedModel,
    tuning: FilterTuning,
    state: Floats,
    row: Floats,
    soc: float,
    activity_a2: float,
    parameters: Floats,
) -> VoltageNoise:
    """Work out how large the model's errors are at this SoC and load (eq. 4 and 5).

    A bank's members must share the result, or the one that expects the least noise would win for that alone.
    """
    temperature_position = temperature_index(model.temperature_knots_c, row[TEMPERATURE_C])
    current_a = row[CURRENT_A]
    branch_currents_a = state[FIRST_BRANCH_CURRENT:]

    interpolate_table(model.table, temperature_position, soc - _KNEE_LOOK_AHEAD_SOC, parameters)
    emptier_drop_v = drop_voltage(parameters, current_a, branch_currents_a, model.transfer_a)
    interpolate_table(model.table, temperature_position, soc, parameters)
    drop_v = drop_voltage(parameters, current_a, branch_currents_a, model.transfer_a)
    knee_slope_v = max(drop_v - emptier_drop_v, 0.0) / _KNEE_LOOK_AHEAD_SOC

    slow_v2 = (
        (tuning.slow_error_multiple * parameters[ERROR]) ** 2
        + (tuning.ocv_position_std_soc * ocv_slope(model.table, soc, _NOISE_SLOPE_HALF_WIDTH_SOC)) ** 2
        + (tuning.branch_error_share * rc_branch_voltage(parameters, branch_currents_a)) ** 2
        + (tuning.knee_position_std_soc * knee_slope_v) ** 2
    )
    loaded_error_v2 = parameters[ERROR] ** 2 * error_variance_growth(drop_v)
    voltage_step_v2 = instant_resistance_ohm(parameters, current_a, model.transfer_a) ** 2 * activity_a2
    step_error_v2 = tuning.step_error_share**2 * voltage_step_v2 / max(row[STEP_S], 1.0)
    return VoltageNoise(
        slow_v2=slow_v2,
        fast_v2=tuning.fast_error_multiple**2 * loaded_error_v2,
        white_v2=tuning.white_noise_multiple**2 * loaded_error_v2 + step_error_v2,
        timing_v2=voltage_step_v2 + loaded_error_v2,
    )


@kernel_helper
def add_model_error_noise(noise: VoltageNoise, curvature_v: float, decay: Floats, covariance: Floats) -> None:
    """Add the process noise of the slow and the fast error, whose size depends on the row (eq. 6)."""
    _top_up_variance(covariance, SLOW_ERROR, noise.slow_v2, decay[SLOW_ERROR])
    _top_up_variance(covariance, FAST_ERROR, noise.fast_v2 + 2 * curvature_v**2, decay[FAST_ERROR])


@kernel_helper
def _top_up_variance(covariance: Floats, i: int, steady_variance: float, decay: float) -> None:
    if covariance[i, i] == 0:
        # The filter has just been restarted.
        covariance[i, i] = steady_variance
    else:
        covariance[i, i] += steady_variance * (1 - decay**2)
