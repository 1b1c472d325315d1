"""A vehicle's figures are those of its present pack, wherever that pack's rows were logged."""

import polars as pl
import pytest

from packsight import InputError, open_fleet

SWAP = "2024-02-10"
SWAP_TIME = pl.lit(SWAP).str.to_datetime(time_zone="UTC")


def by_id(fleet):
    return {vehicle["id"]: vehicle for vehicle in fleet.report()["vehicles"]}


def add_test(fleet, folder, vehicle_id, date, capacity_ah):
    (folder / "tests.csv").write_text(f"vehicle,time,capacity_ah\n{vehicle_id},{date},{capacity_ah}\n")
    fleet.import_tests(folder / "tests.csv")


@pytest.mark.slow
def test_a_moved_pack_has_the_figures_that_it_would_have_had_in_one_vehicle(simulated, fleet, tmp_path):
    with open_fleet(simulated / "fleet") as whole:
        expected = by_id(whole)["van-002"]
        expected_charges = whole.charges("van-002")
        whole.export("van-002", tmp_path / "early.parquet", end=SWAP)
        whole.export("van-002", tmp_path / "late.parquet", start=SWAP)
    fleet.import_files(tmp_path / "early.parquet", vehicle="old van")
    fleet.import_files(tmp_path / "late.parquet", vehicle="new van")
    fleet.set_nameplate("new van", rated_ah=999)
    row_counts = {name: vehicle["rows"] for name, vehicle in by_id(fleet).items()}

    fleet.change_pack("new van", SWAP, from_vehicle="old van")
    assert fleet.analyze().analysed == ["new van"]
    vehicles = by_id(fleet)
    assert vehicles["new van"]["rated_ah"] == expected["rated_ah"]
    assert vehicles["new van"]["capacity_ah"] == pytest.approx(expected["capacity_ah"], rel=0.002)
    assert fleet.charges("new van")["time"].to_list() == expected_charges["time"].to_list()
    assert vehicles["new van"]["full_cycles"]["lifetime"] is None
    assert f"pack was changed on {SWAP}" in vehicles["old van"]["why_unknown"]
    assert {name: vehicle["rows"] for name, vehicle in vehicles.items()} == row_counts

    with pytest.raises(InputError, match="history of a pack that went to 'new van'"):
        fleet.delete("old van")
    fleet.remove("old van", end="2024-01-10")
    assert by_id(fleet)["new van"]["capacity_ah"] is None


@pytest.mark.slow
def test_a_replaced_pack_leaves_its_history_and_takes_no_part_in_the_figures(analysed_fleet, tmp_path):
    old_history = analysed_fleet.capacity_history("van-002").filter(pl.col("time") < SWAP_TIME)
    before = by_id(analysed_fleet)["van-002"]
    analysed_fleet.change_pack("van-002", SWAP)
    add_test(analysed_fleet, tmp_path, "van-002", "2024-01-15", 0.5 * before["rated_ah"])
    assert by_id(analysed_fleet)["van-002"]["capacity_ah"] is None

    assert not analysed_fleet.analyze().failed
    after = by_id(analysed_fleet)["van-002"]
    assert "workshop" not in after["methods"]
    assert 0 < after["charges_used"] < before["charges_used"]
    assert analysed_fleet.episodes("van-002").filter(pl.col("start") < SWAP_TIME).is_empty()
    assert analysed_fleet.capacity_history("van-002").head(len(old_history)).equals(old_history)
    (change,) = analysed_fleet.registrations()["van-002"]["pack_changes"]
    assert change["former_capacity_ah"]["value"] == old_history["value"][-1]


@pytest.fixture
def three_buses(fleet, store, tmp_path):
    (tmp_path / "list.csv").write_text("vehicle,rated_ah\na,100\nb,200\nc,300\n")
    fleet.register(tmp_path / "list.csv")
    store.passports.save_for_vehicle("a", {"serial": "A1"})
    return fleet


def ratings(fleet):
    return [vehicle["rated_ah"] for vehicle in fleet.registrations().values()]


def test_two_packs_can_be_swapped_with_their_records_and_the_swap_can_be_forgotten(three_buses, store):
    three_buses.change_pack("b", SWAP, from_vehicle="a")
    three_buses.change_pack("a", SWAP, from_vehicle="b")
    assert ratings(three_buses) == [200, 100, 300]
    assert [store.passports.of_vehicle(name) for name in "ab"] == [{}, {"serial": "A1"}]
    for vehicle_id in "aba":
        three_buses.forget_pack_change(vehicle_id)
    assert ratings(three_buses) == [100, 200, 300]
    assert [store.passports.of_vehicle(name) for name in "ab"] == [{"serial": "A1"}, {}]
    assert not any(vehicle["pack_changes"] for vehicle in three_buses.registrations().values())


def test_a_pack_is_followed_through_a_shelf_two_vehicles_and_a_rename(three_buses, store):
    three_buses.change_pack("b", "2024-03-01", from_vehicle="a", taken_out="2024-01-01")
    three_buses.change_pack("c", "2024-05-01", from_vehicle="b")
    three_buses.rename("a", "z")
    spans = [(span.vehicle_id, str(span.start)[:10], str(span.end)[:10]) for span in store.packs.spans("c")]
    assert spans == [
        ("z", "None", "2024-01-01"),
        ("b", "2024-03-01", "2024-05-01"),
        ("c", "2024-05-01", "None"),
    ]
    assert three_buses.registrations()["c"]["rated_ah"] == 100


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        ("2099-01-01", {}, "in the future"),
        (SWAP, {"from_vehicle": "a"}, "went to 'b'"),
        ("2024-01-01", {"from_vehicle": "a"}, "later pack change"),
        ("2024-03-01", {"from_vehicle": "c"}, "another vehicle"),
        ("2024-03-01", {"from_vehicle": "nobody"}, "no vehicle"),
        ("2024-03-01", {"from_vehicle": "a", "taken_out": "2024-04-01"}, "before it is fitted"),
    ],
)
def test_an_impossible_change_is_refused_and_records_nothing(three_buses, time, options, message):
    three_buses.change_pack("b", SWAP, from_vehicle="a")
    before = three_buses.registrations()
    with pytest.raises(InputError, match=message):
        three_buses.change_pack("c", time, **options)
    assert three_buses.registrations() == before
