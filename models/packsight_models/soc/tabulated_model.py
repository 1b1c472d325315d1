"""A cell profile resampled for the compiled estimators, and the cell model evaluated on it."""

import math
from typing import NamedTuple

import numpy as np

from packsight_models.cell.dynamics import advance_hysteresis, advance_rc_branch
from packsight_models.cell.profile import OCV_SOC, CellProfile
from packsight_models.cell.voltage import TRANSFER_C_RATE, load_drop, terminal_voltage
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel_helper
from packsight_models.numerics.interpolation import bracket, bracket_uniform, knot_weights, lerp

# The columns of `TabulatedModel.table`, and the entries of the `parameters` that are interpolated from it.
OCV = 0
SHIFT = 1
"""What temperature adds to the OCV, in volts."""
HYSTERESIS = 2
"""Half the gap between the charge and discharge curves, in volts."""
ERROR = 3
"""The standard deviation of the model's error near rest, in volts."""
TRANSFER = 4
"""The size of the charge-transfer term, in volts."""
RESISTANCE = 5
"""The series resistance, in ohms."""
FIRST_RC_BRANCH = 6
"""From here on there is one column for each RC branch's resistance, in ohms."""

_SOC_INTERVALS = len(OCV_SOC) - 1


class TabulatedModel(NamedTuple):
    """A `CellProfile` in a form that kernels take. Its SoC knots are even, so a look-up needs no search."""

    table: Floats
    """Shaped (temperature knots, `OCV_SOC`, the columns above)."""
    temperature_knots_c: Floats
    """There are always two or more."""
    tau_s: Floats
    """The time constant of each RC branch."""
    surface_offset_per_a: Floats
    """The SoC of the particles' surface less the mean SoC, per ampere of each branch's current."""
    hysteresis_soc: float
    """The change of SoC that moves the hysteresis state 63% of the way to -1 or 1."""
    transfer_a: float
    """The current at which charge transfer turns from linear to logarithmic."""


def tabulate(profile: CellProfile) -> TabulatedModel:
    """Resample all of a profile's tables at `OCV_SOC`, and stack them into one."""
    temperature_knots_c = profile.temperature_knots_c
    soc_weights = knot_weights(OCV_SOC, profile.soc_knots).T
    zeros = np.zeros((max(1, len(temperature_knots_c)), len(OCV_SOC)))

    def resample(table: Floats, default: float = 0.0) -> Floats:
        return zeros + (table @ soc_weights if table.size else default)

    columns = [
        zeros + profile.ocv_v,
        resample(profile.ocv_shift_v),
        resample(profile.hysteresis_v),
        resample(profile.error_v, default=profile.voltage_std_v),
        resample(profile.transfer_v),
        *(resample(resistance_ohm) for resistance_ohm in profile.resistance_ohm),
    ]
    table = np.stack(columns, axis=2)
    if len(temperature_knots_c) < 2:
        # Two equal layers at arbitrary temperatures spare the kernels a special case.
        table = table.repeat(2, axis=0)
        temperature_knots_c = np.array([0.0, 1.0])
    return TabulatedModel(
        table=table,
        temperature_knots_c=np.array(temperature_knots_c, float),
        tau_s=np.array(profile.lag_s, float),
        surface_offset_per_a=np.array(profile.lead_per_a, float),
        hysteresis_soc=float(profile.hysteresis_soc),
        transfer_a=TRANSFER_C_RATE * profile.capacity_ah,
    )


@kernel_helper
def temperature_index(knots: Floats, temperature_c: float) -> float:
    """Return a temperature as a fractional index of the knots. A missing one gets the middle index."""
    if math.isnan(temperature_c):
        return (len(knots) - 1) / 2
    cooler, _, weight = bracket(knots, temperature_c)
    return cooler + weight


@kernel_helper
def interpolate_table(table: Floats, temperature_position: float, soc: float, parameters: Floats) -> None:
    """Fill `parameters` with every column of the table (docs/methods/cell-model.md, eq. 8).

    `temperature_position` is the result of `temperature_index`.
    """
    emptier, soc_weight = bracket_uniform(min(max(soc, 0.0), 1.0) * _SOC_INTERVALS, _SOC_INTERVALS)
    cooler, temperature_weight = bracket_uniform(temperature_position, len(table) - 1)
    for k in range(len(parameters)):
        at_cooler = lerp(table[cooler, emptier, k], table[cooler, emptier + 1, k], soc_weight)
        at_warmer = lerp(table[cooler + 1, emptier, k], table[cooler + 1, emptier + 1, k], soc_weight)
        parameters[k] = lerp(at_cooler, at_warmer, temperature_weight)


@kernel_helper
def open_circuit_v(table: Floats, soc: float) -> float:
    """Return the OCV. Past empty and full the curve goes straight on, so that a filter is pulled back."""
    emptier, weight = bracket_uniform(soc * _SOC_INTERVALS, _SOC_INTERVALS)
    return lerp(table[0, emptier, OCV], table[0, emptier + 1, OCV], weight)


@kernel_helper
def ocv_slope(table: Floats, soc: float, half_width_soc: float) -> float:
    """Return the OCV's secant slope about `soc`, in volts per unit of SoC, staying within empty and full."""
    low_soc = min(max(soc - half_width_soc, 0.0), 1 - half_width_soc)
    high_soc = max(min(soc + half_width_soc, 1.0), half_width_soc)
    return (open_circuit_v(table, high_soc) - open_circuit_v(table, low_soc)) / (high_soc - low_soc)


@kernel_helper
def soc_at(table: Floats, ocv_v: float) -> float:
    """Return the SoC, from 0 to 1, at which the cell has this OCV."""
    lower = 0
    upper = _SOC_INTERVALS
    while upper - lower > 1:
        middle = (lower + upper) // 2
        if table[0, middle, OCV] > ocv_v:
            upper = middle
        else:
            lower = middle
    weight: float = (ocv_v - table[0, lower, OCV]) / (table[0, upper, OCV] - table[0, lower, OCV])
    return (lower + min(max(weight, 0.0), 1.0)) / _SOC_INTERVALS


@kernel_helper
def surface_soc_offset(model: TabulatedModel, branch_currents_a: Floats) -> float:
    """Return the SoC of the particles' surface less the mean SoC (docs/methods/cell-model.md, eq. 3)."""
    offset = 0.0
    for k in range(len(branch_currents_a)):
        offset += model.surface_offset_per_a[k] * branch_currents_a[k]
    return offset


@kernel_helper
def rc_branch_voltage(parameters: Floats, branch_currents_a: Floats) -> float:
    """Return the voltage across all the RC branches."""
    branch_v = 0.0
    for k in range(len(branch_currents_a)):
        branch_v += parameters[FIRST_RC_BRANCH + k] * branch_currents_a[k]
    return branch_v


@kernel_helper
def drop_voltage(parameters: Floats, current_a: float, branch_currents_a: Floats, transfer_a: float) -> float:
    """Return the voltage across the circuit's impedances (docs/methods/cell-model.md, eq. 2)."""
    resistive_v: float = parameters[RESISTANCE] * current_a + rc_branch_voltage(parameters, branch_currents_a)
    transfer_v: float = parameters[TRANSFER]
    if transfer_v == 0:
        # Many profiles have no charge transfer, and its inverse hyperbolic sine is slow.
        return resistive_v
    return load_drop(resistive_v, transfer_v, current_a, transfer_a)


@kernel_helper
def instant_resistance_ohm(parameters: Floats, current_a: float, transfer_a: float) -> float:
    """Return the derivative of `drop_voltage` by the current, with the branches' currents held."""
    transfer_ohm: float = parameters[TRANSFER] / math.sqrt(transfer_a**2 + current_a**2)
    series_ohm: float = parameters[RESISTANCE]
    return series_ohm + transfer_ohm


@kernel_helper
def advance_rc_and_hysteresis(
    model: TabulatedModel, memory: Floats, step_s: float, current_a: float, soc_step: float
) -> None:
    """Advance `memory` by one step (docs/methods/cell-model.md, eq. 4 to 5).

    `memory` holds the hysteresis state, then each RC branch's current.
    """
    memory[0] = advance_hysteresis(memory[0], soc_step, model.hysteresis_soc)
    for k in range(len(model.tau_s)):
        memory[1 + k] = advance_rc_branch(memory[1 + k], current_a, math.exp(-step_s / model.tau_s[k]))


@kernel_helper
def overpotential(
    model: TabulatedModel,
    memory: Floats,
    temperature_position: float,
    soc: float,
    current_a: float,
    parameters: Floats,
) -> tuple[float, float]:
    """Evaluate all of the voltage equation but the OCV (docs/methods/cell-model.md, eq. 1 to 3).

    Args:
        model: The cell.
        memory: The hysteresis state, then each RC branch's current in amperes.
        temperature_position: The result of `temperature_index`.
        soc: The SoC at which to look the circuit's parameters up.
        current_a: The cell's current.
        parameters: Filled with the table's columns at that temperature and SoC.

    Returns:
        The surface's SoC offset, and the overpotential in volts. The terminal voltage is
        `open_circuit_v(table, soc + offset) + overpotential_v`.
    """
    interpolate_table(model.table, temperature_position, soc, parameters)
    hysteresis: float = memory[0]
    branch_currents_a = memory[1 : 1 + len(model.tau_s)]
    drop_v = drop_voltage(parameters, current_a, branch_currents_a, model.transfer_a)
    overpotential_v = terminal_voltage(0.0, parameters[SHIFT], parameters[HYSTERESIS], hysteresis, drop_v)
    return surface_soc_offset(model, branch_currents_a), overpotential_v
