"""The dashboard's callbacks, called over HTTP without a browser, even where a page would offer no button."""

import io
import json
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pytest

from packsight_compute.inventory.devices import vehicle_groups
from packsight_compute.jobs.runner import run_job
from packsight_compute.runtime.settings import Settings
from packsight_dashboard.framework.actions import ACTIONS
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.simulator import balancing_rig
from tests.ingest.drives import drive, log_text

ACTION_OUTPUTS = {"notifications": "sendNotifications", "redraw-token": "data", "url": "href"}
PAGE_OUTPUTS = {"page": "children", "menu": "children", "user": "children"}


def run_callback(caller, outputs, **body):
    """Post what Dash's renderer would for the callback with these outputs, and return their new values."""
    output_names = "...".join(f"{component}.{prop}" for component, prop in outputs.items())
    body["output"] = f"..{output_names}.."
    body["outputs"] = [{"id": component, "property": prop} for component, prop in outputs.items()]
    return caller.post("/_dash-update-component", json=body).json()["response"]


def press(caller, action, **arguments):
    """Press an action's button, and return the URL that it leads to or else the message that it shows."""
    button_id = {"action": action, "arguments": json.dumps(arguments)}
    response = run_callback(
        caller,
        ACTION_OUTPUTS,
        inputs=[[{"id": button_id, "property": "n_clicks", "value": 1}]],
        state=[[], []],
        changedPropIds=[json.dumps(button_id, separators=(",", ":")) + ".n_clicks"],
    )
    if "url" in response:
        return response["url"]["href"]
    return response["notifications"]["sendNotifications"][0]["message"]


def page_json(caller, path, query=""):
    """Return the layout of the page at a URL, as JSON text."""
    inputs = [
        {"id": "url", "property": "pathname", "value": path},
        {"id": "url", "property": "search", "value": query},
        {"id": "redraw-token", "property": "data", "value": None},
    ]
    response = run_callback(caller, PAGE_OUTPUTS, inputs=inputs, changedPropIds=[])
    return json.dumps(response["page"], ensure_ascii=False)


def dump_catalog(store):
    with closing(sqlite3.connect(store.catalog.path)) as connection:
        return list(connection.iterdump())


def test_an_action_above_the_callers_role_is_refused_and_changes_nothing(client, store):
    viewer = client("viewer")
    operator = client("operator")
    admin = client("admin")
    arguments = {"id": "bus", "name": "me", "user": "the admin", "role": "admin", "type": "any"}
    catalog_before = dump_catalog(store)

    assert len(ACTIONS) > 12
    for action in ACTIONS:
        assert "role. Ask an admin" in press(viewer, action, **arguments), action
    for action in ("set_role", "invite", "remove_user", "enrolment_code", "save_pack_type"):
        assert "admin role" in press(operator, action, **arguments), action
    assert dump_catalog(store) == catalog_before

    assert "Saved" in press(admin, "set_role", **arguments)
    assert dump_catalog(store) != catalog_before


def test_only_an_admin_is_shown_the_users_and_the_audit_log(client):
    assert "Recent changes" in page_json(client("admin"), "/settings", "view=Users")
    assert "Recent changes" not in page_json(client("operator"), "/settings", "view=Users")


@pytest.mark.parametrize("path", ["/vehicle", "/pack", "/signals", "/alerts", "/data", "/nowhere"])
def test_a_wrong_address_is_explained(client, path):
    # A notice is drawn as Mantine's Alert component.
    assert '"Alert"' in page_json(client("admin"), path, "id=nobody&upload=../x")


def test_an_unknown_files_columns_are_guessed_and_can_be_corrected(client, store):
    header = "Timestamp;Bus;Battery current (mA);Pack voltage;Cell 0;Cell 1;Level\n"
    content = header + "".join(
        f"2024-05-01 10:00:{second:02};A;-5000;350,5;3701;3702;77\n" for second in range(9)
    )
    operator = client("operator")
    upload_key = operator.post("/api/v1/uploads/held", content=content).json()["key"]
    assert client("viewer").post("/api/v1/uploads/held", content=content).status_code == 403

    preview = page_json(operator, "/data", f"upload={upload_key}")
    for text in ("9 rows", "-5 to -5 A", "350.5 to 350.5 V", "3.701 to 3.702 V"):
        assert text in preview

    correction = {"bms_soc.column": "Level"}
    assert press(operator, "start_import", upload=upload_key, **correction) == "/data?job=1&vehicle=A"
    run_job(store, Settings(), 1)
    assert store.read("A").signals["bms_soc"].tolist() == [0.77] * 9


@pytest.mark.parametrize("is_zipped", [False, True], ids=["plain", "zipped"])
def test_an_upload_takes_its_date_from_its_name_and_asks_what_an_import_would(client, store, is_zipped):
    name = "bus-8 2024-05-31.csv"
    content = log_text("Time,Amps,Volts", lambda row: f"{row.time:%H:%M:%S},20,350", drive()).encode()
    if is_zipped:
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            archive.writestr(name, content)
        name = "logs.zip"
        content = packed.getvalue()
    operator = client("operator")
    upload = {"upload": operator.post("/api/v1/uploads/held", content=content).json()["key"], "name": name}
    assert "Give “Current sign” charge-positive" in press(operator, "start_import", **upload)

    answers = {"current_sign": "discharge-positive", "vehicle_from": "file"}
    assert press(operator, "start_import", **upload, **answers) == "/data?job=1&vehicle=bus-8"
    run_job(store, Settings(), 1)
    rows = store.read("bus-8")
    assert (str(rows.time[0])[:16], rows.column("current_a")[0]) == ("2024-05-31T14:00", -20)


@pytest.mark.slow
def test_the_pack_page_shows_the_balancing_ratio_where_it_applies(client, store, fleet):
    rows = balancing_rig.run_rig(balancing_rig.ACTIVE, 0, np.datetime64("2024-01-01"), cycles=3)[0]
    store.write("rig", [rows], PackSpec(balancing_rig.RATED_AH, Chemistry.NMC, 6, "rig"))
    fleet.analyze()
    second_cell = fleet.cells("rig").row(1, named=True)

    page = page_json(client("viewer"), "/pack", "id=rig&cell=2")
    for label, column in (("Balancing current ratio", "bcr"), ("Fusion weight", "fusion_weight")):
        assert label in page
        assert f'"{second_cell[column]:.3f}"' in page


def test_adding_a_vehicle_again_keeps_its_group_and_emptying_the_field_does_not(client, store):
    operator = client("operator")
    press(operator, "save_vehicle", id="bus", group="North")
    press(operator, "save_vehicle", id="bus", group="", rated_ah="100")
    assert vehicle_groups(store) == {"bus": "North"}
    press(operator, "save_vehicle", id="bus", group="", shown="bus")
    assert vehicle_groups(store) == {}


def test_a_browser_may_cache_the_scripts_and_nothing_of_the_fleet(client):
    viewer = client("viewer")
    assert viewer.get("/").headers["cache-control"] == "no-store"

    script_url = "/_dash-component-suites/dash_ag_grid/async-community.js"
    response = viewer.get(script_url)
    assert response.headers["cache-control"] == "no-cache"
    assert viewer.get(script_url, headers={"if-none-match": response.headers["etag"]}).status_code == 304
