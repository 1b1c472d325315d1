"""A cell profile as the compiled estimators use it, and the model's two operations: advance, and voltage."""

import math
from typing import NamedTuple

import numpy as np

from packsight_models.cell.profile import OCV_SOC, TRANSFER_C_RATE, CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.numerics.interpolation import knot_weights

# The columns of `CellModel.table`. One for each lag follows the last.
OCV, SHIFT, HYSTERESIS, ERROR, TRANSFER, RESISTANCE, FIRST_RC_BRANCH = range(7)
_PIECES = len(OCV_SOC) - 1


class TabulatedModel(NamedTuple):
    table: Floats
    """By temperature knot, by each of `OCV_SOC`, and by the columns above. Two temperatures or more."""
    temperature_knots_c: Floats
    tau_s: Floats
    surface_offset_per_a: Floats
    hysteresis_soc: float
    transfer_a: float


def tabulate(profile: CellProfile) -> TabulatedModel:
    heats, by_soc = profile.temperature_knots_c, knot_weights(OCV_SOC, profile.soc_knots).T
    flat = np.zeros((max(1, len(heats)), len(OCV_SOC)))

    def spread(table: Floats, default: float = 0.0) -> Floats:
        return flat + (table @ by_soc if table.size else default)

    columns = [
        flat + profile.ocv_v,
        spread(profile.ocv_shift_v),
        spread(profile.hysteresis_v),
        spread(profile.error_v, profile.voltage_std_v),
        spread(profile.transfer_v),
        *map(spread, profile.resistance_ohm),
    ]
    table = np.stack(columns, axis=2)
    if len(heats) < 2:
        table, heats = table.repeat(2, axis=0), np.array([0.0, 1.0])
    return TabulatedModel(
        table,
        np.array(heats, float),
        np.array(profile.lag_s, float),
        np.array(profile.lead_per_a, float),
        float(profile.hysteresis_soc),
        TRANSFER_C_RATE * profile.capacity_ah,
    )


@kernel_helper
def temperature_index(knots: Floats, temperature_c: float) -> float:
    """A temperature as a fractional index of the knots; their middle if it is missing."""
    if math.isnan(temperature_c):
        return (len(knots) - 1) / 2
    below = 0
    while below < len(knots) - 2 and temperature_c > knots[below + 1]:
        below += 1
    share: float = (temperature_c - knots[below]) / (knots[below + 1] - knots[below])
    return below + min(max(share, 0.0), 1.0)


@kernel_helper
def open_circuit_v(table: Floats, soc: float) -> float:
    """Past empty and full the curve goes straight on."""
    piece = min(max(int(soc * _PIECES), 0), _PIECES - 1)
    volts: float = table[0, piece, OCV] + (table[0, piece + 1, OCV] - table[0, piece, OCV]) * (
        soc * _PIECES - piece
    )
    return volts


@kernel_helper
def interpolate_table(table: Floats, heat: float, soc: float, values: Floats) -> None:
    """Fill `values` with every column of the table."""
    position = min(max(soc, 0.0), 1.0) * _PIECES
    piece, knot = min(int(position), _PIECES - 1), min(int(heat), len(table) - 2)
    up, warm = position - piece, heat - knot
    for k in range(len(values)):
        cooler = table[knot, piece, k] + up * (table[knot, piece + 1, k] - table[knot, piece, k])
        warmer = table[knot + 1, piece, k] + up * (table[knot + 1, piece + 1, k] - table[knot + 1, piece, k])
        values[k] = cooler + warm * (warmer - cooler)


@kernel
def advance_rc_and_hysteresis(
    model: TabulatedModel, memory: Floats, step_s: float, current_a: float, soc_step: float
) -> None:
    """`memory` holds the hysteresis, then each lagged current."""
    branch = math.copysign(1.0, soc_step)
    memory[0] = branch + (memory[0] - branch) * math.exp(-abs(soc_step) / model.hysteresis_soc)
    for k in range(len(model.tau_s)):
        memory[1 + k] = current_a + (memory[1 + k] - current_a) * math.exp(-step_s / model.tau_s[k])


@kernel
def overpotential(
    model: TabulatedModel, memory: Floats, heat: float, soc: float, current_a: float, values: Floats
) -> tuple[float, float]:
    """The lead of the SoC, and all else in the voltage, which is `open_circuit_v(soc + lead) + rest`."""
    interpolate_table(model.table, heat, soc, values)
    rest_v = values[SHIFT] + values[HYSTERESIS] * memory[0] + values[RESISTANCE] * current_a
    if values[TRANSFER]:
        rest_v += values[TRANSFER] * math.asinh(current_a / model.transfer_a)
    lead = 0.0
    for k in range(len(model.tau_s)):
        rest_v += values[FIRST_RC_BRANCH + k] * memory[1 + k]
        lead += model.surface_offset_per_a[k] * memory[1 + k]
    return lead, rest_v


@kernel_helper
def ocv_slope(table: Floats, soc: float, reach: float) -> float:
    """The secant over `reach` either side, within empty and full."""
    low, high = min(max(soc - reach, 0.0), 1 - reach), max(min(soc + reach, 1.0), reach)
    return (open_circuit_v(table, high) - open_circuit_v(table, low)) / (high - low)


@kernel_helper
def soc_at(table: Floats, ocv_v: float) -> float:
    low, high = 0, _PIECES
    while high - low > 1:
        middle = (low + high) // 2
        if table[0, middle, OCV] > ocv_v:
            high = middle
        else:
            low = middle
    share: float = (ocv_v - table[0, low, OCV]) / (table[0, high, OCV] - table[0, low, OCV])
    return (low + min(max(share, 0.0), 1.0)) / _PIECES
