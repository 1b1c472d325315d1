"""Fixtures for the tests of the analysis."""

import shutil

import pytest

from packsight import open_fleet


@pytest.fixture
def analysed_folder(simulated, tmp_path):
    """A copy of the analysed simulated fleet, which a test may change."""
    return shutil.copytree(simulated / "fleet", tmp_path / "analysed")


@pytest.fixture
def analysed_fleet(analysed_folder):
    """That copy, open. Its vehicles are bus-004, car-001, car-003 and van-002."""
    with open_fleet(analysed_folder) as fleet:
        yield fleet
