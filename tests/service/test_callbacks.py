"""The dashboard's callbacks, called directly as a browser would, or as one should not."""

import json
import sqlite3

import numpy as np
import pytest

from packsight_compute.inventory.devices import vehicle_groups
from packsight_compute.jobs.runner import run_job
from packsight_compute.runtime.settings import Settings
from packsight_dashboard.framework.callbacks import ACTIONS
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.simulator import balancing_rig

TOLD = [("told", "sendNotifications"), ("changes", "data"), ("url", "href")]
SHOWN = [("page", "children"), ("menu", "children"), ("user", "children")]


def call(caller, outputs, **body):
    body["output"] = f"..{'...'.join(map('.'.join, outputs))}.."
    body["outputs"] = [{"id": name, "property": own} for name, own in outputs]
    return caller.post("/_dash-update-component", json=body).json()["response"]


def press(caller, action, **given):
    button = {"action": action, "given": json.dumps(given)}
    changed = [json.dumps(button, separators=(",", ":")) + ".n_clicks"]
    inputs = [[{"id": button, "property": "n_clicks", "value": 1}]]
    answer = call(caller, TOLD, inputs=inputs, state=[[], []], changedPropIds=changed)
    return answer["url"]["href"] if "url" in answer else answer["told"]["sendNotifications"][0]["message"]


def show(caller, path, query=""):
    values = (("url", "pathname", path), ("url", "search", query), ("changes", "data", None))
    inputs = [dict(zip(("id", "property", "value"), own, strict=True)) for own in values]
    return json.dumps(call(caller, SHOWN, inputs=inputs, changedPropIds=[])["page"], ensure_ascii=False)


def test_a_viewer_can_change_nothing(client, store):
    def everything():
        with sqlite3.connect(store.catalog.path) as connection:
            return list(connection.iterdump())

    viewer, operator, admin = client("viewer"), client("operator"), client("admin")
    given = {"id": "bus", "name": "me", "user": "the admin", "role": "admin", "type": "any"}
    before = everything()
    assert len(ACTIONS) > 12
    assert all("role. Ask an admin" in press(viewer, action, **given) for action in ACTIONS)
    assert all("admin role" in press(operator, a, **given) for a in ("set_role", "invite", "enrolment_code"))
    assert everything() == before
    assert "Saved" in press(admin, "set_role", **given)
    assert everything() != before
    assert "Recent changes" not in show(operator, "/settings", "view=Users")


@pytest.mark.parametrize("path", ["/vehicle", "/pack", "/signals", "/alerts", "/data", "/nowhere"])
def test_a_wrong_address_is_explained(client, path):
    assert '"Alert"' in show(client("admin"), path, "id=nobody&upload=../x")


def test_an_unknown_files_columns_are_guessed_and_can_be_corrected(client, store):
    rows = "".join(f"2024-05-01 10:00:{s:02};A;-5000;350,5;3701;3702;77\n" for s in range(9))
    content = "Timestamp;Bus;Battery current (mA);Pack voltage;Cell 0;Cell 1;Level\n" + rows
    operator = client("operator")
    key = operator.post("/api/v1/uploads/held", content=content).json()["key"]
    assert client("viewer").post("/api/v1/uploads/held", content=content).status_code == 403
    page = show(operator, "/data", f"upload={key}")
    assert all(text in page for text in ("9 rows", "-5 to -5 A", "350.5 to 350.5 V", "3.701 to 3.702 V"))

    assert (
        press(operator, "start_import", upload=key, **{"bms_soc.column": "Level"}) == "/data?job=1&vehicle=A"
    )
    run_job(store, Settings(), 1)
    assert store.read("A").signals["bms_soc"].tolist() == [0.77] * 9


def test_the_pack_page_shows_the_balancing_ratio_where_it_applies(client, store, fleet):
    rows = balancing_rig.run_rig(balancing_rig.ACTIVE, 0, np.datetime64("2024-01-01"), cycles=3)[0]
    store.write("rig", [rows], PackSpec(balancing_rig.RATED_AH, Chemistry.NMC, 6, "rig"))
    fleet.analyze()
    cell, page = fleet.cells("rig").row(1, named=True), show(client("viewer"), "/pack", "id=rig&cell=2")
    shown = {"Balancing current ratio": cell["bcr"], "Fusion weight": cell["fusion_weight"]}
    assert all(label in page and f'"{value:.3f}"' in page for label, value in shown.items())


def test_adding_a_vehicle_again_keeps_its_group_and_emptying_the_field_does_not(client, store):
    operator = client("operator")
    press(operator, "save_vehicle", id="bus", group="North")
    press(operator, "save_vehicle", id="bus", group="", rated_ah="100")
    assert vehicle_groups(store) == {"bus": "North"}
    press(operator, "save_vehicle", id="bus", group="", shown="bus")
    assert vehicle_groups(store) == {}


def test_a_browser_may_keep_the_scripts_and_nothing_of_the_fleet(client):
    viewer, script = client("viewer"), "/_dash-component-suites/dash_ag_grid/async-community.js"
    assert viewer.get("/").headers["cache-control"] == "no-store"
    first = viewer.get(script)
    assert first.headers["cache-control"] == "no-cache"
    assert viewer.get(script, headers={"if-none-match": first.headers["etag"]}).status_code == 304
