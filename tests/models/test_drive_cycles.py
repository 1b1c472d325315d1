"""The default estimator and the smoother on the laboratory test files. Errors are in points of SoC."""

import polars as pl
import pytest

from benchmarks.soc import score_methods

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def scores(data_dir):
    return score_methods(["default", "smoother", "sigma-delta"])


def mean_score(scores, figure="rmse", method="default", variant="1 s", **conditions):
    return scores.filter(method=method, variant=variant, **conditions)[figure].mean()


@pytest.mark.parametrize(
    ("cell", "from_a_third", "max_rmse"),
    [
        ("Panasonic 25", False, 0.6),
        ("Panasonic 25", True, 1.0),
        ("Panasonic", False, 1.0),
        ("Panasonic", True, 3.0),
        ("20R", False, 0.9),
        ("20R", True, 1.3),
    ],
)
def test_the_default_meets_its_target_and_the_smoother_is_no_worse(scores, cell, from_a_third, max_rmse):
    default_rmse = mean_score(scores, cell=cell, third=from_a_third)
    smoother_rmse = mean_score(scores, method="smoother", cell=cell, third=from_a_third)
    assert default_rmse <= max_rmse
    assert smoother_rmse <= default_rmse


def test_on_lfp_the_default_is_accurate_from_full_and_its_band_holds_from_the_plateau(scores):
    assert mean_score(scores, cell="A123", third=False) <= 1.2
    assert mean_score(scores, "covered", cell="A123", third=True) >= 90


def test_the_defaults_90_percent_band_covers_80_to_98_percent(scores):
    each_file_once = scores.filter(pl.col("cell") != "Panasonic 25")
    assert 80 <= mean_score(each_file_once, "covered") <= 98


@pytest.mark.parametrize("cell", ["Panasonic 25", "20R"])
def test_the_improved_sigma_delta_tolerates_noise(scores, cell):
    assert mean_score(scores, method="sigma-delta", variant="noisy", cell=cell) <= 1.5
