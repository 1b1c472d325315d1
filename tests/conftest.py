"""Fixtures for the whole suite: the measured data, the command line and seeded property tests."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from packsight import open_fleet
from packsight_ingest.store import Store

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def lacking():
    """Skip for want of something outside the checkout; in CI, which must have it, fail."""
    return pytest.fail if os.environ.get("CI") else pytest.skip


@pytest.fixture(scope="session")
def data_dir(lacking):
    folder = Path(os.environ.get("PACKSIGHT_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        lacking("the public data sets are absent: point PACKSIGHT_DATA at them (docs/methods/data.md)")
    return folder


@pytest.fixture(scope="session")
def packsight():
    """Run the real command in its own process, and check its exit code."""

    def run(*arguments, code=0, **options):
        command = [sys.executable, "-m", "packsight", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
        assert done.returncode == code, done.stdout + done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture
def fleet(tmp_path):
    with open_fleet(tmp_path / "fleet", create=True) as opened:
        yield opened


@pytest.fixture
def store(tmp_path):
    """The same folder as `fleet`."""
    with Store(tmp_path / "fleet", create=True) as opened:
        yield opened


@pytest.fixture(scope="session")
def simulated(tmp_path_factory, packsight):
    """A folder with simulated `files`, and a `fleet` that has them analysed. Do not change it."""
    folder = tmp_path_factory.mktemp("simulated")
    packsight("simulate", "--vehicles", 4, "--days", 60, "--seed", 7, "-o", folder / "files")
    with open_fleet(folder / "fleet", create=True) as opened:
        opened.import_files(folder / "files")
        assert not opened.analyze().failed
    return folder
