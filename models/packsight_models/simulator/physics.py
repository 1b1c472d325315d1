"""The pack from one sample to the next: cells, heat, the charger, the balancer and the BMS's count."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.simulator.electrodes import TABLE_SOC

IDLE, DRIVE, CHARGE = 0, 1, 2

PACK = np.dtype(
    [
        (name, np.float64)
        for name in (
            *(
                "rated_ah",
                "ohmic_drop_v",
                "transfer_drop_v",
                "diffusion_soc",
                "hysteresis_v",
                "hysteresis_soc",
            ),
            *("charge_limit_v", "balance_above_v", "current_gain", "current_offset_c", "km_per_ah"),
            *("time_s", "ambient_c", "temperature_c", "load", "transfer_v", "surface_fast", "surface_slow"),
            *("hysteresis", "odometer_km", "bms_soc", "bms_ah", "cycles", "heat_days", "is_full"),
        )
    ]
)
"""One pack's constants, then its state."""

# The rows of the array that describes the cells.
SOC, CAPACITY_AH, RESISTANCE, LEAK_PER_DAY = range(4)
# The columns that each sample records.
TIME_S, CURRENT_A, TEMPERATURE_C, BMS_SOC, ODOMETER_KM, TRUE_SOC, CAPACITY = range(7)

_TABLE_FROM, _TABLE_STEP = float(TABLE_SOC[0]), float(TABLE_SOC[1] - TABLE_SOC[0])
_LOAD_STEPS = 4
_LOAD_MEMORY_S = 25.0
_TRANSFER_S, _SURFACE_FAST_S, _SURFACE_SLOW_S = 35.0, 400.0, 4500.0
_THERMAL_S = 9000.0
_KELVIN_PER_VOLT_HOUR = 70.0
_CUT_OFF_C_RATE = 0.04
_BLEED_A, _BLEED_FROM_SOC = 0.1, 0.004
_COLD_C, _COLD_C_RATE = 4.0, 0.2
_STRANDED_SOC = 0.04


@kernel
def run_phase(
    packs: NDArray[Any],
    cells: Floats,
    ocv_v: Floats,
    phase: int,
    c_rate: float,
    until_bms_soc: float,
    step_s: float,
    shocks: Floats,
    samples: Floats,
    cell_v: Floats,
) -> int:
    """Take a step for each row of `samples`, or fewer if the pack gets full or empty, and count them.

    `shocks` are standard normal, `_LOAD_STEPS` for each step: the load changes between the samples,
    so a count of the sampled current is never exact.
    """
    pack = packs[0]
    soc, capacity_ah, resistance = cells[SOC], cells[CAPACITY_AH], cells[RESISTANCE]
    highest_v, now_c = 0.0, 0.0
    for row in range(len(samples)):
        cold = math.exp(3000 * (1 / (273.15 + pack["temperature_c"]) - 1 / 298.15))
        if phase == DRIVE:
            now_c, mean_c = _drive(pack, c_rate, step_s, cold, shocks[row * _LOAD_STEPS :])
        else:
            if phase == CHARGE:
                allowed_c = c_rate * min(1.0, 2.0 / cold, 0.35 + 3 * max(0.0, 1 - pack["bms_soc"]) / c_rate)
                allowed_c = min(allowed_c, _COLD_C_RATE) if pack["temperature_c"] < _COLD_C else allowed_c
                headroom_c = 0.4 * (pack["charge_limit_v"] - highest_v) / (pack["ohmic_drop_v"] * cold + 0.1)
                now_c = max(0.0, min(allowed_c, now_c + headroom_c))
            else:
                now_c = c_rate
            mean_c = now_c
            _polarise(pack, now_c, step_s, cold)
        _advance(pack, mean_c, step_s, cold)
        if phase == DRIVE:
            pack["odometer_km"] += c_rate * pack["rated_ah"] * pack["km_per_ah"] * step_s / 3600

        moved_ah = mean_c * pack["rated_ah"] * step_s / 3600
        held_ah, room_ah, lowest_soc = np.inf, np.inf, np.inf
        for c in range(len(soc)):
            soc[c] += moved_ah / capacity_ah[c] - cells[LEAK_PER_DAY, c] * step_s / 86400
            held_ah, room_ah = (
                min(held_ah, soc[c] * capacity_ah[c]),
                min(room_ah, (1 - soc[c]) * capacity_ah[c]),
            )
            lowest_soc = min(lowest_soc, soc[c])
        true_soc = held_ah / (held_ah + room_ah)

        # Resistance rises towards empty.
        drop_v = (now_c * pack["ohmic_drop_v"] * math.sqrt(cold) + pack["transfer_v"]) * (
            1 + math.exp(-12 * true_soc)
        )
        surface = pack["surface_fast"] + pack["surface_slow"]
        # The surface fills up no further than full: its lead shrinks as the room does.
        surface *= 1 - math.exp(
            -max(0.002, 1.02 - true_soc if surface > 0 else true_soc) / (abs(surface) + 1e-9)
        )
        shared_v = pack["hysteresis"] * pack["hysteresis_v"]
        highest_v = 0.0
        for c in range(len(soc)):
            position = min(max((soc[c] + surface - _TABLE_FROM) / _TABLE_STEP, 0.0), len(ocv_v) - 1.001)
            piece = int(position)
            volts = ocv_v[piece] + (ocv_v[piece + 1] - ocv_v[piece]) * (position - piece)
            volts += shared_v + drop_v * resistance[c]
            cell_v[row, c] = volts
            highest_v = max(highest_v, volts)
        if phase == CHARGE and highest_v > pack["balance_above_v"]:
            for c in range(len(soc)):
                if soc[c] > lowest_soc + _BLEED_FROM_SOC:
                    soc[c] -= _BLEED_A * step_s / 3600 / capacity_ah[c]

        if phase == CHARGE and (room_ah <= 0 or (row > 5 and now_c < _CUT_OFF_C_RATE)):
            pack["is_full"] = pack["bms_soc"] = 1.0
        sample = samples[row]
        sample[TIME_S], sample[TEMPERATURE_C] = pack["time_s"], pack["temperature_c"]
        sample[CURRENT_A] = (now_c * pack["current_gain"] + pack["current_offset_c"]) * pack["rated_ah"]
        sample[BMS_SOC], sample[ODOMETER_KM] = pack["bms_soc"], pack["odometer_km"]
        sample[TRUE_SOC], sample[CAPACITY] = true_soc, held_ah + room_ah
        if phase == CHARGE and (pack["is_full"] or pack["bms_soc"] >= until_bms_soc):
            return row + 1
        if phase == DRIVE and min(true_soc, pack["bms_soc"]) < _STRANDED_SOC:
            return row + 1
    return len(samples)


@kernel_helper
def _drive(pack: Any, c_rate: float, step_s: float, cold: float, shocks: Floats) -> tuple[float, float]:
    """The C-rate at the step's end, and its mean: traction, braking, and standing at lights."""
    keep = math.exp(-step_s / _LOAD_STEPS / _LOAD_MEMORY_S)
    now_c = mean_c = 0.0
    for k in range(_LOAD_STEPS):
        pack["load"] = keep * pack["load"] + math.sqrt(1 - keep * keep) * shocks[k]
        push = 0.9 + 1.5 * pack["load"]
        now_c = -0.01 - c_rate * (
            max(push - 0.1, 0.0) + (min(push + 0.5, 0.0) if pack["bms_soc"] < 0.95 else 0.0)
        )
        mean_c += now_c / _LOAD_STEPS
        _polarise(pack, now_c, step_s / _LOAD_STEPS, cold)
    return now_c, mean_c


@kernel_helper
def _polarise(pack: Any, c_rate: float, step_s: float, cold: float) -> None:
    """Charge transfer after Butler and Volmer, which is not linear in the current."""
    settled_v = 0.051 * math.asinh(c_rate * pack["transfer_drop_v"] * cold / 0.051)
    pack["transfer_v"] += (settled_v - pack["transfer_v"]) * (1 - math.exp(-step_s / _TRANSFER_S))


@kernel_helper
def _advance(pack: Any, c_rate: float, step_s: float, cold: float) -> None:
    lead = c_rate * pack["diffusion_soc"] * math.sqrt(cold) / 2
    pack["surface_fast"] += (lead - pack["surface_fast"]) * (1 - math.exp(-step_s / _SURFACE_FAST_S))
    pack["surface_slow"] += (lead - pack["surface_slow"]) * (1 - math.exp(-step_s / _SURFACE_SLOW_S))
    moved = c_rate * step_s / 3600
    pack["hysteresis"] += (math.copysign(1.0, moved) - pack["hysteresis"]) * (
        1 - math.exp(-abs(moved) / pack["hysteresis_soc"])
    )
    loss_v = c_rate**2 * (pack["ohmic_drop_v"] + pack["transfer_drop_v"]) * cold
    settled_c = pack["ambient_c"] + loss_v * _KELVIN_PER_VOLT_HOUR * _THERMAL_S / 3600
    pack["temperature_c"] += (settled_c - pack["temperature_c"]) * (1 - math.exp(-step_s / _THERMAL_S))
    pack["time_s"] += step_s
    pack["cycles"] += abs(moved) / 2
    # Ageing doubles with every 15 K or so.
    pack["heat_days"] += step_s / 86400 * math.exp((pack["temperature_c"] - 20) / 22)
    if c_rate != 0:
        counted_ah = (
            (c_rate * pack["current_gain"] + pack["current_offset_c"]) * pack["rated_ah"] * step_s / 3600
        )
        # Only the charger's cut-off lets the BMS show 100%.
        ceiling = max(0.994, pack["bms_soc"])
        pack["bms_soc"] = min(max(pack["bms_soc"] + counted_ah / pack["bms_ah"], 0.0), ceiling)
        pack["is_full"] = 0.0
