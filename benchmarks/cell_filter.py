"""The compiled per-cell EKF against the same filter in filterpy, on one core."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks.timing import best_seconds
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import OCV_SOC
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.soc.cell_ekf import SharedSteps, filter_cells, initial_state

OCV_V = generic_ocv(Chemistry.NMC)
FIRST_SOC, FIRST_STD, UNEXPLAINED_STD_V = 0.45, 0.1, 0.005


def drive(rows: int, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shared steps, each cell's voltage and each cell's true SoC."""
    draw = np.random.default_rng(0)
    middle = 0.55 + 0.3 * np.sin(np.arange(rows) / 200)
    soc = middle[:, None] + draw.normal(0, 0.02, cells)
    overpotential_v, same = draw.normal(0, 0.03, rows), np.ones(rows)
    steps = SharedSteps(
        np.diff(middle, prepend=0.55), 1e-7 * same, 0.98 * same, 1e-6 * same, overpotential_v, 2e-5 * same
    )
    voltage_v = np.interp(soc, OCV_SOC, OCV_V) + overpotential_v[:, None] + draw.normal(0, 0.002, soc.shape)
    return steps.matrix(), voltage_v.astype(np.float32), soc


def with_packsight(steps: np.ndarray, voltage_v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    state = initial_state(np.full(voltage_v.shape[1], FIRST_SOC), FIRST_STD, UNEXPLAINED_STD_V)
    return filter_cells(OCV_V, steps, voltage_v, state)


def with_filterpy(steps: np.ndarray, voltage_v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One cell's SoC and its variance."""
    ekf = ExtendedKalmanFilter(dim_x=2, dim_z=1, dim_u=1)
    ekf.x, ekf.P = np.array([[FIRST_SOC], [0.0]]), np.diag([FIRST_STD**2, UNEXPLAINED_STD_V**2])
    ekf.B = np.array([[1.0], [0.0]])
    slopes = np.diff(OCV_V) / np.diff(OCV_SOC)

    def jacobian(x):
        return np.array([[slopes[min(int(100 * x[0, 0]), 99)], 1.0]])

    def voltage(x):
        return np.array([[np.interp(x[0, 0], OCV_SOC, OCV_V) + x[1, 0]]])

    soc, variance = np.empty((2, len(steps)))
    for row, (soc_step, soc_variance, keep, extra_variance, overpotential, noise) in enumerate(
        steps.tolist()
    ):
        ekf.F[1, 1], ekf.Q[0, 0], ekf.Q[1, 1], ekf.R[0, 0] = keep, soc_variance, extra_variance, noise
        ekf.predict(u=np.array([[soc_step]]))
        if not np.isnan(voltage_v[row]):
            ekf.update(np.array([[voltage_v[row] - overpotential]]), jacobian, voltage)
        soc[row], variance[row] = ekf.x[0, 0], ekf.P[0, 0]
    return soc, variance


def run() -> None:
    steps, voltage_v, _ = drive(20_000, 96)
    np.testing.assert_allclose(
        with_packsight(steps, voltage_v)[0][:3000, 0],
        with_filterpy(steps[:3000], voltage_v[:, 0])[0],
        atol=1e-4,
    )
    ours = voltage_v.size / best_seconds(lambda: with_packsight(steps, voltage_v))
    theirs = 3000 / best_seconds(lambda: with_filterpy(steps[:3000], voltage_v[:, 0]))
    print(f"Cell-steps a second: Packsight {ours:,.0f}, filterpy {theirs:,.0f}; ratio {ours / theirs:,.0f}.")
