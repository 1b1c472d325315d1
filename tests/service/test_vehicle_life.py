"""A vehicle from its registration to its deletion, by the command line, Python and the API."""

import json
import shutil
import sqlite3
import sys
from contextlib import closing

import pytest

from benchmarks.ingest import minute
from packsight import InputError, StorageError, cli, open_fleet
from packsight_compute.auth import tokens
from packsight_compute.live.compaction import compact
from packsight_compute.ota import signing
from packsight_ingest.store.transaction import Transaction
from packsight_models.deployment.bundle import target_path
from packsight_models.protocol.batches import to_json
from tests.service.test_callbacks import page_json, press

VEHICLES = "/api/v1/vehicles"
LIST = """\
Vehicle;Rated capacity (Ah);Chemistry;Cells in series;Depot;In service
007;645,5;LFP;162;Süd;30.06.2021
bus-8;;nmc;;;
"""


@pytest.fixture
def operator(client):
    return client("operator")


@pytest.fixture
def agent(client, operator, store, fleet, tmp_path):
    """Return the client of the vehicle `bus`, which has rows, a waiting batch, an alert and records."""
    nameplate = {"rated_ah": 150, "chemistry": "nmc", "group": "North", "in_service": "2023-01-01"}
    assert operator.put(f"{VEHICLES}/bus", json=nameplate).status_code == 200
    agent = client(token=tokens.issue(store, tokens.TokenKind.VEHICLE, "bus")["token"])
    agent.put(f"{VEHICLES}/bus/batches/0", json=to_json(minute(0, burning=True))).raise_for_status()
    compact(store)
    agent.put(f"{VEHICLES}/bus/batches/1", json=to_json(minute(1))).raise_for_status()
    (tmp_path / "tests.csv").write_text("vehicle,time,capacity_ah\nbus,2023-06-01,148\n")
    fleet.import_tests(tmp_path / "tests.csv")
    assert fleet.alerts("bus")
    return agent


def test_a_list_from_a_spreadsheet_registers_vehicles_and_a_second_corrects_them(fleet, operator, tmp_path):
    (tmp_path / "list.csv").write_text(LIST)
    assert fleet.register(tmp_path / "list.csv").added == ["007", "bus-8"]
    response = operator.post(VEHICLES, content="vehicle,rated_ah,series\n007,600,\nbus-9,,96\n")
    assert response.json() == {"added": ["bus-9"], "updated": ["007"]}
    first = operator.get(f"{VEHICLES}/007").json()
    stated = [first[name] for name in ("rated_ah", "chemistry", "series", "group", "in_service")]
    assert stated == [600, "lfp", 162, "Süd", "2021-06-30T00:00:00Z"]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,-1,,", "above 0 Ah"),
        ("b,,lead,", "chemistry 'lead' is unknown"),
        ("b,,,96.5", "whole number"),
        (",100,,", "vehicle is empty"),
        ("a,200,,", "listed twice"),
    ],
)
def test_a_wrong_row_of_a_list_is_named_and_nothing_is_registered(fleet, operator, row, cause):
    response = operator.post(VEHICLES, content=f"vehicle,rated_ah,chemistry,series\na,100,lfp,96\n{row}\n")
    assert response.status_code == 400
    assert "The list, line 3" in response.text
    assert cause in response.text
    assert fleet.registrations() == {}


@pytest.mark.parametrize(
    ("row", "cause"), [("bus,2024-01-03,", "capacity_ah is empty"), ("bus,2092-01-03,140", "in the future")]
)
def test_a_workshop_test_with_no_capacity_or_a_future_date_is_named_by_line(
    fleet, agent, tmp_path, row, cause
):
    (tmp_path / "tests.csv").write_text(f"Vehicle,Date,Capacity (Ah)\nbus,2024-01-02,147\n{row}\n")
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        fleet.import_tests(tmp_path / "tests.csv")
    assert len(fleet.records("bus")["tests"]) == 1


def test_a_list_with_no_number_in_it_keeps_its_first_row(operator):
    response = operator.post(VEHICLES, content="vehicle,group\nbus-1,North\nbus-2,South\n")
    assert response.json()["added"] == ["bus-1", "bus-2"]


def test_accents_and_spaces_that_only_look_the_same_name_the_same_vehicle(fleet, operator):
    operator.post(VEHICLES, content="vehicle,rated_ah\nKöln 2,100\n")
    operator.post(VEHICLES, content="vehicle,group\nKo\u0308ln\u00a02,Su\u0308d\n").raise_for_status()
    assert {name: vehicle["group"] for name, vehicle in fleet.registrations().items()} == {"Köln 2": "Süd"}


def test_removing_every_row_by_a_range_keeps_the_nameplate_records_and_alerts(fleet, store, agent):
    before = fleet.registrations(), fleet.alerts("bus")
    assert fleet.remove("bus", start="2000-01-01", end="2050-01-01") == 60
    assert fleet.vehicles() == []
    assert (fleet.registrations(), fleet.alerts("bus")) == before
    compact(store)
    assert store.vehicle("bus").spec.rated_ah == 150


def test_a_renamed_vehicle_keeps_everything_and_its_agent_goes_on_under_the_old_id(
    fleet, store, operator, agent
):
    before = fleet.registrations()["bus"]
    alert_ids = [alert["id"] for alert in fleet.alerts("bus")]
    assert operator.patch(f"{VEHICLES}/bus", json={"id": "line 7/a"}).json() == before | {"id": "line 7/a"}
    assert [alert["id"] for alert in fleet.alerts("line 7/a")] == alert_ids

    # The old id is free for another vehicle, which must not get this one's rows.
    operator.put(f"{VEHICLES}/bus", json={})
    assert agent.put(f"{VEHICLES}/bus/batches/1", json=to_json(minute(1))).json()["repeated"]
    agent.put(f"{VEHICLES}/bus/batches/2", json=to_json(minute(2))).raise_for_status()
    compact(store)
    assert [(vehicle.id, vehicle.rows) for vehicle in store.vehicles()] == [("line 7/a", 180)]
    assert operator.patch(f"{VEHICLES}/bus", json={"id": "line 7/a"}).status_code == 409


@pytest.mark.slow
def test_a_renamed_vehicle_that_is_a_type_of_its_own_keeps_the_types_settings(fleet, store):
    store.write("old", [minute(0)])
    fleet.analyze()
    fleet.set_pack_type("Pack of old", limits={"hot_c": 41})
    fleet.rename("old", "new")
    fleet.analyze()
    assert {name: settings["limits"]["hot_c"] for name, settings in fleet.pack_types().items()} == {
        "Pack of new": 41
    }


@pytest.mark.parametrize("way", ["api", "remove"])
def test_a_deleted_vehicle_leaves_no_row_or_file_and_its_token_is_refused(
    fleet, store, client, operator, agent, way
):
    compact(store)  # This replaces a segment, whose files then await a sweep.
    agent.put(f"{VEHICLES}/bus/batches/2", json=to_json(minute(2)))
    store.passports.save_for_vehicle("bus", {"serial": "1"})
    if way == "api":
        assert operator.delete(f"{VEHICLES}/bus").status_code == 403
        assert client("admin").delete(f"{VEHICLES}/bus").status_code == 204
    else:
        fleet.remove("bus")
    assert agent.put(f"{VEHICLES}/bus/batches/3", json=to_json(minute(3))).status_code == 401
    compact(store)
    with closing(sqlite3.connect(store.catalog.path)) as connection:
        assert [line for line in connection.iterdump() if "'bus'" in line] == []
    assert list(store.root.glob("telemetry/*/*")) == []


def test_batches_that_were_being_stored_do_not_bring_a_deleted_vehicle_back(fleet, store, agent, monkeypatch):
    commit = Transaction.commit

    def delete_and_commit(transaction):
        fleet.delete("bus")
        return commit(transaction)

    monkeypatch.setattr(Transaction, "commit", delete_and_commit)
    with pytest.raises(StorageError, match="deleted or renamed"):
        compact(store)
    assert fleet.registrations() == {}


@pytest.mark.parametrize("times", [[1717164000000, 1717164010001], [946684800, 946684810.5]])
def test_set_aside_rows_come_back_with_their_own_times_and_their_alert_lasts(fleet, store, operator, times):
    operator.put(f"{VEHICLES}/new", json={})
    operator.put(f"{VEHICLES}/new/batches/1", json={"time": times, "signals": {"current_a": [-10, -11]}})
    compact(store)
    (batch,) = operator.get(f"{VEHICLES}/new/set-aside").json()["items"]
    assert (batch["time"], batch["signals"]["current_a"]) == (times, [-10, -11])
    assert [alert["kind"] for alert in fleet.alerts("new")] == ["clock_fault"]


@pytest.mark.slow
def test_a_retired_vehicle_keeps_its_figures_and_is_not_missed(simulated, tmp_path):
    with open_fleet(shutil.copytree(simulated / "fleet", tmp_path / "copy")) as fleet:

        def van_after_analysis():
            fleet.analyze()
            van = next(vehicle for vehicle in fleet.report()["vehicles"] if vehicle["id"] == "van-002")
            return van, [alert["kind"] for alert in van["alerts"] if alert["state"] == "open"]

        fleet._store.devices.add("van-002")
        fleet._store.devices.record_arrival("van-002", heard_us=1_709_000_000_000_000, monitor_state=None)
        in_service, alerts = van_after_analysis()
        assert "silent" in alerts

        fleet.retire("van-002", "2024-03-01")
        retired, alerts = van_after_analysis()
        assert "silent" not in alerts
        assert (retired["retired"], retired["end_of_life"]) == ("2024-03-01T00:00:00Z", None)
        assert (retired["rows"], retired["soh"]) == (in_service["rows"], in_service["soh"])

        fleet.retire("van-002", None)
        assert "silent" in van_after_analysis()[1]


def test_the_command_line_makes_all_changes_or_none_and_deletes_only_on_yes(tmp_path, monkeypatch, capsys):
    def run(*arguments, code=0):
        monkeypatch.setattr(
            sys, "argv", ["packsight", *map(str, arguments), "--fleet", str(tmp_path / "new")]
        )
        with pytest.raises(SystemExit) as ending:
            cli.main()
        assert ending.value.code == code
        return capsys.readouterr()

    (tmp_path / "list.csv").write_text(LIST)
    assert "2 added" in run("register", tmp_path / "list.csv").out
    assert "already has" in run("vehicle", "007", "--series", 1, "--rename", "bus-8", code=2).err
    changes = ["--new-pack", "2024-01-01", "--rated-ah", 700, "--retire", "2025-01-01", "--rename", "7"]
    shown = json.loads(run("vehicle", "007", *changes).out)
    assert [shown[name] for name in ("id", "rated_ah", "series")] == ["7", 700, 162]
    assert (shown["retired"][:10], shown["pack_changes"][0]["time"][:10]) == ("2025-01-01", "2024-01-01")
    assert "--yes" in run("vehicle", "7", "--delete", code=2).err
    run("vehicle", "7", "--delete", "--yes")
    assert [vehicle["id"] for vehicle in json.loads(run("vehicles").out)] == ["bus-8"]


def test_a_renamed_vehicles_updates_are_signed_for_the_id_that_its_agent_knows(fleet, store, agent):
    signing.current_root(store)
    fleet.rename("bus", "coach")
    targets = agent.get(f"{VEHICLES}/bus/updates/targets.json").json()["signed"]["targets"]
    assert list(targets) == [target_path("bus")]
    assert agent.get(f"{VEHICLES}/another/updates/targets.json").status_code == 403


def test_the_dashboards_buttons_take_a_vehicle_through_its_life(fleet, client, operator):
    pasted = "Vehicle\tRated capacity (Ah)\tDepot\na\t100\tNorth\nb\t\t\n"
    assert "2 added" in press(operator, "register_vehicle_list", vehicle_list=pasted)
    press(operator, "record_pack_change", id="b", fitted="2024-01-01", pack_from="a")
    press(operator, "retire_vehicle", id="a", retired="2024-01-02")
    assert press(operator, "rename_vehicle", id="b", new_id="c") == "/settings?id=c"
    vehicles = fleet.registrations()
    assert (vehicles["a"]["retired"][:10], vehicles["c"]["rated_ah"]) == ("2024-01-02", 100)
    assert "Forget the last change" in page_json(operator, "/settings", "id=c")

    assert "admin role" in press(operator, "delete_vehicle", id="c", confirmed_id="c")
    admin = client("admin")
    assert "cannot be undone" in press(admin, "delete_vehicle", id="c", confirmed_id="a")
    press(admin, "delete_vehicle", id="c", confirmed_id="c")
    assert list(fleet.registrations()) == ["a"]
