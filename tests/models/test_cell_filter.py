"""The filter that follows every cell of a pack."""

import numpy as np

from benchmarks.cell_filter import OCV_V, drive, with_filterpy, with_packsight
from packsight_models.soc.cell_ekf import filter_cells, initial_state


def test_every_cell_agrees_with_filterpy_through_missing_voltages():
    steps, voltage_v, _ = drive(rows=600, cells=19)
    is_missing = np.random.default_rng(1).random(voltage_v.shape) < 0.2
    voltage_v[is_missing] = np.nan
    soc, variance = with_packsight(steps, voltage_v)
    for cell in (0, 9, 18):
        expected_soc, expected_variance = with_filterpy(steps, voltage_v[:, cell])
        np.testing.assert_allclose(soc[:, cell], expected_soc, atol=2e-5)
        np.testing.assert_allclose(variance[:, cell], expected_variance, rtol=2e-3)


def test_the_filter_finds_each_cells_soc_from_a_wrong_start():
    steps, voltage_v, true_soc = drive(rows=1500, cells=8)
    soc, _ = with_packsight(steps, voltage_v)
    assert np.abs(soc - true_soc)[500:].max() < 0.005


def test_without_voltages_each_cell_counts_the_shared_charge_and_its_balancers():
    steps, voltage_v, _ = drive(rows=100, cells=3)
    balancing_step = np.tile([0.0, 1e-3, -1e-3], (100, 1))
    state = initial_state(np.full(3, 0.4), 0.1, 0.005)
    soc, _ = filter_cells(OCV_V, steps, np.full_like(voltage_v, np.nan), state, balancing_step)
    shared_step = steps[:, :1]
    np.testing.assert_allclose(soc, 0.4 + np.cumsum(shared_step + balancing_step, axis=0), atol=1e-5)


def test_resuming_equals_not_stopping():
    steps, voltage_v, _ = drive(rows=300, cells=5)
    state = initial_state(np.full(5, 0.4), 0.1, 0.005)
    whole, _ = filter_cells(OCV_V, steps, voltage_v, state.copy())
    first_part, _ = filter_cells(OCV_V, steps[:100], voltage_v[:100], state)
    second_part, _ = filter_cells(OCV_V, steps[100:], voltage_v[100:], state)
    np.testing.assert_array_equal(whole, np.concatenate([first_part, second_part]))
