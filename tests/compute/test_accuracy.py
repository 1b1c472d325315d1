from benchmarks.fleet_accuracy import score_fleets, summarise


def test_capacity_and_its_interval_meet_their_targets_on_200_simulated_vehicles():
    scores = score_fleets(range(2000, 2010), vehicles=20, days=60)
    rmse = dict(summarise(scores).select("chemistry", "rmse").rows())
    assert scores["error"].count() == 200
    assert rmse["nmc"] <= 1.5
    assert rmse["lfp"] <= 3
    assert 0.85 <= scores["covered"].mean() <= 0.97
