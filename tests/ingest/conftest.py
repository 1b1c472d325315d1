"""Fixtures for the tests of importing."""

import pytest


@pytest.fixture
def import_log(fleet, tmp_path):
    """Save text or bytes as a file and import it, as vehicle "v" unless the options say otherwise."""

    def save_and_import(content, vehicle="v", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fleet.import_files(path, vehicle=vehicle, **options)

    return save_and_import
