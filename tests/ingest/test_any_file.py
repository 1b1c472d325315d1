"""Whatever a file holds, it is read rightly or refused with a message."""

import csv
import gzip
import io
from contextlib import nullcontext, suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.hostile import FILES
from packsight import InputError
from packsight_ingest.formats import builtin_formats
from packsight_ingest.formats.matching import recognise
from packsight_ingest.importing import ImportOptions
from packsight_ingest.importing.reading import FileReader
from packsight_ingest.readers import open_sheets
from packsight_models.protocol.signals import concatenate

BERLIN = ZoneInfo("Europe/Berlin")
# An hour and a half before Berlin's clocks go back.
START = datetime(2024, 10, 26, 23, 30, tzinfo=UTC)
NAMES, UNITS = ["time", "vehicle", "current_a", "voltage_v", "cell_voltage_v_1"], ["", "", "A", "V", "V"]
SPELLINGS = [
    lambda time: f"{time:%Y-%m-%dT%H:%M:%SZ}",
    lambda time: time.astimezone(BERLIN).isoformat(),
    lambda time: f"{time.timestamp() * 1000:.0f}",
    lambda time: f"{time.astimezone(BERLIN):%d.%m.%Y %H:%M:%S}",
    lambda time: f"{time.astimezone(BERLIN):%m/%d/%Y %I:%M:%S %p}",
    lambda time: f"{(time + time.astimezone(BERLIN).utcoffset()).timestamp() / 86400 + 25569:.8f}",
]
NAME_IN = {"utf-8": "Köln 公交", "utf-8-sig": "Köln", "utf-16": "公交", "cp1252": "Köln", "gbk": "公交车"}


def read(path):
    options = ImportOptions(timezone="Europe/Berlin", current_sign="charge-positive")
    with open_sheets(path, options.table) as sheets:
        layout = recognise(sheets, list(builtin_formats().values()), options.table)
        reader = FileReader(layout, options)
        return list(reader.rows(lambda share: None)), reader.report


@settings(max_examples=120)
@given(st.data())
def test_a_file_as_people_save_it_reads_as_the_clean_one(tmp_path_factory, data):
    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    readings = st.tuples(st.integers(-3000, 3000), st.integers(3000, 4000), st.integers(3001, 4199))
    values = np.array(data.draw(st.lists(readings, min_size=12, max_size=20))) / [10, 10, 1000]
    times = [START + timedelta(minutes=20 * k, seconds=7) for k in range(len(values))]
    encoding, separator, spell = one_of(*NAME_IN), one_of(",", ";", "\t"), one_of(*SPELLINGS)
    mark, pad, case = one_of(".", ","), one_of("", " "), one_of(str.lower, str.upper, str.title)
    header = [pad + case(name) + pad for name in NAMES]
    rows = [
        [spell(time), NAME_IN[encoding], *(pad + str(value).replace(".", mark) for value in own)]
        for time, own in zip(times, values, strict=True)
    ]
    for extra in data.draw(st.lists(st.sampled_from([[], [""] * len(NAMES), header]), max_size=3)):
        rows.insert(data.draw(st.integers(1, len(rows))), extra)
    rows = [*one_of([], [["Depot log"], []]), header, *one_of([], [UNITS]), *rows]
    writer = csv.writer(text := io.StringIO(), delimiter=separator, lineterminator=one_of("\n", "\r\n", "\r"))
    writer.writerows(rows)
    path = tmp_path_factory.mktemp("saved") / "log"
    path.write_bytes(one_of(bytes, gzip.compress)(text.getvalue().encode(encoding)))

    parts, report = read(path)
    found = concatenate([part for _, part in parts])
    assert ({name for name, _ in parts}, report.unreadable) == ({NAME_IN[encoding]}, 0)
    assert found.time.tolist() == [time.replace(tzinfo=None) for time in times]
    assert np.array_equal(
        np.column_stack([found.column("current_a"), found.column("voltage_v")]), values[:, :2]
    )
    assert np.array_equal(found.signals["cell_voltage_v"], values[:, 2:].astype(np.float32))


@pytest.mark.parametrize("kind", ["csv", "ndjson", "parquet", "excel"])
@given(changes=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=5)), max_size=4))
def test_a_mangled_file_is_read_or_refused(tmp_path_factory, kind, changes):
    frame = pl.DataFrame(
        {"time": 1_717_164_000 + np.arange(20), "vehicle": "v", "current_a": 1.5, "voltage_v": 350}
    )
    getattr(frame, f"write_{kind}")(whole := io.BytesIO())
    content, path = bytearray(whole.getvalue()), tmp_path_factory.mktemp("mangled") / "log"
    for share, lost, put in changes:
        content[(at := int(share * len(content))) : at + lost] = put
    path.write_bytes(content)
    with suppress(InputError) if changes else nullcontext():
        assert 0 < sum(len(part) for _, part in read(path)[0]) <= 20


@pytest.mark.parametrize(("write", "words"), FILES.items(), ids=[write.__name__ for write in FILES])
def test_a_file_past_the_limits_is_refused(fleet, tmp_path, write, words):
    write(tmp_path / "file")
    with pytest.raises(InputError, match=words):
        fleet.import_files(tmp_path / "file", vehicle="v")
