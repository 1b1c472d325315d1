"""The compiled per-cell EKF against the same filter in filterpy, on one core."""

from typing import NamedTuple

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks.timing import best_seconds
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import OCV_SOC
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.soc.cell_ekf import SharedSteps, filter_cells, initial_state

OCV_V = generic_ocv(Chemistry.NMC)
FIRST_SOC = 0.45
FIRST_SOC_STD = 0.1
UNEXPLAINED_STD_V = 0.005

_ROWS = 20_000
_CELLS = 96
_FILTERPY_ROWS = 3000
"""filterpy is timed on one cell and fewer rows, since it is so much slower."""


class PackDrive(NamedTuple):
    """A made-up drive of a pack. The voltages and the true SoC are shaped (rows, cells)."""

    steps: np.ndarray
    voltage_v: np.ndarray
    true_soc: np.ndarray


def drive(rows: int, cells: int) -> PackDrive:
    """Swing the SoC of some slightly unbalanced cells up and down."""
    rng = np.random.default_rng(0)
    mean_soc = 0.55 + 0.3 * np.sin(np.arange(rows) / 200)
    true_soc = mean_soc[:, None] + rng.normal(0, 0.02, cells)
    overpotential_v = rng.normal(0, 0.03, rows)
    noise_v = rng.normal(0, 0.002, true_soc.shape)
    voltage_v = np.interp(true_soc, OCV_SOC, OCV_V) + overpotential_v[:, None] + noise_v
    steps = SharedSteps(
        soc_step=np.diff(mean_soc, prepend=0.55),
        soc_variance=np.full(rows, 1e-7),
        unexplained_decay=np.full(rows, 0.98),
        unexplained_variance_v2=np.full(rows, 1e-6),
        overpotential_v=overpotential_v,
        voltage_variance_v2=np.full(rows, 2e-5),
    )
    return PackDrive(steps.matrix(), voltage_v.astype(np.float32), true_soc)


def with_packsight(steps: np.ndarray, voltage_v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every cell's SoC and its variance, by our kernel."""
    state = initial_state(np.full(voltage_v.shape[1], FIRST_SOC), FIRST_SOC_STD, UNEXPLAINED_STD_V)
    return filter_cells(OCV_V, steps, voltage_v, state)


def with_filterpy(steps: np.ndarray, voltage_v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one cell's SoC and its variance, by filterpy (docs/methods/cell-soc.md, eq. 1 to 4)."""
    ekf = ExtendedKalmanFilter(dim_x=2, dim_z=1, dim_u=1)
    ekf.x = np.array([[FIRST_SOC], [0.0]])
    ekf.P = np.diag([FIRST_SOC_STD**2, UNEXPLAINED_STD_V**2])
    ekf.B = np.array([[1.0], [0.0]])
    slopes_v = np.diff(OCV_V) / np.diff(OCV_SOC)

    def jacobian(state):
        interval = min(int(len(slopes_v) * state[0, 0]), len(slopes_v) - 1)
        return np.array([[slopes_v[interval], 1.0]])

    def voltage(state):
        return np.array([[np.interp(state[0, 0], OCV_SOC, OCV_V) + state[1, 0]]])

    soc = np.empty(len(steps))
    variance = np.empty(len(steps))
    for row, step in enumerate(steps.tolist()):
        soc_step, soc_noise, decay, unexplained_noise, overpotential_v, voltage_noise = step
        ekf.F[1, 1] = decay
        ekf.Q[0, 0] = soc_noise
        ekf.Q[1, 1] = unexplained_noise
        ekf.R[0, 0] = voltage_noise
        ekf.predict(u=np.array([[soc_step]]))
        if not np.isnan(voltage_v[row]):
            ekf.update(np.array([[voltage_v[row] - overpotential_v]]), jacobian, voltage)
        soc[row] = ekf.x[0, 0]
        variance[row] = ekf.P[0, 0]
    return soc, variance


def run() -> None:
    steps, voltage_v, _ = drive(_ROWS, _CELLS)
    our_soc, _ = with_packsight(steps, voltage_v)
    their_soc, _ = with_filterpy(steps[:_FILTERPY_ROWS], voltage_v[:, 0])
    np.testing.assert_allclose(our_soc[:_FILTERPY_ROWS, 0], their_soc, atol=1e-4)

    ours = voltage_v.size / best_seconds(lambda: with_packsight(steps, voltage_v))
    theirs = _FILTERPY_ROWS / best_seconds(lambda: with_filterpy(steps[:_FILTERPY_ROWS], voltage_v[:, 0]))
    print(f"Cell-steps a second: Packsight {ours:,.0f}, filterpy {theirs:,.0f}; ratio {ours / theirs:,.0f}.")
