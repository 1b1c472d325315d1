"""What each release stored, from simulated data, must open whole in every later one."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest

from packsight import capacity, open_fleet, soc
from packsight_compute.auth.users import list_users
from packsight_compute.operations.verification import find_damage
from packsight_compute.registry import versions
from packsight_compute.results.freshness import MODEL_VERSION
from packsight_compute.results.schema import VehicleDetail
from packsight_edge.spool import Spool
from packsight_edge.status import status
from packsight_ingest.store import Store
from packsight_models.deployment.bundle import Bundle
from packsight_models.protocol.batches import from_binary, gunzip


@pytest.fixture
def released(request, tmp_path):
    """Unpack a fixture, and return its folder and the figures that were noted when it was written."""
    with tarfile.open(Path(__file__).parent / "fixtures" / f"{request.param}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path, json.loads((tmp_path / "noted.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("released", ["formats-1", "fleet-2"], indirect=True)
def test_the_fleet_opens_whole_and_can_be_analysed_again(released):
    folder, noted = released
    with Store(folder / "fleet") as store:
        assert list(find_damage(store, lambda share: None)) == []
        assert [user["name"] for user in list_users(store)] == ["night shift"]
        calibrations = [
            versions.load_calibration(store, version) for version in versions.list_versions(store)
        ]
        assert [calibration.charges for calibration in calibrations] == noted["charges"]
        for vehicle_id, noted_sums in noted["sums"].items():
            signals = store.read(vehicle_id).signals
            sums = {name: np.nansum(values, dtype=float) for name, values in signals.items()}
            assert sums == pytest.approx(noted_sums, rel=1e-12)
            assert VehicleDetail.model_validate(store.results.detail(vehicle_id)).episodes
    with open_fleet(folder / "fleet") as fleet:
        acknowledged = [alert for alert in fleet.alerts() if alert["state"] == "acknowledged"]
        assert [alert["log"][-1]["note"] for alert in acknowledged] == ["Seen"]
        assert fleet.records("car-001")["in_service"].startswith("2021-06-30")
        assert fleet.health()["capacity_ah"].to_list() == pytest.approx(noted["capacity_ah"])
        for full in (False, True):
            assert not fleet.analyze(full=full).failed
            assert {vehicle["model_version"] for vehicle in fleet.report()["vehicles"]} == {MODEL_VERSION}
        assert fleet.health()["capacity_ah"].to_list() == pytest.approx(noted["capacity_ah"], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("released", ["formats-1"], indirect=True)
def test_the_profile_the_model_the_bundle_and_the_spool_open(released):
    folder, noted = released
    assert soc.load_profile(folder / "cell.json").capacity_ah == 150
    assert capacity.load(folder / "model.zip").typical_reading() == pytest.approx(noted["reading"], abs=1e-4)
    assert Bundle.from_bytes((folder / "bundle").read_bytes()).network
    spool = Spool(folder / "state", 200)
    assert status(spool)["soc"] == noted["soc"]
    spool.seal()
    assert len(from_binary(gunzip(spool.next()[1]))) == 60
