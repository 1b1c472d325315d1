import numpy as np

from benchmarks.cell_filter import OCV_V, drive, with_filterpy, with_packsight
from packsight_models.soc.cell_ekf import filter_cells, initial_state


def test_every_cell_agrees_with_filterpy_through_missing_voltages():
    steps, voltage_v, _ = drive(600, 19)
    voltage_v[np.random.default_rng(1).random(voltage_v.shape) < 0.2] = np.nan
    soc, variance = with_packsight(steps, voltage_v)
    for cell in (0, 9, 18):
        their_soc, their_variance = with_filterpy(steps, voltage_v[:, cell])
        np.testing.assert_allclose(soc[:, cell], their_soc, atol=2e-5)
        np.testing.assert_allclose(variance[:, cell], their_variance, rtol=2e-3)


def test_it_finds_each_cells_soc_from_a_wrong_start():
    steps, voltage_v, truth = drive(1500, 8)
    assert np.abs(with_packsight(steps, voltage_v)[0] - truth)[500:].max() < 0.005


def test_resuming_equals_not_stopping():
    steps, voltage_v, _ = drive(300, 5)
    once, twice = (initial_state(np.full(5, 0.4), 0.1, 0.005) for _ in range(2))
    whole = filter_cells(OCV_V, steps, voltage_v, once)[0]
    halves = [
        filter_cells(OCV_V, steps[half], voltage_v[half], twice)[0] for half in (slice(100), slice(100, None))
    ]
    np.testing.assert_array_equal(whole, np.concatenate(halves))
