"""Tang et al.'s six-cell rig, with its voltage-based balancer (their algorithm 2), active or passive."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.signals import Telemetry
from packsight_models.simulator.electrodes import TABLE_SOC, Electrodes

RATED_AH = 7.5
CAPACITIES_AH = np.array([6.524, 6.855, 6.873, 7.450, 7.382, 7.215])
DUTY = 0.95
_THRESHOLD_V, _STEP_V = 0.0025, 0.0003
_NEW_OHM, _RC_S, _RC_SHARE = 0.007, 40.0, 0.5


@dataclass(frozen=True)
class Balancer:
    """The current of the highest cell while it is balanced, and that of each of the others."""

    on_a: float
    others_a: float


ACTIVE, PASSIVE, NONE = Balancer(-2.376, 0.324), Balancer(-0.1, 0.0), Balancer(0.0, 0.0)


def run_rig(
    balancer: Balancer, seed: int, start: np.datetime64, cycles: int = 1, material_share: float = 1.0
) -> tuple[Telemetry, Floats]:
    """Rests, drives from 95% to about 15% and charges, at 1 Hz; and each cell's true SoC.

    An older cell has more resistance, and the converter strays 3% from its nominal currents. With a
    `material_share` below 1 an older cell has lost more lithium than electrode, and has another curve.
    """
    draw, lost = np.random.default_rng(seed), 1 - CAPACITIES_AH / RATED_AH
    cell = Electrodes(Chemistry.NMC, draw.uniform(0.72, 0.85), draw.uniform(0.85, 0.89), 3.0, 4.19)
    curves = np.array([cell.curve(own, material_share * own)[0] for own in lost])
    ohm = _NEW_OHM * (1 + 1.5 * lost) * draw.lognormal(0, 0.02, len(lost))
    parts = []
    for _ in range(cycles):
        drive_a = -3.0 + 14 * signal.lfilter([0.03], [1, -0.97], draw.standard_normal(12_000))
        drive_a = drive_a[: int(np.argmax(np.cumsum(drive_a) < -0.78 * 3600 * CAPACITIES_AH.mean()))]
        parts += [np.zeros(900), drive_a, np.zeros(900), np.full(round(-drive_a.sum() / 3), 3.0)]
    current_a = np.concatenate(parts)
    cell_v, soc, flags = np.zeros((3, len(current_a), len(lost)))
    on_a, others_a = DUTY * draw.normal(1, 0.03, 2) * (balancer.on_a, balancer.others_a)
    _run(curves, ohm, current_a, on_a, others_a, draw.normal(0, 0.0003, cell_v.shape), cell_v, soc, flags)
    signals = {
        "current_a": current_a.round(3),
        "voltage_v": cell_v.sum(axis=1).round(3),
        "bms_soc": soc.mean(axis=1).round(2),
        "cell_voltage_v": cell_v.round(4).astype(np.float32),
        "balancing": flags.astype(np.float32),
        "balance_current_a": (flags * on_a + (flags.sum(axis=1, keepdims=True) - flags) * others_a)
        .round(3)
        .astype(np.float32),
    }
    return Telemetry(
        start.astype("datetime64[us]") + np.arange(len(soc)) * np.timedelta64(1, "s"), signals
    ), soc


@kernel
def _run(
    curves: Floats,
    ohm: Floats,
    current_a: Floats,
    on_a: float,
    others_a: float,
    noise_v: Floats,
    cell_v: Floats,
    socs: Floats,
    flags: Floats,
) -> None:
    soc, rc_v, highest = np.full(len(ohm), 0.95), np.zeros(len(ohm)), -1
    for row in range(len(current_a)):
        for c in range(len(ohm)):
            own_a = current_a[row] + (0.0 if highest < 0 else on_a if c == highest else others_a)
            soc[c] += own_a / 3600 / CAPACITIES_AH[c]
            rc_v[c] += (_RC_SHARE * ohm[c] * own_a - rc_v[c]) / _RC_S
            # The balancer pauses while the cells are read.
            volts = (
                np.interp(soc[c], TABLE_SOC, curves[c]) + rc_v[c] + ohm[c] * current_a[row] + noise_v[row, c]
            )
            cell_v[row, c], socs[row, c], flags[row, c] = (
                np.rint(volts / _STEP_V) * _STEP_V,
                soc[c],
                c == highest,
            )
        highest = int(cell_v[row].argmax()) if np.ptp(cell_v[row]) >= _THRESHOLD_V else -1
