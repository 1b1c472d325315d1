"""The store keeps every row that it is given, through repeats, kills, parallel writers and damage."""

import os
import signal
import sqlite3
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import pytest
import sqlalchemy as sa
import xarray as xr
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from packsight import InputError, StorageError
from packsight_ingest.store import Store, WriteCounts, segment_update, staging
from packsight_ingest.store.catalog import schema
from packsight_ingest.store.segments.packing import pack, unpack
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import Telemetry

T0 = np.datetime64("2024-01-01", "us")


def at(seconds):
    return T0 + np.asarray(seconds) * np.timedelta64(1, "s")


def rows(seconds, **signals):
    """Make rows at these seconds after T0. By default the current is a tenth of the second."""
    seconds = np.asarray(seconds)
    signals = signals or {"current_a": seconds / 10}
    return Telemetry(at(seconds), {name: np.asarray(values, float) for name, values in signals.items()})


def segment_folders(store):
    return sorted(store.root.glob("telemetry/*/*"))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(data=st.data())
def test_packing_loses_no_digit(dtype, data):
    decimals = st.builds(
        lambda digits, places: dtype(digits / 10**places), st.integers(-(10**8), 10**8), st.integers(0, 4)
    )
    kind = data.draw(st.sampled_from([decimals, st.floats(width=32)]))
    values = data.draw(arrays(dtype, st.integers(1, 20), elements=kind | st.just(np.nan)))
    packed = pack(values)
    np.testing.assert_array_equal(unpack(packed.values, packed.attributes, dtype), values)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.lists(st.lists(st.integers(0, 60), min_size=1, max_size=25), min_size=1, max_size=4))
def test_any_order_of_overlapping_writes_gives_their_union(batches):
    with (
        tempfile.TemporaryDirectory() as folder,
        Store(folder, create=True) as store,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(segment_update, "_MAX_SEGMENT_ROWS", 9)
        for batch in batches:
            counts = store.write("v", [rows(batch)])
            assert counts.stored + counts.present + counts.repeated == len(batch)
        union = sorted({second for batch in batches for second in batch})
        stored = store.read("v")
        np.testing.assert_array_equal(stored.time, at(union))
        np.testing.assert_array_equal(stored.signals["current_a"], np.array(union) / 10)


def test_writing_twice_changes_nothing(store):
    store.write("v", [rows(range(50))])
    before = store.vehicle("v"), segment_folders(store)
    assert store.write("v", [rows(range(50))]) == WriteCounts(present=50)
    assert (store.vehicle("v"), segment_folders(store)) == before


def test_rows_at_one_instant_merge_by_signal_and_the_later_value_wins(store):
    store.write("v", [rows([0, 1], current_a=[1, 2], cell_voltage_v=[[3.5, 3.6], [3.5, np.nan]])])
    counts = store.write(
        "v", [rows([1, 1, 1], current_a=[7, 9, np.nan], cell_voltage_v=[[np.nan, 3.7, 3.8]] * 3)]
    )
    assert counts == WriteCounts(updated=1, repeated=2, conflicts=2)
    stored = store.read("v").signals
    np.testing.assert_array_equal(stored["current_a"], [1, 9])
    np.testing.assert_array_equal(stored["cell_voltage_v"], np.float32([[3.5, 3.6, np.nan], [3.5, 3.7, 3.8]]))


def test_a_write_too_large_for_memory_arrives_whole(store, monkeypatch):
    monkeypatch.setattr(staging, "_MAX_VALUES_IN_MEMORY", 50)
    with store.transaction() as transaction:
        for first in (60, 0, 40, 20):
            transaction.add("a", rows(range(first, first + 20)))
            transaction.add("b", rows([first]))
        transaction.commit()
    np.testing.assert_array_equal(store.read("a").signals["current_a"], np.arange(80) / 10)
    assert store.vehicle("b").rows == 4


def test_a_segment_opens_in_plain_xarray_and_an_id_is_never_a_path(store):
    store.write("../../bus 8", [rows([0, 10], voltage_v=[350.1, np.nan], cell_voltage_v=[[3.712, 3.7]] * 2)])
    (path,) = segment_folders(store)
    with warnings.catch_warnings(action="error"):
        opened = xr.open_zarr(path).load()
    assert opened.voltage_v.attrs["units"] == "V"
    np.testing.assert_allclose(opened.voltage_v, [350.1, np.nan])
    np.testing.assert_array_equal(opened.time, at([0, 10]))
    assert float(opened.cell_voltage_v.sel(cell=1)[0]) == pytest.approx(3.712)


def test_removing_a_range_keeps_the_rest_and_a_reader_keeps_its_view(store):
    store.write("v", [rows(range(10))], PackSpec(rated_ah=50))
    reader = store.scan("v")
    assert store.remove("v", at(3), at(7)) == 4
    store.sweep()
    assert sum(map(len, reader)) == 10
    np.testing.assert_array_equal(store.read("v").time, at([0, 1, 2, 7, 8, 9]))
    assert store.vehicle("v").spec.rated_ah == 50
    assert store.remove("v") == 6
    store.sweep(grace_s=0)
    assert store.vehicles() == segment_folders(store) == []


# This process writes to two vehicles at once, and kills itself at the given file operation or statement.
WRITER = """
import os, signal, sys
import numpy as np
import sqlalchemy as sa
from packsight_ingest.store import Store
from packsight_models.protocol.signals import Telemetry

offset, writes, kill_at_step = map(int, sys.argv[2:])
store = Store(sys.argv[1], create=True)
steps = 0

def step(*_):
    global steps
    steps += 1
    if steps == kill_at_step:
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(lambda event, arguments: event in ("os.mkdir", "os.utime") and step())
sa.event.listen(sa.Engine, "after_cursor_execute", step)
for number in range(writes):
    seconds = np.arange(10) * 1000 + 100 * offset + number
    with store.transaction() as transaction:
        for name in "ab":
            time = np.datetime64("2024-01-01") + seconds.astype("m8[s]")
            transaction.add(name, Telemetry(time, {"current_a": seconds / 10}))
        transaction.commit()
print(steps)
"""


def start_writer(root, offset, writes=1, kill_at_step=-1):
    """Each write gives both vehicles ten rows. Writers with different offsets write different times."""
    command = [sys.executable, "-c", WRITER, root, str(offset), str(writes), str(kill_at_step)]
    return subprocess.Popen(command, stdout=subprocess.PIPE)


def row_counts(store):
    return [len(store.read(vehicle_id)) for vehicle_id in "ab"]


@pytest.mark.slow
def test_a_kill_at_any_step_leaves_all_or_nothing(store):
    start_writer(store.root, offset=0).communicate()
    output, _ = start_writer(store.root, offset=1).communicate()
    step_count = int(output)
    for step in {*np.linspace(2, step_count, 6).astype(int), step_count - 2}:
        killed = start_writer(store.root, offset=2, kill_at_step=step)
        killed.communicate()
        assert killed.returncode == -signal.SIGKILL
        assert row_counts(store) == [20, 20]
    start_writer(store.root, offset=2).communicate()
    store.sweep(grace_s=0)
    assert row_counts(store) == [30, 30]
    assert len(segment_folders(store)) == 2


@pytest.mark.slow
def test_writers_at_once_on_a_new_fleet_lose_nothing(tmp_path):
    writers = [start_writer(tmp_path / "new", offset, writes=6) for offset in range(3)]
    for writer in writers:
        writer.communicate()
    assert [writer.returncode for writer in writers] == [0, 0, 0]
    with Store(tmp_path / "new") as store:
        assert row_counts(store) == [180, 180]


def overwrite_end(path):
    path.write_bytes(path.read_bytes()[:-9] + b"123456789")


@pytest.mark.parametrize("damage", [os.remove, overwrite_end])
def test_a_damaged_chunk_is_an_error_and_never_zeros(store, damage):
    store.write("v", [rows(range(500))])
    damage(segment_folders(store)[0] / "current_a" / "c.0")
    with pytest.raises(StorageError, match="damaged"):
        store.read("v")
    assert store.remove("v") == 500


def test_the_migrations_build_the_tables_that_the_schema_declares(store):
    with sa.create_engine(f"sqlite:///{store.root / 'catalog.sqlite'}").connect() as connection:
        context = MigrationContext.configure(connection)
        assert compare_metadata(context, schema.metadata) == []
        assert context.get_current_revision() == schema.FORMAT_VERSION


def test_a_catalog_from_a_later_release_is_refused(store):
    with sqlite3.connect(store.root / "catalog.sqlite") as connection:
        connection.execute("UPDATE alembic_version SET version_num = '999'")
    with pytest.raises(InputError, match="format version 999"):
        Store(store.root)


def test_changes_to_several_repositories_in_one_transaction_fall_together(store):
    def change_and_fail():
        with store.catalog.writing():
            store.users.save_role("night shift", "viewer")
            store.signing.save("edition", "[1, 1]")
            assert store.users.find("night shift")
            raise InputError("Stop.")

    with pytest.raises(InputError):
        change_and_fail()
    assert store.users.all() == []
    assert store.signing.find("edition") is None


def test_a_key_that_no_row_could_have_is_not_found(store):
    for repository in (store.alerts, store.jobs, store.model_versions, store.rollouts):
        assert repository.find(2**64) is None
    for repository in (store.devices, store.signing, store.users):
        assert repository.find("\ud800") is None


def test_any_text_in_a_json_column_comes_back(store):
    settings = {"name": "Köln \ud800 \0", "figure": 0.1 + 0.2}
    store.pack_types.save_settings("type", settings)
    assert store.pack_types.settings("type") == settings
