"""Simulate a six-cell test rig whose balancer works on the cell with the highest voltage.

The rig is that of Tang et al., "A Balancing Current Ratio based State-of-Health Estimation Solution for
Lithium-ion Battery Pack", and the balancer is their algorithm 2.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.signals import TIME_DTYPE, Telemetry
from packsight_models.protocol.timestamps import HOUR_S
from packsight_models.simulator.electrodes import TABLE_SOC, Electrodes

# The paper's rig.
RATED_AH = 7.5
CAPACITIES_AH = np.array([6.524, 6.855, 6.873, 7.450, 7.382, 7.215])
"""Its Table I."""
DUTY = 0.95
"""The balancer works for 950 ms of each second, and pauses while the cells are read."""
_THRESHOLD_V = 0.0025
"""The balancer works while the cells' voltages are at least this far apart."""

# The cells' dynamics, the sensors and the load are ours.
_NEW_OHM = 0.007
_RESISTANCE_GROWTH_PER_FADE = 1.5
_RESISTANCE_LOG_STD = 0.02
_RC_TAU_S = 40.0
_RC_OVER_SERIES_RESISTANCE = 0.5
_VOLTAGE_STEP_V = 0.0003
_VOLTAGE_NOISE_STD_V = 0.0003
_CONVERTER_GAIN_STD = 0.03
"""The balancer's true currents stray from its nominal ones by this share."""
_INITIAL_SOC = 0.95
_DRIVE_DEPTH = 0.78
_DRIVE_MEAN_A = -3.0
_DRIVE_NOISE_A = 14
"""The scale of the white noise that is low-passed into the drive's load."""
_DRIVE_NOISE_FACTOR = 0.03
_MAX_DRIVE_S = 12_000
_REST_S = 900
_CHARGE_A = 3.0

_NO_CELL = -1


@dataclass(frozen=True)
class Balancer:
    """A balancer's currents while it works, positive when charging."""

    on_a: float
    """The current of the highest cell."""
    others_a: float
    """The current of each other cell."""


ACTIVE = Balancer(on_a=-2.376, others_a=0.324)
"""The paper's converter."""
PASSIVE = Balancer(on_a=-0.1, others_a=0.0)
"""A bleed resistor, as most cars have."""
NONE = Balancer(on_a=0.0, others_a=0.0)


class RigTrace(NamedTuple):
    """Each array is shaped (seconds, cells)."""

    cell_v: Floats
    soc: Floats
    is_balanced: Floats
    """1 for the cell that the balancer works on, and otherwise 0."""


def run_rig(
    balancer: Balancer, seed: int, start: np.datetime64, cycles: int = 1, material_share: float = 1.0
) -> tuple[Telemetry, Floats]:
    """Cycle the rig: rest, drive from 95% to about 15%, rest, and charge back.

    Args:
        balancer: Its nominal currents.
        seed: Decides the cell type, the load and the noise.
        start: The time of the first row.
        cycles: How many cycles to run.
        material_share: The active material lost for each part of lithium lost. Below 1, an older cell has
            another
            OCV curve.

    Returns:
        The telemetry at 1 Hz, and each cell's true SoC shaped (rows, cells).
    """
    rng = np.random.default_rng(seed)
    fade = 1 - CAPACITIES_AH / RATED_AH
    electrodes = Electrodes(
        Chemistry.NMC,
        anode_capacity=rng.uniform(0.72, 0.85),
        lithium_inventory=rng.uniform(0.85, 0.89),
        empty_v=3.0,
        full_v=4.19,
    )
    lost_material = material_share * fade
    ocv_v = np.array(
        [electrodes.curve(*losses).ocv_v for losses in zip(fade, lost_material, lost_material, strict=True)]
    )
    aged_ohm = _NEW_OHM * (1 + _RESISTANCE_GROWTH_PER_FADE * fade)
    resistance_ohm = aged_ohm * rng.lognormal(0, _RESISTANCE_LOG_STD, len(fade))

    current_a = np.concatenate([_draw_cycle_current_a(rng) for _ in range(cycles)])
    on_a = DUTY * rng.normal(1, _CONVERTER_GAIN_STD) * balancer.on_a
    others_a = DUTY * rng.normal(1, _CONVERTER_GAIN_STD) * balancer.others_a
    noise_v = rng.normal(0, _VOLTAGE_NOISE_STD_V, (len(current_a), len(fade)))
    trace = step_cells(ocv_v, resistance_ohm, current_a, on_a, others_a, noise_v)

    is_other_cell = trace.is_balanced.sum(axis=1, keepdims=True) - trace.is_balanced
    balance_current_a = trace.is_balanced * on_a + is_other_cell * others_a
    signals = {
        "current_a": current_a.round(3),
        "voltage_v": trace.cell_v.sum(axis=1).round(3),
        "bms_soc": trace.soc.mean(axis=1).round(2),
        "cell_voltage_v": trace.cell_v.round(4).astype(np.float32),
        "balancing": trace.is_balanced.astype(np.float32),
        "balance_current_a": balance_current_a.round(3).astype(np.float32),
    }
    times = start.astype(TIME_DTYPE) + np.arange(len(current_a)) * np.timedelta64(1, "s")
    return Telemetry(times, signals), trace.soc


def _draw_cycle_current_a(rng: np.random.Generator) -> Floats:
    """Return one cycle's current, with a value for each second."""
    white_noise = rng.standard_normal(_MAX_DRIVE_S)
    smooth_noise = signal.lfilter([_DRIVE_NOISE_FACTOR], [1, _DRIVE_NOISE_FACTOR - 1], white_noise)
    drive_a = _DRIVE_MEAN_A + _DRIVE_NOISE_A * smooth_noise
    is_past_depth = np.cumsum(drive_a) < -_DRIVE_DEPTH * HOUR_S * CAPACITIES_AH.mean()
    drive_a = drive_a[: int(np.argmax(is_past_depth))]
    charge_a = np.full(round(-drive_a.sum() / _CHARGE_A), _CHARGE_A)
    rest_a = np.zeros(_REST_S)
    return np.concatenate([rest_a, drive_a, rest_a, charge_a])


@kernel
def step_cells(
    ocv_v: Floats, resistance_ohm: Floats, current_a: Floats, on_a: float, others_a: float, noise_v: Floats
) -> RigTrace:
    """Run the cells and their balancer, one second a row (docs/methods/simulator.md, eq. 4 to 5)."""
    cell_count = len(resistance_ohm)
    trace = RigTrace(np.zeros(noise_v.shape), np.zeros(noise_v.shape), np.zeros(noise_v.shape))
    soc = np.full(cell_count, _INITIAL_SOC)
    rc_v = np.zeros(cell_count)
    balanced_cell = _NO_CELL
    for row in range(len(current_a)):
        for cell in range(cell_count):
            cell_current_a = current_a[row]
            if cell == balanced_cell:
                cell_current_a += on_a
                trace.is_balanced[row, cell] = 1.0
            elif balanced_cell != _NO_CELL:
                cell_current_a += others_a
            soc[cell] += cell_current_a / HOUR_S / CAPACITIES_AH[cell]
            settled_rc_v = _RC_OVER_SERIES_RESISTANCE * resistance_ohm[cell] * cell_current_a
            rc_v[cell] += (settled_rc_v - rc_v[cell]) / _RC_TAU_S

            # The balancer pauses while the cells are read, so its current adds no ohmic drop.
            ohmic_v = resistance_ohm[cell] * current_a[row]
            sensed_v = (
                np.interp(soc[cell], TABLE_SOC, ocv_v[cell]) + rc_v[cell] + ohmic_v + noise_v[row, cell]
            )
            trace.cell_v[row, cell] = np.rint(sensed_v / _VOLTAGE_STEP_V) * _VOLTAGE_STEP_V
            trace.soc[row, cell] = soc[cell]

        readings_v = trace.cell_v[row]
        balanced_cell = int(readings_v.argmax()) if np.ptp(readings_v) >= _THRESHOLD_V else _NO_CELL
    return trace
