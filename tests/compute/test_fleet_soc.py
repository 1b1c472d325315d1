"""A fleet's SoC is right within its interval on real cells, even where the BMS is wrong or absent."""

import pytest

from benchmarks.drive_data import CELLS
from benchmarks.drive_fleets import drive_fleet
from benchmarks.fleet_soc import score_soc, summarise
from benchmarks.replay.cells import DEVELOPMENT_FAMILIES
from benchmarks.replay.fleets import Scenario, replay_fleet

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("data_dir")]


@pytest.mark.parametrize("bms", ["nameplate", "none"])
def test_whole_cycles_give_the_soc_within_two_points_without_a_right_bms(bms):
    family = DEVELOPMENT_FAMILIES["NASA, 43 °C"]
    vehicles = replay_fleet(family, Scenario("whole cycles", bms))[:3]
    score = summarise(score_soc(vehicles, family.chemistry))
    assert score["unknown"] == 0
    assert score["rmse"] < 2
    assert score["covered"] >= 80
    assert score["half_width"] < 4


def test_drive_cycles_give_a_better_soc_than_a_bms_that_counts_on_the_nameplate():
    cell = CELLS["A123"]
    score = summarise(score_soc(drive_fleet(cell, "nameplate", test=False), cell.chemistry.value))
    assert score["rmse"] < score["bms_rmse"] / 3
    assert score["covered"] >= 80
