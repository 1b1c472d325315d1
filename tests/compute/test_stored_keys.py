"""The keys under which released versions stored their results must still match.

Keys are digests of reprs, so renaming a class or a field can change them. Every fleet would then have its
figures withheld. The expected values here come from release ad98291.
"""

import tarfile
from datetime import UTC, datetime
from pathlib import Path

import pytest

from packsight import open_fleet
from packsight_compute.inventory.vehicle_records import WorkshopTest
from packsight_compute.registry.versions import list_versions, load_pack_type_scale
from packsight_compute.results import freshness
from packsight_ingest.store import Store

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASED_MODEL_VERSION = 2


@pytest.fixture(autouse=True)
def released_model_version(monkeypatch):
    """Raising `MODEL_VERSION` changes the keys on purpose. These tests are about all other changes."""
    monkeypatch.setattr(freshness, "MODEL_VERSION", RELEASED_MODEL_VERSION)


def unpack_fleet(fixture, folder):
    with tarfile.open(FIXTURES / f"{fixture}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "fleet"


@pytest.mark.parametrize(
    ("fixture", "vehicle_id", "is_current"),
    [("formats-1", "bus-004", False), ("formats-1", "car-001", False), ("fleet-2", "car-001", True)],
)
def test_a_released_result_is_valid_and_is_current_only_at_the_same_model_version(
    tmp_path, fixture, vehicle_id, is_current
):
    with Store(unpack_fleet(fixture, tmp_path)) as store:
        vehicle = store.vehicle(vehicle_id)
        result = store.results.get(vehicle_id)
    assert freshness.is_still_valid(vehicle, result)
    assert freshness.is_current(vehicle, result) is is_current


def test_workshop_tests_have_their_released_digest():
    test = WorkshopTest(time=datetime(2024, 2, 25, tzinfo=UTC), capacity_ah=140.0, std_ah=1.4)
    assert freshness.digest([(test,)]) == "4eadc6878c5c8ddf906a5152"


@pytest.mark.slow
def test_a_released_fleet_is_calibrated_and_analysed_once_more_and_keeps_its_old_profile(tmp_path):
    folder = unpack_fleet("fleet-2", tmp_path)
    with open_fleet(folder) as fleet:
        assert fleet.analyze().analysed == ["car-001"]
        assert fleet.analyze().unchanged == ["car-001"]
    with Store(folder) as store:
        new_profile, released_profile = list_versions(store)
        assert released_profile.key == "209a10e0f46209533bed2bef"
        assert load_pack_type_scale(store, new_profile).reference
        assert not load_pack_type_scale(store, released_profile).reference


@pytest.mark.slow
def test_a_released_checkpoint_is_passed_over(tmp_path):
    folder = unpack_fleet("fleet-2", tmp_path)
    assert list(folder.glob("checkpoints/*/*"))
    with open_fleet(folder) as fleet:
        # A new record makes the vehicle due, and changes nothing that a checkpoint depends on.
        fleet.set_records("car-001", in_service="2021-07-01")
        assert fleet.analyze().analysed == ["car-001"]
        after_upgrade = fleet.report()
        fleet.analyze(full=True)
        assert fleet.report() == after_upgrade
