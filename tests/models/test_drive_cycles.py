"""The default estimator and the smoother on the laboratory test files."""

import polars as pl
import pytest

from benchmarks.soc import score_methods


@pytest.fixture(scope="module")
def scores(data_dir):
    return score_methods(["default", "smoother", "sigma-delta"])


def mean(scores, figure="rmse", method="default", variant="1 s", **which):
    return scores.filter(method=method, variant=variant, **which)[figure].mean()


@pytest.mark.parametrize(
    ("cell", "from_start", "from_a_third"),
    [("Panasonic 25", 0.6, 1.0), ("Panasonic", 1.0, 3.0), ("20R", 0.9, 1.3)],
)
def test_the_default_meets_its_targets_and_the_smoother_is_no_worse(scores, cell, from_start, from_a_third):
    for third, target in ((False, from_start), (True, from_a_third)):
        assert (
            mean(scores, method="smoother", cell=cell, third=third)
            <= mean(scores, cell=cell, third=third)
            <= target
        )


def test_on_lfp_it_is_right_from_the_start_and_honest_from_the_plateau(scores):
    assert mean(scores, cell="A123", third=False) <= 1.2
    assert mean(scores, "covered", cell="A123", third=True) >= 90


def test_its_band_covers_80_to_98_percent(scores):
    assert 80 <= mean(scores.filter(pl.col("cell") != "Panasonic 25"), "covered") <= 98


@pytest.mark.parametrize("cell", ["Panasonic 25", "20R"])
def test_the_improved_sigma_delta_bears_noise(scores, cell):
    assert mean(scores, method="sigma-delta", variant="noisy", cell=cell) <= 1.5
