"""Capacity and its interval against the simulator's truth, through the whole analysis."""

import pytest

from benchmarks.fleet_accuracy import score_fleets, summarise

pytestmark = pytest.mark.slow


def test_capacity_and_its_interval_meet_their_targets_on_200_simulated_vehicles():
    """The intervals must be neither too narrow nor too wide.

    The coverage of true 90% intervals over 200 vehicles has a binomial standard deviation of 2.1 points,
    so the lower bound lies 2.4 of those below 90%. The upper one lies further off, because the intervals
    also allow for kinds of ageing and faults of a method that these vehicles do not have.
    """
    scores = score_fleets(range(2000, 2010), vehicles=20, days=60)
    rmse_percent = dict(summarise(scores).select("chemistry", "rmse").rows())
    assert scores["error"].count() == 200
    assert rmse_percent["nmc"] <= 1.5
    assert rmse_percent["lfp"] <= 3
    assert 0.85 <= scores["covered"].mean() <= 0.98
