"""A full disk, damage and a store that does not answer: each is reported plainly, and spreads no harm."""

import os
import resource
import shutil
import socket

import pytest

from packsight import StorageError, open_fleet


@pytest.fixture
def copy(simulated, tmp_path):
    """Return the folder of an analysed fleet that the test may damage."""
    return shutil.copytree(simulated / "fleet", tmp_path / "copy")


@pytest.fixture
def closed_port():
    """Hold a port on loopback for the whole test, with nothing listening."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def report_of(folder):
    with open_fleet(folder) as fleet:
        return fleet.report()


def fill_the_disk():
    """Make the kernel refuse to write past 40 kB of any file, as it does when no room is left."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "exit_code"), [("import", 1), ("analyze", 1), ("export", 2), ("backup", 1)]
)
def test_a_full_disk_changes_nothing(packsight, copy, simulated, tmp_path, command, exit_code):
    arguments = {
        "import": [simulated / "files" / "car-001.parquet", "--vehicle", "another"],
        "analyze": ["--full"],
        "export": ["car-001", "-o", tmp_path / "out.csv"],
        "backup": [tmp_path / "backup"],
    }
    report_before = report_of(copy)
    segments_before = set(copy.glob("telemetry/*/*"))
    failure = packsight(
        command, *arguments[command], "--fleet", copy, code=exit_code, preexec_fn=fill_the_disk
    )
    assert "space" in failure.stderr
    assert report_of(copy) == report_before
    assert set(copy.glob("telemetry/*/*")) == segments_before
    assert list(tmp_path.iterdir()) == [copy]


@pytest.mark.slow
def test_a_bucket_that_does_not_answer_is_no_damage_and_costs_no_result(packsight, copy, closed_port):
    environment = os.environ | {
        "PACKSIGHT_BUCKET_URL": "s3://fleet",
        "AWS_ENDPOINT": f"http://127.0.0.1:{closed_port}",
        "AWS_ALLOW_HTTP": "true",
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "NO_PROXY": "127.0.0.1",
    }
    before = report_of(copy)
    for command in (["analyze", "--full"], ["verify"]):
        failure = packsight(*command, "--fleet", copy, code=1, env=environment)
        assert "bucket can be reached" in failure.stderr
        assert "damaged" not in failure.stdout + failure.stderr
    assert report_of(copy) == before


def test_a_database_that_does_not_answer_is_named_without_its_password(
    fleet, tmp_path, closed_port, monkeypatch
):
    monkeypatch.setenv("PACKSIGHT_DATABASE_URL", f"postgresql://me:hush@127.0.0.1:{closed_port}/fleet")
    with pytest.raises(StorageError, match=f"{closed_port}.*that it is running") as failure:
        open_fleet(tmp_path / "fleet")
    assert "hush" not in str(failure.value)


@pytest.mark.slow
def test_verify_names_each_damage_and_its_remedy_works(packsight, copy):
    chunk = next(copy.glob("telemetry/car-001*/*/cell_voltage_v/c.0.0"))
    chunk.write_bytes(chunk.read_bytes()[:-9] + b"bit rot!!")
    metadata = next(copy.glob("telemetry/van-002*/*/zarr.json"))
    metadata.write_text(metadata.read_text().replace('"scale_factor": 0.1', '"scale_factor": 0.5'))
    next(copy.glob("traces/bus-004*/*/soc/c.0")).unlink()
    lines = sorted(packsight("verify", "--fleet", copy, code=1).stdout.splitlines())
    assert [line.split(",")[0] for line in lines] == ["bus-004", "car-001", "van-002"]
    assert "analyze --full" in lines[0]
    with open_fleet(copy) as fleet:
        for name in ("car-001", "van-002"):
            fleet.remove(name)
        assert not fleet.analyze(full=True).failed
    assert "Nothing is damaged" in packsight("verify", "--fleet", copy).stdout
