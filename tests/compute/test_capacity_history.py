"""What moves a vehicle's capacity besides its charges: a new pack, and workshop tests."""

from dataclasses import replace

import numpy as np
import pytest

from packsight import InputError
from packsight_compute.operations.simulation import simulate_into
from packsight_compute.runtime.cluster import dask_client
from packsight_models.simulator.plans import plan_fleet

pytestmark = pytest.mark.slow


def bus_capacity(fleet):
    (bus,) = (vehicle for vehicle in fleet.report()["vehicles"] if vehicle["id"] == "bus-004")
    return bus["capacity_ah"]


def test_a_swapped_pack_is_noticed_within_a_week(store, fleet):
    plan = plan_fleet(1, 5)[0]
    with dask_client() as client:
        simulate_into(store, client, [replace(plan, age_years=6.0)], np.datetime64("2024-03-01"), 50)
        truth = simulate_into(store, client, [replace(plan, age_years=0.05)], np.datetime64("2024-04-21"), 40)
    fleet.analyze()

    (car,) = fleet.report()["vehicles"]
    (step,) = car["capacity_steps"]
    assert "2024-04-20" < step["time"] < "2024-04-27"
    assert car["capacity_ah"]["value"] == pytest.approx(truth[plan.id].capacity_ah, rel=0.03)
    assert "new pack" in car["notes"][0]


def test_a_workshop_test_moves_the_figure_and_can_be_taken_back(
    analysed_fleet, analysed_folder, packsight, tmp_path
):
    before = bus_capacity(analysed_fleet)
    tested_ah = 0.97 * before["value"]
    table = tmp_path / "tests.csv"
    table.write_text(f"vehicle,time,capacity_ah,std_ah\nbus-004,2024-02-25,{tested_ah},1\n")

    # Importing the same table twice stores the test once.
    packsight("workshop", table, "--fleet", analysed_folder)
    packsight("workshop", table, "--fleet", analysed_folder)
    assert len(analysed_fleet.records("bus-004")["tests"]) == 1
    assert analysed_fleet.analyze().analysed == ["bus-004"]
    assert bus_capacity(analysed_fleet)["value"] == pytest.approx(tested_ah, rel=0.005)

    packsight("vehicle", "bus-004", "--forget-test", "2024-02-25", "--fleet", analysed_folder)
    analysed_fleet.analyze()
    assert bus_capacity(analysed_fleet) == before


@pytest.mark.parametrize(
    ("bad_row", "message"),
    [
        ("nobody,2024-02-01,500", "no vehicle"),
        ("bus-004,soon,500", "not a date"),
        ("bus-004,2024-02-01,0.93", "ampere"),
    ],
)
def test_a_table_with_one_bad_row_stores_no_test(analysed_fleet, tmp_path, bad_row, message):
    table = tmp_path / "tests.csv"
    table.write_text(f"vehicle,time,capacity_ah\nvan-002,2024-02-01,180\n{bad_row}\n")
    with pytest.raises(InputError, match=f"line 3: .*{message}"):
        analysed_fleet.import_tests(table)
    assert analysed_fleet.records("van-002")["tests"] == []
