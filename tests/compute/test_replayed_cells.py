"""Capacity against that measured on real cells, replayed as a fleet. These are the development cells."""

import numpy as np
import pytest

from benchmarks.replay.cells import DEVELOPMENT_FAMILIES
from benchmarks.replay.fleets import Scenario, replay_fleet
from benchmarks.replay.scoring import load_fleet, score_replay, summarise

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("data_dir")]

CALCE = DEVELOPMENT_FAMILIES["CALCE, one cell"]


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario("whole cycles", "nameplate"),
        Scenario("whole cycles", "none"),
        Scenario("windows", "right"),
    ],
    ids=lambda scenario: f"{scenario.log}, {scenario.bms}",
)
def test_every_vehicle_has_a_capacity_within_the_target(scenario):
    summary = summarise(score_replay(CALCE, scenario))
    assert summary["unknown"] == 0
    assert summary["rmse"] <= 1.5
    assert summary["covered"] >= 80


def test_drives_alone_give_a_capacity_unless_the_bms_gives_back_the_rating():
    """The healthiest pack is at 97%, where a right BMS cannot be told from one that is stuck."""
    scores = score_replay(CALCE, Scenario("drives", "right"))
    assert scores["error"][1:].null_count() == 0
    assert summarise(scores)["rmse"] <= 1.5


def test_a_bms_on_the_nameplate_gives_unknown_but_the_packs_are_still_ranked(fleet, tmp_path):
    vehicles = replay_fleet(CALCE, Scenario("windows", "nameplate"))
    load_fleet(fleet, vehicles, CALCE, tmp_path)
    fleet.analyze()
    reports = {report["id"]: report for report in fleet.report()["vehicles"]}
    for report in reports.values():
        assert report["capacity_ah"] is None
        assert "count with one capacity" in report["why_unknown"]
        assert report["bms_capacity_ah"]["value"] == pytest.approx(150, rel=0.02)

    ratios = [reports[vehicle.id]["soh_vs_peers"] for vehicle in vehicles]
    assert ratios[-1]["value"] < 1 < ratios[0]["value"]
    true_ratios = np.array([vehicle.capacity_ah for vehicle in vehicles])
    true_ratios /= np.median(true_ratios)
    covered = [ratio["low"] <= true <= ratio["high"] for ratio, true in zip(ratios, true_ratios, strict=True)]
    assert np.mean(covered) >= 0.8
