"""A folder belongs to one catalog, and an older fleet is paired with its own without any loss."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

from packsight import InputError
from packsight_ingest.store import Store
from packsight_models.protocol.signals import Telemetry

ROWS = Telemetry(
    np.array(["2024-01-01", "2024-01-02"], "datetime64[us]"), {"current_a": np.array([1.0, 2.0])}
)


def segment_folders(root):
    return set(root.glob("telemetry/*/*"))


@pytest.fixture
def released_fleet(tmp_path):
    """Return the folder of a fleet that a release wrote, and that has not been opened since."""
    with tarfile.open(Path(__file__).parents[1] / "fixtures" / "fleet-2.tar.xz") as archive:
        archive.extractall(tmp_path / "released", filter="data")
    return tmp_path / "released" / "fleet"


@pytest.mark.parametrize("create", [True, False])
def test_no_second_catalog_is_made_in_a_folder_whose_catalog_is_elsewhere(store, tmp_path, create):
    store.write("bus", [ROWS])
    store.close()
    catalog = store.catalog.path.rename(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="database_url"):
        Store(store.root, create=create)
    assert not store.catalog.path.exists()
    catalog.rename(store.catalog.path)
    assert len(store.read("bus")) == 2


def test_a_running_store_neither_writes_nor_sweeps_once_its_folder_is_another_fleets(store, tmp_path):
    with Store(tmp_path / "other", create=True) as other:
        other.write("van", [ROWS])
    store.write("bus", [ROWS])
    for name in ("identity", "telemetry"):
        shutil.copytree(other.root / name, store.root / name, dirs_exist_ok=True)
    before = segment_folders(store.root)
    for change in (
        lambda: store.sweep(grace_s=0),
        lambda: store.write("car", [ROWS]),
        lambda: store.remove("bus"),
    ):
        with pytest.raises(InputError, match="whose catalog is not"):
            change()
    assert segment_folders(store.root) == before


def test_a_new_catalog_cannot_claim_an_older_fleet_that_has_no_identity_yet(released_fleet):
    before = segment_folders(released_fleet)
    (released_fleet / "catalog.sqlite").rename(released_fleet / "elsewhere")
    with pytest.raises(InputError, match="database_url"):
        Store(released_fleet, create=True)
    assert segment_folders(released_fleet) == before


def test_an_older_fleet_spares_the_files_that_it_found_unlisted_and_sweeps_its_own(released_fleet, store):
    store.write("of another catalog", [ROWS])
    shutil.copytree(store.root / "telemetry", released_fleet / "telemetry", dirs_exist_ok=True)
    before = segment_folders(released_fleet)
    with Store(released_fleet) as migrated:
        migrated.write("new", [ROWS])
        migrated.remove("new", start=ROWS.time[0])
        assert len(segment_folders(released_fleet)) == len(before) + 1
        migrated.sweep(grace_s=0)
    assert segment_folders(released_fleet) == before


def test_a_lost_identity_file_is_written_again_by_the_catalog_whose_files_are_there(store):
    store.write("bus", [ROWS])
    identity_file = store.root / "identity" / "fleet.json"
    content = identity_file.read_bytes()
    identity_file.write_bytes(content[:9])
    store.write("van", [ROWS])
    assert identity_file.read_bytes() == content
