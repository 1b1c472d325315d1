from benchmarks.fleet_accuracy import score_fleets, summarise


def test_capacity_and_its_interval_hold_on_simulated_vehicles():
    """A guard on a few fleets. The benchmark has enough vehicles to bound the coverage from above too."""
    scores = score_fleets(range(2000, 2003), vehicles=20, days=60)
    rmse = dict(summarise(scores).select("chemistry", "rmse").rows())
    assert scores["error"].count() == 60
    assert rmse["nmc"] <= 1.5
    assert rmse["lfp"] <= 3
    assert scores["covered"].mean() >= 0.85
