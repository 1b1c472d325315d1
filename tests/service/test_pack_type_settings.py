"""A pack type's laboratory profile and rating, through the API and the dashboard's callbacks."""

import json

import numpy as np
import pytest

from packsight_compute.inventory.pack_settings import describe_settings
from packsight_models.calibration.field.priors import generic_profile
from packsight_models.protocol.nameplate import Chemistry
from tests.service.test_callbacks import page_json, press

PROFILE = generic_profile(Chemistry.NMC, 5.0, np.array([25.0])).to_dict()
URL = "/api/v1/pack-types/cars"


@pytest.fixture
def admin(client, fleet, tmp_path):
    """A client of a fleet that has the pack type `cars`."""
    (tmp_path / "log.csv").write_text("time,current_a,voltage_v\n2024-01-01T00:00:00Z,1,350\n")
    options = {"vehicle": "car", "chemistry": "nmc", "pack_type": "cars", "current_sign": "charge-positive"}
    fleet.import_files(tmp_path / "log.csv", **options)
    return client("admin")


def test_the_api_sets_and_removes_a_profile(admin):
    shown = admin.patch(URL, json={"profile": PROFILE, "usable_share": 0.94}).json()
    assert shown["profile"] == {"chemistry": "nmc", "capacity_ah": 5.0, "empty_v": 3.0, "full_v": 4.19}
    assert shown["rating"] == "gross"
    assert admin.patch(URL, json={"remove_profile": True}).json()["profile"] is None


@pytest.mark.parametrize(
    "wrong", [{}, {"version": 1}, PROFILE | {"ocv_v": [3, 4]}, PROFILE | {"capacity_ah": "5"}]
)
def test_the_api_refuses_what_is_no_profile(admin, wrong):
    response = admin.patch(URL, json={"profile": wrong})
    assert response.status_code == 400
    assert "packsight profile fit" in response.json()["detail"]


def test_the_api_lists_no_curves_before_an_analysis(admin):
    assert admin.get("/api/v1/vehicles/car/voltage-curves").json()["items"] == []


def test_the_settings_page_stores_the_cells_settings_and_removes_the_profile(admin, store):
    form = {
        "empty_v": "3.1",
        "full_v": "4.15",
        "current_gain_std": "0.02",
        "rating": "gross",
        "usable_share": "0.9",
    }
    assert "Saved" in press(admin, "save_pack_type", type="cars", profile=json.dumps(PROFILE), **form)
    settings = describe_settings(store, "cars")
    assert settings["cell_voltage_limits_v"] == [3.1, 4.15]
    assert (settings["current_gain_std"], settings["usable_share"]) == (0.02, 0.9)
    assert "5 Ah NMC cell" in page_json(admin, "/settings", "view=Pack+types")

    # The share is still in its field when the rating is changed.
    assert "Saved" in press(admin, "save_pack_type", type="cars", **form | {"rating": "usable"})
    assert "Removed" in press(admin, "remove_lab_profile", type="cars")
    settings = describe_settings(store, "cars")
    assert (settings["profile"], settings["rating"], settings["usable_share"]) == (None, "usable", None)


def test_the_settings_page_explains_wrong_input(admin):
    assert "not JSON" in press(admin, "save_pack_type", type="cars", profile="time,current")
    assert "no cell profile" in press(admin, "save_pack_type", type="cars", profile="[1, 2]")
    assert "or neither" in press(admin, "save_pack_type", type="cars", empty_v="3")
