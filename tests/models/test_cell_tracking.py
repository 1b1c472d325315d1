"""The daily fits and the per-cell tracker, against the equations of docs/methods/cells.md."""

import numpy as np
import pytest

from packsight_models.pack.daily_fits import LoadVoltages, _linearise_deviations, fit_cell_days
from packsight_models.pack.deviation import min_soc_difference
from packsight_models.pack.tracking import CAPACITY_DEFICIT, OFFSET, RESISTANCE, CellTracker, _invert_in_place
from packsight_models.protocol.timestamps import DAY_S

SOC = np.linspace(0, 1, 101)
OCV_V = 3.3 + 0.5 * SOC + 0.35 * SOC**3
CELLS = 12


def test_the_inverses_and_log_determinants_of_equations_4_and_5_match_numpy():
    factors = np.random.default_rng(0).normal(size=(3, 7, 5, 5))
    matrices = factors @ factors.swapaxes(-1, -2) + np.eye(5)
    cells_last = np.moveaxis(matrices, 1, -1).copy()
    log_determinant = np.empty((3, 7))
    _invert_in_place(cells_last, log_determinant)
    np.testing.assert_allclose(np.moveaxis(cells_last, -1, 1), np.linalg.inv(matrices), atol=1e-12)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrices).logabsdet)


def test_a_flat_curve_is_read_as_if_it_had_the_least_slope():
    ocv_v = np.interp(SOC, [0, 0.5, 1], [3.0, 3.5, 3.55])
    soc = min_soc_difference(np.array([3.1, 3.2, 3.51, 3.53]), ocv_v, min_slope_v=0.4)
    assert soc[1] - soc[0] == pytest.approx(0.1 / 1.0)
    assert soc[3] - soc[2] == pytest.approx(0.02 / 0.4)


def test_deviations_are_linearised_as_equation_3_says():
    rng = np.random.default_rng(0)
    row_counts = np.array([20, 15])
    typical_v = rng.uniform(3.5, 4.0, (2, 20))
    typical_ocv_v = typical_v - 0.02
    slope_v = rng.uniform(0.1, 1.5, (2, 20))
    cell_v = (typical_v[..., None] + rng.normal(0, 0.4, (2, 20, CELLS))).astype(np.float32)
    cell_v[0, :3, 0] = np.nan

    def soc_at(voltage_v):
        return np.tanh(voltage_v - 3.7)

    is_row = (np.arange(20) < row_counts[:, None])[..., None]
    deviation_v = np.where(is_row, cell_v - typical_v[..., None], np.nan)
    plausible = np.abs(deviation_v) <= 0.7
    soc_difference = soc_at(typical_ocv_v[..., None] + deviation_v) - soc_at(typical_ocv_v[..., None])
    on_straight_curve_v = slope_v[..., None] * soc_difference.clip(-0.3, 0.3)
    expected_v = np.where(slope_v[..., None] > 0.4, on_straight_curve_v, deviation_v)

    linearised_v = np.full_like(cell_v, np.nan)
    read_counts = np.zeros((2, CELLS), np.int32)
    plausible_counts = np.zeros((2, CELLS), np.int32)
    table_start_v = 2.5
    soc_table = soc_at(np.arange(table_start_v, 5.0, 0.0002))
    _linearise_deviations(
        row_counts,
        typical_v,
        typical_ocv_v - table_start_v,
        slope_v,
        soc_table,
        cell_v,
        linearised_v,
        read_counts,
        plausible_counts,
    )
    np.testing.assert_allclose(linearised_v, np.where(plausible, expected_v, np.nan), atol=1e-6)
    np.testing.assert_allclose(cell_v, np.where(plausible, deviation_v, np.nan), atol=1e-6)
    np.testing.assert_array_equal(read_counts, np.isfinite(deviation_v).sum(axis=1))
    np.testing.assert_array_equal(plausible_counts, plausible.sum(axis=1))


@pytest.fixture(scope="module")
def daily_fits():
    """Fit 30 days of a pack whose first cell is 2 points low, second 5% small, and third 30% resistive."""
    rng = np.random.default_rng(0)
    time_s = (DAY_S * np.arange(30)[:, None] + 300.0 * np.arange(40)).ravel()
    soc = rng.uniform(0.2, 0.9, (len(time_s), 1))
    drop_v = rng.normal(0, 0.03, len(time_s))
    first, second, third = np.eye(CELLS)[:3]
    cell_soc = soc - 0.02 * first + 0.05 * second * (soc - 0.5)
    cell_v = np.interp(cell_soc, SOC, OCV_V) + drop_v[:, None] * (1 + 0.3 * third)
    none_v = np.zeros(len(time_s))
    load = LoadVoltages(time_s, drop_v, hysteresis_v=none_v, timing_error_v=none_v, pack_v=cell_v.sum(axis=1))
    return fit_cell_days((cell_v + rng.normal(0, 0.0005, cell_v.shape)).astype(np.float32), load, OCV_V)


def test_the_tracker_tells_an_offset_from_a_small_capacity_and_a_high_resistance(daily_fits):
    last_day = CellTracker(CELLS).add(daily_fits).mean[-1]
    states = last_day[:3, [OFFSET, CAPACITY_DEFICIT, RESISTANCE]]
    true_sizes = np.array([-0.02, 0.05, 0.3])
    # The tracker allows its linear model an error of 12%.
    np.testing.assert_allclose(states / true_sizes, np.eye(3), atol=0.12)


def test_a_restored_snapshot_goes_on_as_if_the_tracker_had_not_stopped(daily_fits):
    first = CellTracker(CELLS)
    first.add(daily_fits[:10])
    state = first.snapshot()
    expected = first.add(daily_fits[10:])
    second = CellTracker(CELLS)
    second.restore(state)
    resumed = second.add(daily_fits[10:])
    np.testing.assert_array_equal(resumed.mean, expected.mean)
    np.testing.assert_array_equal(resumed.covariance, expected.covariance)
