"""A backup has the settings and only sound segments, and what it restores is private."""

import tomllib

import numpy as np
import pytest

from packsight import StorageError
from packsight_ingest.store import Store
from packsight_ingest.store.backup import back_up, restore
from packsight_models.protocol.signals import Telemetry

SETTINGS = """\
# The depot's relay.
smtp_url = "smtp://127.0.0.1:25"
keep_audit_days = 400
"""


def ignore(fraction):
    pass


@pytest.fixture(autouse=True)
def rows(store):
    time = np.datetime64("2024-01-01", "us") + np.arange(500) * np.timedelta64(1, "s")
    store.write("bus", [Telemetry(time, {"current_a": np.arange(500.0)})])


def rot(root):
    chunk = next(root.glob("telemetry/*/*/current_a/c.0"))
    chunk.write_bytes(chunk.read_bytes()[:-9] + b"bit rot!!")


@pytest.mark.slow
def test_the_settings_come_back_and_no_file_is_open_to_other_users(packsight, store, tmp_path):
    (store.root / "packsight.toml").write_text(SETTINGS)
    packsight("backup", tmp_path / "backup", "--fleet", store.root, umask=0)
    packsight("restore", tmp_path / "backup", "--fleet", tmp_path / "restored", umask=0)
    for folder in (tmp_path / "backup", tmp_path / "restored"):
        assert (folder / "packsight.toml").read_text() == SETTINGS
        assert [path for path in (folder, *folder.rglob("*")) if path.stat().st_mode & 0o077] == []


def test_neither_a_backup_nor_its_restored_fleet_points_at_the_live_database(store, tmp_path):
    live_settings = f'database_url = "postgresql://127.0.0.1/live"\n{SETTINGS}'
    (store.root / "packsight.toml").write_text(live_settings)
    back_up(store, tmp_path / "backup", ignore)
    assert (tmp_path / "backup" / "packsight.original.toml").read_text() == live_settings
    with Store(tmp_path / "backup") as backup:
        assert backup.vehicle("bus").rows == 500

    (tmp_path / "restored").mkdir()
    (tmp_path / "restored" / "packsight.toml").write_text("keep_audit_days = 7\n")
    with Store(tmp_path / "restored", create=True) as restored:
        restore(tmp_path / "backup", restored, ignore)
    settings = tomllib.loads((restored.root / "packsight.toml").read_text())
    assert settings == {"keep_audit_days": 7, "smtp_url": "smtp://127.0.0.1:25"}


def test_a_damaged_chunk_stops_a_backup_and_is_named(store, tmp_path):
    rot(store.root)
    with pytest.raises(StorageError, match=r"bus, 2024-01-01.*current_a/c.0 fails its checksum"):
        back_up(store, tmp_path / "backup", ignore)
    assert list(tmp_path.iterdir()) == [store.root]


def test_a_backup_that_was_damaged_since_restores_nothing(store, tmp_path):
    back_up(store, tmp_path / "backup", ignore)
    rot(tmp_path / "backup")
    with Store(tmp_path / "restored", create=True) as restored:
        with pytest.raises(StorageError, match=r"backup/telemetry.*is damaged"):
            restore(tmp_path / "backup", restored, ignore)
        assert restored.registrations() == []
