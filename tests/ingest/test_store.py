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
    seconds = np.asarray(seconds)
    return Telemetry(
        at(seconds), {n: np.asarray(v, float) for n, v in (signals or {"current_a": seconds / 10}).items()}
    )


def files_of(store):
    return sorted(store.root.glob("telemetry/*/*"))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(data=st.data())
def test_packing_loses_no_digit(dtype, data):
    decimals = st.builds(lambda n, d: dtype(n / 10**d), st.integers(-(10**8), 10**8), st.integers(0, 4))
    kind = data.draw(st.sampled_from([decimals, st.floats(width=32)]))
    values = data.draw(arrays(dtype, st.integers(1, 20), elements=kind | st.just(np.nan)))
    packed = pack(values)
    np.testing.assert_array_equal(unpack(packed.values, packed.attributes, dtype), values)


@settings(max_examples=15)
@given(st.lists(st.lists(st.integers(0, 60), min_size=1, max_size=25), min_size=1, max_size=4))
def test_any_order_of_overlapping_writes_gives_their_union(batches):
    with (
        tempfile.TemporaryDirectory() as folder,
        Store(folder, create=True) as store,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(segment_update, "_SEGMENT_ROWS", 9)
        for batch in batches:
            counts = store.write("v", [rows(batch)])
            assert counts.stored + counts.present + counts.repeated == len(batch)
        union, found = sorted({second for batch in batches for second in batch}), store.read("v")
        np.testing.assert_array_equal(found.time, at(union))
        np.testing.assert_array_equal(found.signals["current_a"], np.array(union) / 10)


def test_writing_twice_changes_nothing(store):
    store.write("v", [rows(range(50))])
    before = store.vehicle("v"), files_of(store)
    assert store.write("v", [rows(range(50))]) == WriteCounts(present=50)
    assert (store.vehicle("v"), files_of(store)) == before


def test_rows_at_one_instant_merge_by_signal_and_the_later_value_wins(store):
    store.write("v", [rows([0, 1], current_a=[1, 2], cell_voltage_v=[[3.5, 3.6], [3.5, np.nan]])])
    counts = store.write(
        "v", [rows([1, 1, 1], current_a=[7, 9, np.nan], cell_voltage_v=[[np.nan, 3.7, 3.8]] * 3)]
    )
    assert counts == WriteCounts(updated=1, repeated=2, conflicts=2)
    found = store.read("v").signals
    np.testing.assert_array_equal(found["current_a"], [1, 9])
    np.testing.assert_array_equal(found["cell_voltage_v"], np.float32([[3.5, 3.6, np.nan], [3.5, 3.7, 3.8]]))


def test_a_write_too_large_for_memory_arrives_whole(store, monkeypatch):
    monkeypatch.setattr(staging, "_HELD_VALUES", 50)
    with store.transaction() as transaction:
        for first in (60, 0, 40, 20):
            transaction.add("a", rows(range(first, first + 20)))
            transaction.add("b", rows([first]))
        transaction.commit()
    np.testing.assert_array_equal(store.read("a").signals["current_a"], np.arange(80) / 10)
    assert store.vehicle("b").rows == 4


def test_a_segment_opens_in_plain_xarray_and_an_id_is_never_a_path(store):
    store.write("../../bus 8", [rows([0, 10], voltage_v=[350.1, np.nan], cell_voltage_v=[[3.712, 3.7]] * 2)])
    (path,) = files_of(store)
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
    assert store.vehicles() == files_of(store) == []


WRITER = """
import os, signal, sys
import numpy as np
import sqlalchemy as sa
from packsight_ingest.store import Store
from packsight_models.protocol.signals import Telemetry

root, offset, writes, fatal = sys.argv[1], *map(int, sys.argv[2:])
store, steps = Store(root, create=True), 0

def step(*_):
    global steps
    steps += 1
    if steps == fatal:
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


def writer(root, *numbers):
    return subprocess.Popen([sys.executable, "-c", WRITER, root, *map(str, numbers)], stdout=subprocess.PIPE)


def test_a_kill_at_any_step_leaves_all_or_nothing(store):
    writer(store.root, 0, 1, -1).communicate()
    steps = int(writer(store.root, 1, 1, -1).communicate()[0])
    for fatal in {*np.linspace(2, steps, 6).astype(int), steps - 2}:
        killed = writer(store.root, 2, 1, fatal)
        killed.communicate()
        assert killed.returncode == -signal.SIGKILL
        assert [len(store.read(name)) for name in "ab"] == [20, 20]
    writer(store.root, 2, 1, -1).communicate()
    store.sweep(grace_s=0)
    assert [len(store.read(name)) for name in "ab"] == [30, 30]
    assert len(files_of(store)) == 2


def test_writers_at_once_on_a_new_fleet_lose_nothing(tmp_path):
    writers = [writer(tmp_path / "new", offset, 6, -1) for offset in range(3)]
    assert [process.communicate() and process.returncode for process in writers] == [0, 0, 0]
    with Store(tmp_path / "new") as store:
        assert [len(store.read(name)) for name in "ab"] == [180, 180]


@pytest.mark.parametrize(
    "harm", [os.remove, lambda path: path.write_bytes(path.read_bytes()[:-9] + b"123456789")]
)
def test_a_damaged_chunk_is_an_error_and_never_zeros(store, harm):
    store.write("v", [rows(range(500))])
    harm(files_of(store)[0] / "current_a" / "c.0")
    with pytest.raises(StorageError, match="damaged"):
        store.read("v")
    assert store.remove("v") == 500


def test_the_migrations_build_the_schema_and_a_later_format_is_refused(store):
    path = store.root / "catalog.sqlite"
    with sa.create_engine(f"sqlite:///{path}").connect() as connection:
        context = MigrationContext.configure(connection)
        assert compare_metadata(context, schema.metadata) == []
        assert context.get_current_revision() == schema.FORMAT_VERSION
    with sqlite3.connect(path) as connection:
        connection.execute("UPDATE alembic_version SET version_num = '999'")
    with pytest.raises(InputError, match="format version 999"):
        Store(store.root)


def test_any_text_in_a_json_column_comes_back(store):
    settings = {"name": "Köln \ud800 \0", "figure": 0.1 + 0.2}
    store.pack_types.save_settings("type", settings)
    assert store.pack_types.settings("type") == settings
