"""The kernels that place a charge on the OCV curve, against docs/methods/field-calibration.md."""

import numpy as np
import pytest

from packsight_models.calibration.field.calibration import FADES
from packsight_models.calibration.field.soc_search import _search_grids, _voltage_costs

SOC = np.linspace(0, 1, 101)
OCV_TABLES_V = np.array([3.3 + 0.5 * SOC + (0.35 + 0.1 * fade) * SOC**3 for fade in FADES], np.float32)
UNFADED_TABLE = 40
POINT_WEIGHT = 0.3


def charge_points(start_soc, soc_span):
    """Return a noisy charge of 40 points, as the table that the kernels take."""
    rng = np.random.default_rng(0)
    progress = np.linspace(0, 1, 40)
    surface_offset = np.full(40, 0.004)
    drop_v = 0.04 - 0.02 * progress
    ocv_v = np.interp(start_soc + soc_span * progress + surface_offset, SOC, OCV_TABLES_V[UNFADED_TABLE])
    measured_ocv_v = ocv_v + 0.1 * drop_v + rng.normal(0, 0.003, 40)
    voltage_variance = 0.003**2 + (0.1 * drop_v) ** 2
    soc_variance = np.full(40, 0.005**2)
    rows = [progress, surface_offset, measured_ocv_v, drop_v, voltage_variance, soc_variance]
    return np.array(rows, np.float32)


def reference_costs(starts, spans, table_numbers, grid_variance, points):
    """Apply eq. 3 and 4 at each node. The curve continues straight beyond its ends."""
    progress, surface_offset, measured_ocv_v, drop_v, voltage_variance, soc_variance = points.astype(float)
    soc = starts[:, None] + spans[:, None] * progress + surface_offset
    below = np.clip(np.floor(100 * soc), 0, 99).astype(int)
    tables_v = OCV_TABLES_V.astype(float)
    slope_v = 100 * np.diff(tables_v)[table_numbers[:, None], below]
    residual_v = measured_ocv_v - tables_v[table_numbers[:, None], below] - slope_v * (soc - SOC[below])
    variance = voltage_variance + slope_v**2 * (soc_variance + grid_variance)

    # Minimising over the offset and the resistance error is the same as giving their variance to the noise.
    shared_covariance = 0.002**2 + 0.3**2 * np.outer(drop_v, drop_v)
    covariance = variance[:, :, None] * np.eye(len(progress)) / POINT_WEIGHT + shared_covariance
    chi_square = (residual_v * np.linalg.solve(covariance, residual_v[..., None])[..., 0]).sum(axis=1)
    log_variance_ratio = np.log(variance / voltage_variance).sum(axis=1)
    return (POINT_WEIGHT * len(progress) + 4) * np.log(4 + chi_square) + POINT_WEIGHT * log_variance_ratio


def test_the_cost_of_each_node_is_that_of_equations_3_and_4():
    rng = np.random.default_rng(1)
    points = charge_points(0.3, 0.5)
    starts = rng.uniform(-0.05, 0.55, 50)
    spans = rng.uniform(0.3, 0.7, 50)
    table_numbers = rng.integers(0, len(FADES), 50).astype(np.uint32)
    costs = np.empty(50)
    _voltage_costs(starts, spans, table_numbers, 1e-5, points, OCV_TABLES_V, costs)
    # The kernel works in single precision.
    np.testing.assert_allclose(costs, reference_costs(starts, spans, table_numbers, 1e-5, points), atol=0.01)


@pytest.mark.parametrize(("start_soc", "end_std"), [(0.3, np.inf), (0.48, 0.01)], ids=["partial", "to full"])
def test_three_coarse_grids_give_the_posterior_of_equations_5_and_6(start_soc, end_std):
    true_span = 0.5
    end_soc = start_soc + true_span
    points = charge_points(start_soc, true_span)

    offsets = np.linspace(-0.06, 0.06, 49)
    starts, spans = (grid.ravel() for grid in np.meshgrid(start_soc + offsets, true_span + offsets))
    table_numbers = np.abs(np.log(spans / true_span)[:, None] - FADES).argmin(axis=1)
    costs = reference_costs(starts, spans, table_numbers, 0.0, points)
    costs += 5 * np.log(1 + (starts + spans - end_soc) ** 2 / (4 * end_std**2))
    costs += np.maximum(starts + spans - 1, 0) ** 2 / 0.01**2
    posterior = np.exp(-(costs - costs.min()) / 2)
    expected_mean = np.average([starts, spans], axis=1, weights=posterior)
    expected_std = np.sqrt(np.diag(np.cov([starts, spans], aweights=posterior, bias=True)))

    bounds = np.array([start_soc - 0.2, start_soc + 0.3, true_span / 1.5, true_span / 0.5])
    start, start_std, span, span_std = _search_grids(
        points, OCV_TABLES_V, true_span, bounds, np.array([end_soc, end_std])
    )
    # The last grid's nodes are still about half a standard deviation apart, which blurs the curve a little.
    assert (np.abs([start, span] - expected_mean) < 0.2 * expected_std).all()
    np.testing.assert_allclose([start_std, span_std], expected_std, rtol=0.15)
