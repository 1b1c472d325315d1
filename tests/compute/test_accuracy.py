"""Capacity and its interval against the simulator's truth, through the whole analysis."""

import pytest

from benchmarks.fleet_accuracy import score_fleets, summarise

pytestmark = pytest.mark.slow


def test_capacity_and_its_interval_hold_on_simulated_vehicles():
    """A guard on a few fleets. The benchmark has enough vehicles to bound the coverage from above too."""
    scores = score_fleets(range(2000, 2003), vehicles=20, days=60)
    rmse_percent = dict(summarise(scores).select("chemistry", "rmse").rows())
    assert scores["error"].count() == 60
    assert rmse_percent["nmc"] <= 1.5
    assert rmse_percent["lfp"] <= 3
    assert scores["covered"].mean() >= 0.85
