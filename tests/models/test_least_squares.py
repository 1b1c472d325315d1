"""The least-squares tools, against dense NumPy versions of docs/methods/least-squares.md."""

import numpy as np
import pytest

from packsight_models.numerics.fra import select_terms
from packsight_models.numerics.least_squares import NormalEquations, smoothness_precision


def test_the_step_and_its_uncertainty_are_those_of_the_dense_normal_equations():
    rng = np.random.default_rng(0)
    row_count = 80
    unknowns = {"offset": rng.normal(size=6), "table": rng.normal(size=(2, 2)), "scale": np.ones(1)}
    rows = np.arange(row_count)
    offset_entry = rows % 6
    # The two entries of the table are sometimes the same one, and their derivatives must then add up.
    first_entry, second_entry = rng.integers(4, size=(2, row_count))
    by_offset, by_first, by_second, by_scale, residual = rng.normal(size=(5, row_count))
    std = rng.uniform(0.5, 2, row_count)
    table_precision = smoothness_precision(np.array([0.5, 1.0, 2.0]), order=1)

    equations = NormalEquations(unknowns, local="offset")
    equations.add(
        residual,
        std,
        ("offset", offset_entry, by_offset),
        ("table", first_entry, by_first),
        ("table", second_entry, by_second),
        ("scale", 0, by_scale),
    )
    equations.add_prior("table", 0.0, table_precision)
    equations.add_prior("scale", 3.0, 4.0)
    step = equations.solve()

    jacobian = np.zeros((row_count, 11))
    jacobian[rows, offset_entry] = by_offset
    jacobian[rows, 6 + first_entry] += by_first
    jacobian[rows, 6 + second_entry] += by_second
    jacobian[:, 10] = by_scale
    prior_precision = np.zeros((11, 11))
    prior_precision[6:10, 6:10] = table_precision
    prior_precision[10, 10] = 4.0
    to_prior_mean = np.concatenate([np.zeros(6), -unknowns["table"].ravel(), [3.0 - 1.0]])
    covariance = np.linalg.inv(jacobian.T / std**2 @ jacobian + prior_precision)
    expected = covariance @ (jacobian.T / std**2 @ residual + prior_precision @ to_prior_mean)

    np.testing.assert_allclose(step["offset"], expected[:6])
    np.testing.assert_allclose(step["table"], expected[6:10].reshape(2, 2))
    np.testing.assert_allclose(step["scale"], expected[10:])
    assert equations.std({"table": np.ones(4)}) == pytest.approx(np.sqrt(covariance[6:10, 6:10].sum()))


def test_the_smoothness_prior_costs_the_squared_differences():
    table = np.array([1.0, 2.0, 5.0, 4.0])
    precision = smoothness_precision(np.array([1.0, 2.0]), order=2)
    assert table @ precision @ table == pytest.approx((2 / 1) ** 2 + (-4 / 2) ** 2)


def test_fra_finds_the_columns_that_made_the_target_and_skips_a_duplicate():
    columns = np.random.default_rng(0).normal(size=(200, 30))
    columns[:, 9] = columns[:, 4]
    target = 3 * columns[:, 4] - 2 * columns[:, 17] + columns[:, 21]
    chosen = select_terms(columns.T @ columns, columns.T @ target, 30)
    assert chosen[:3] == [4, 17, 21]
    assert 9 not in chosen


def test_fra_chooses_as_refitting_with_every_candidate_would():
    rng = np.random.default_rng(1)
    columns = rng.normal(size=(60, 12)) @ rng.normal(size=(12, 12))
    target = rng.normal(size=60)

    def squared_error(chosen):
        return np.linalg.lstsq(columns[:, chosen], target)[1].item()

    expected = [7]
    for _ in range(5):
        candidates = [column for column in range(12) if column not in expected]
        expected.append(min(candidates, key=lambda column: squared_error([*expected, column])))
    assert select_terms(columns.T @ columns, columns.T @ target, 6, forced=(7,)) == expected
