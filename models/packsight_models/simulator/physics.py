"""Advance a simulated pack from one sample to the next: its cells, heat, balancer and BMS count.

"Eq." refers to docs/methods/simulator-physics.md. Currents are C-rates, positive when charging.
"""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.protocol.timestamps import DAY_S, HOUR_S
from packsight_models.simulator.currents import next_charge_c_rate, next_drive_c_rate
from packsight_models.simulator.electrodes import TABLE_SOC
from packsight_models.simulator.layouts import CHARGE, DRIVE, Cells, PackRecord, Records

LOAD_SUBSTEPS = 4
"""The load changes this often in each step of a drive, so a count of the sampled current is never exact."""
MAX_COUNTED_BMS_SOC = 0.994
"""The BMS shows at most 99% until the charger cuts off."""

_ZERO_C_IN_K = 273.15
_REFERENCE_K = 298.15
_ACTIVATION_K = 3000.0
"""The resistance's activation energy over the gas constant; about 25 kJ/mol."""
_BUTLER_VOLMER_V = 0.051
"""2RT/F at 25 °C."""
_TRANSFER_TAU_S = 35.0
_FAST_DIFFUSION_TAU_S = 400.0
_SLOW_DIFFUSION_TAU_S = 4500.0
_SURFACE_FULL_SOC = 1.02
"""The particles' surface fills no further than this."""
_MIN_SURFACE_ROOM_SOC = 0.002
_EMPTY_RISE_PER_SOC = 12.0
"""The resistance is doubled at empty, and the excess falls exponentially with the SoC at this rate."""

_THERMAL_TAU_S = 9000.0
_KELVIN_PER_VOLT_HOUR = 70.0
"""The heating by a loss of one watt-hour for each ampere-hour of rated capacity."""
_AGEING_REFERENCE_C = 20.0
_AGEING_E_FOLD_K = 22.0
"""Calendar ageing doubles with every 15 K or so."""

_CUT_OFF_C_RATE = 0.04
_CUT_OFF_AFTER_STEP = 5
"""The charger may still be ramping up until this step, so a small current does not yet mean full."""
_BLEED_A = 0.1
_BLEED_ABOVE_LOWEST_SOC = 0.004
"""The passive balancer bleeds each cell that is more than this above the lowest."""
_STRANDED_SOC = 0.04

_TABLE_FIRST_SOC = float(TABLE_SOC[0])
_TABLE_SOC_STEP = float(TABLE_SOC[1] - TABLE_SOC[0])


@kernel
def run_phase(
    packs: Records,
    cells: Cells,
    ocv_v: Floats,
    phase: int,
    c_rate: float,
    until_bms_soc: float,
    step_s: float,
    shocks: Floats,
    samples_out: Records,
    cell_v_out: Floats,
) -> int:
    """Step a pack through one phase (docs/methods/simulator-physics.md, eq. 1 to 13).

    Args:
        packs: One `PACK` record, which is advanced in place.
        cells: The pack's cells, whose SoC is advanced in place.
        ocv_v: Their OCV at each of `TABLE_SOC`.
        phase: `IDLE`, `DRIVE` or `CHARGE`.
        c_rate: The signed current when idle. Otherwise the size of the trip's or the charger's current.
        until_bms_soc: A charge stops when the BMS shows this.
        step_s: The time from one sample to the next.
        shocks: For a drive, `LOAD_SUBSTEPS` standard normal numbers for each step.
        samples_out: A `SAMPLE` record for each step to take.
        cell_v_out: A row of cell voltages for each step.

    Returns:
        The number of steps taken, which is smaller than asked if the pack got full or empty.
    """
    pack = packs[0]
    highest_cell_v = 0.0
    sampled_c_rate = 0.0
    for step in range(len(samples_out)):
        arrhenius = _arrhenius_factor(pack["temperature_c"])
        if phase == DRIVE:
            sampled_c_rate, mean_c_rate = _drive(
                pack, c_rate, step_s, arrhenius, shocks[step * LOAD_SUBSTEPS :]
            )
        else:
            if phase == CHARGE:
                sampled_c_rate = next_charge_c_rate(pack, c_rate, sampled_c_rate, highest_cell_v, arrhenius)
            else:
                sampled_c_rate = c_rate
            mean_c_rate = sampled_c_rate
            _advance_charge_transfer(pack, mean_c_rate, step_s, arrhenius)

        _advance_diffusion_and_hysteresis(pack, mean_c_rate, step_s, arrhenius)
        _advance_temperature(pack, mean_c_rate, step_s, arrhenius)
        _advance_age(pack, mean_c_rate, step_s)
        _advance_bms_count(pack, mean_c_rate, step_s)
        held_ah, room_ah, lowest_soc = _move_charge(
            cells, mean_c_rate * pack["rated_ah"] * step_s / HOUR_S, step_s
        )
        true_soc = held_ah / (held_ah + room_ah)
        highest_cell_v = _cell_voltages(
            pack, cells, ocv_v, true_soc, sampled_c_rate, arrhenius, cell_v_out[step]
        )

        if phase == CHARGE:
            if highest_cell_v > pack["balance_above_v"]:
                _bleed_high_cells(cells, lowest_soc, step_s)
            has_tapered = step > _CUT_OFF_AFTER_STEP and sampled_c_rate < _CUT_OFF_C_RATE
            if room_ah <= 0 or has_tapered:
                pack["is_full"] = 1.0
                pack["bms_soc"] = 1.0

        sample = samples_out[step]
        sample["time_s"] = pack["time_s"]
        sample["current_a"] = _sensed_current_a(pack, sampled_c_rate)
        sample["temperature_c"] = pack["temperature_c"]
        sample["bms_soc"] = pack["bms_soc"]
        sample["odometer_km"] = pack["odometer_km"]
        sample["true_soc"] = true_soc
        sample["true_capacity_ah"] = held_ah + room_ah

        is_charged = phase == CHARGE and (pack["is_full"] > 0 or pack["bms_soc"] >= until_bms_soc)
        is_stranded = phase == DRIVE and min(true_soc, pack["bms_soc"]) < _STRANDED_SOC
        if is_charged or is_stranded:
            return step + 1
    return len(samples_out)


@kernel_helper
def calendar_ageing_rate(temperature_c: float) -> float:
    """Return the pace of calendar ageing at this temperature, relative to 20 °C."""
    return math.exp((temperature_c - _AGEING_REFERENCE_C) / _AGEING_E_FOLD_K)


@kernel_helper
def _arrhenius_factor(temperature_c: float) -> float:
    """Return the factor by which the cold slows the cell's kinetics, relative to 25 °C (eq. 1)."""
    return math.exp(_ACTIVATION_K * (1 / (_ZERO_C_IN_K + temperature_c) - 1 / _REFERENCE_K))


@kernel_helper
def _relax(value: float, target: float, elapsed: float, constant: float) -> float:
    """Return a first-order lag's value after it has moved towards `target`."""
    return value + (target - value) * (1 - math.exp(-elapsed / constant))


@kernel_helper
def _drive(
    pack: PackRecord, trip_c_rate: float, step_s: float, arrhenius: float, shocks: Floats
) -> tuple[float, float]:
    """Drive for one step, and return the C-rate at its end and the mean C-rate."""
    substep_s = step_s / LOAD_SUBSTEPS
    c_rate = 0.0
    mean_c_rate = 0.0
    for substep in range(LOAD_SUBSTEPS):
        c_rate = next_drive_c_rate(pack, trip_c_rate, substep_s, shocks[substep])
        mean_c_rate += c_rate / LOAD_SUBSTEPS
        _advance_charge_transfer(pack, c_rate, substep_s, arrhenius)
    pack["odometer_km"] += trip_c_rate * pack["rated_ah"] * pack["km_per_ah"] * step_s / HOUR_S
    return c_rate, mean_c_rate


@kernel_helper
def _advance_charge_transfer(pack: PackRecord, c_rate: float, step_s: float, arrhenius: float) -> None:
    """Follow Butler and Volmer's overpotential, which is not linear in the current (eq. 6)."""
    linear_v = c_rate * pack["transfer_drop_v"] * arrhenius
    settled_v = _BUTLER_VOLMER_V * math.asinh(linear_v / _BUTLER_VOLMER_V)
    pack["transfer_v"] = _relax(pack["transfer_v"], settled_v, step_s, _TRANSFER_TAU_S)


@kernel_helper
def _advance_diffusion_and_hysteresis(
    pack: PackRecord, c_rate: float, step_s: float, arrhenius: float
) -> None:
    """Follow the two diffusion modes, which take half of the offset each, and the hysteresis (eq. 7)."""
    mode_soc = c_rate * pack["diffusion_soc"] * math.sqrt(arrhenius) / 2
    pack["surface_offset_fast"] = _relax(pack["surface_offset_fast"], mode_soc, step_s, _FAST_DIFFUSION_TAU_S)
    pack["surface_offset_slow"] = _relax(pack["surface_offset_slow"], mode_soc, step_s, _SLOW_DIFFUSION_TAU_S)
    soc_step = c_rate * step_s / HOUR_S
    branch = math.copysign(1.0, soc_step)
    pack["hysteresis"] = _relax(pack["hysteresis"], branch, abs(soc_step), pack["hysteresis_soc"])


@kernel_helper
def _advance_temperature(pack: PackRecord, c_rate: float, step_s: float, arrhenius: float) -> None:
    """Heat the pack by its losses, and cool it towards the ambient temperature (eq. 8)."""
    loss_w_per_ah = c_rate**2 * (pack["ohmic_drop_v"] + pack["transfer_drop_v"]) * arrhenius
    settled_c = pack["ambient_c"] + loss_w_per_ah * _KELVIN_PER_VOLT_HOUR * _THERMAL_TAU_S / HOUR_S
    pack["temperature_c"] = _relax(pack["temperature_c"], settled_c, step_s, _THERMAL_TAU_S)


@kernel_helper
def _advance_age(pack: PackRecord, c_rate: float, step_s: float) -> None:
    """Advance the clock, and the two counters that ageing depends on."""
    pack["time_s"] += step_s
    pack["full_cycles"] += abs(c_rate * step_s / HOUR_S) / 2
    pack["ageing_days"] += step_s / DAY_S * calendar_ageing_rate(pack["temperature_c"])


@kernel_helper
def _sensed_current_a(pack: PackRecord, c_rate: float) -> float:
    current_a: float = (c_rate * pack["current_gain"] + pack["current_offset_c_rate"]) * pack["rated_ah"]
    return current_a


@kernel_helper
def _advance_bms_count(pack: PackRecord, c_rate: float, step_s: float) -> None:
    """Count charge as the BMS does (eq. 13). With no current at all the BMS is asleep."""
    if c_rate != 0:
        counted_ah = _sensed_current_a(pack, c_rate) * step_s / HOUR_S
        counted_soc = pack["bms_soc"] + counted_ah / pack["bms_capacity_ah"]
        ceiling = max(MAX_COUNTED_BMS_SOC, pack["bms_soc"])
        pack["bms_soc"] = min(max(counted_soc, 0.0), ceiling)
        pack["is_full"] = 0.0


@kernel_helper
def _move_charge(cells: Cells, charge_ah: float, step_s: float) -> tuple[float, float, float]:
    """Pass a charge through every cell, and let each leak (eq. 9 and 10).

    Return the ampere-hours until the first cell is empty, those until the first is full, and the lowest SoC.
    """
    held_ah = np.inf
    room_ah = np.inf
    lowest_soc = np.inf
    for cell in range(len(cells.soc)):
        capacity_ah = cells.capacity_ah[cell]
        cells.soc[cell] += charge_ah / capacity_ah - cells.leak_per_day[cell] * step_s / DAY_S
        soc = cells.soc[cell]
        held_ah = min(held_ah, soc * capacity_ah)
        room_ah = min(room_ah, (1 - soc) * capacity_ah)
        lowest_soc = min(lowest_soc, soc)
    return held_ah, room_ah, lowest_soc


@kernel_helper
def _surface_offset(pack: PackRecord, true_soc: float) -> float:
    """Return how far the particles' surface is ahead of the SoC. It shrinks as the room does (eq. 11)."""
    offset: float = pack["surface_offset_fast"] + pack["surface_offset_slow"]
    room_soc = _SURFACE_FULL_SOC - true_soc if offset > 0 else true_soc
    # The tiny term only avoids a division by zero.
    return offset * (1 - math.exp(-max(_MIN_SURFACE_ROOM_SOC, room_soc) / (abs(offset) + 1e-9)))


@kernel_helper
def _cell_voltages(
    pack: PackRecord,
    cells: Cells,
    ocv_v: Floats,
    true_soc: float,
    c_rate: float,
    arrhenius: float,
    out_v: Floats,
) -> float:
    """Fill `out_v` with each cell's voltage, and return the highest (eq. 12)."""
    ohmic_v = c_rate * pack["ohmic_drop_v"] * math.sqrt(arrhenius)
    overpotential_v = (ohmic_v + pack["transfer_v"]) * (1 + math.exp(-_EMPTY_RISE_PER_SOC * true_soc))
    hysteresis_v = pack["hysteresis"] * pack["hysteresis_v"]
    surface_offset = _surface_offset(pack, true_soc)
    highest_v = 0.0
    for cell in range(len(cells.soc)):
        voltage_v = _look_up_ocv(ocv_v, cells.soc[cell] + surface_offset)
        voltage_v += hysteresis_v + overpotential_v * cells.resistance_factor[cell]
        out_v[cell] = voltage_v
        highest_v = max(highest_v, voltage_v)
    return highest_v


@kernel_helper
def _look_up_ocv(ocv_v: Floats, soc: float) -> float:
    """Interpolate in the evenly spaced table. The position stops just short of the last point."""
    position = min(max((soc - _TABLE_FIRST_SOC) / _TABLE_SOC_STEP, 0.0), len(ocv_v) - 1.001)
    below = int(position)
    voltage_v: float = ocv_v[below] + (ocv_v[below + 1] - ocv_v[below]) * (position - below)
    return voltage_v


@kernel_helper
def _bleed_high_cells(cells: Cells, lowest_soc: float, step_s: float) -> None:
    for cell in range(len(cells.soc)):
        if cells.soc[cell] > lowest_soc + _BLEED_ABOVE_LOWEST_SOC:
            cells.soc[cell] -= _BLEED_A * step_s / HOUR_S / cells.capacity_ah[cell]
