"""Whatever a file holds, it is read rightly or refused with a message."""

import csv
import gzip
import io
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.hostile import REFUSAL_BY_WRITER
from packsight import InputError
from packsight_ingest.formats import builtin_formats, recognise
from packsight_ingest.importing import ImportOptions
from packsight_ingest.importing.reading import FileReader
from packsight_ingest.readers import TableOptions, open_sheets
from packsight_models.protocol.signals import concatenate
from tests.ingest.log_files import START_S

BERLIN = ZoneInfo("Europe/Berlin")
BEFORE_CLOCK_CHANGE = datetime(2024, 10, 26, 23, 30, tzinfo=UTC)
"""An hour and a half before Berlin's clocks go back."""
COLUMN_NAMES = ["time", "vehicle", "current_a", "voltage_v", "cell_voltage_v_1"]
UNITS_ROW = ["", "", "A", "V", "V"]
VEHICLE_BY_ENCODING = {
    "utf-8": "Köln 公交",
    "utf-8-sig": "Köln",
    "utf-16": "公交",
    "cp1252": "Köln",
    "gbk": "公交车",
}
FILE_KINDS = ["csv", "ndjson", "parquet", "excel"]
INTACT_ROW_COUNT = 20


def berlin_spreadsheet_date(time):
    local_s = (time + time.astimezone(BERLIN).utcoffset()).timestamp()
    serial_date_of_1970 = 25569
    return f"{local_s / 86400 + serial_date_of_1970:.8f}"


TIME_WRITERS = [
    lambda time: f"{time:%Y-%m-%dT%H:%M:%SZ}",
    lambda time: time.astimezone(BERLIN).isoformat(),
    lambda time: f"{time.timestamp() * 1000:.0f}",
    lambda time: f"{time.astimezone(BERLIN):%d.%m.%Y %H:%M:%S}",
    lambda time: f"{time.astimezone(BERLIN):%m/%d/%Y %I:%M:%S %p}",
    berlin_spreadsheet_date,
]


def read_file(path):
    """Read as an import does, but with no store. Return the (vehicle, rows) pairs and the report."""
    options = ImportOptions(table=TableOptions(timezone="Europe/Berlin"), current_sign="charge-positive")
    with open_sheets(path, options.table) as sheets:
        layout = recognise(sheets, list(builtin_formats().values()), options.table)
        reader = FileReader(layout, options)
        return list(reader.rows(progress=lambda fraction: None)), reader.report


def count_rows(path):
    parts, _ = read_file(path)
    return sum(len(rows) for _, rows in parts)


def save_in_any_style(data, times, values):
    """Write a log with drawn choices of encoding, spelling and layout. Return its bytes and its vehicle."""

    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    encoding = one_of(*VEHICLE_BY_ENCODING)
    separator = one_of(",", ";", "\t")
    write_time = one_of(*TIME_WRITERS)
    decimal_mark = one_of(".", ",")
    padding = one_of("", " ")
    change_case = one_of(str.lower, str.upper, str.title)

    vehicle = VEHICLE_BY_ENCODING[encoding]
    header = [padding + change_case(name) + padding for name in COLUMN_NAMES]
    rows = [
        [write_time(time), vehicle, *(padding + str(value).replace(".", decimal_mark) for value in row)]
        for time, row in zip(times, values, strict=True)
    ]
    layout_rows = st.sampled_from([[], [""] * len(COLUMN_NAMES), header])
    for layout_row in data.draw(st.lists(layout_rows, max_size=3)):
        rows.insert(data.draw(st.integers(1, len(rows))), layout_row)
    title_rows = one_of([], [["Depot log"], []])
    units_rows = one_of([], [UNITS_ROW])

    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=one_of("\n", "\r\n", "\r"))
    writer.writerows([*title_rows, header, *units_rows, *rows])
    compress = one_of(bytes, gzip.compress)
    return compress(text.getvalue().encode(encoding)), vehicle


def intact_file(kind):
    times = START_S + np.arange(INTACT_ROW_COUNT)
    frame = pl.DataFrame({"time": times, "vehicle": "v", "current_a": 1.5, "voltage_v": 350})
    content = io.BytesIO()
    getattr(frame, f"write_{kind}")(content)
    return content.getvalue()


@pytest.mark.slow
@settings(max_examples=120)
@given(st.data())
def test_a_file_as_people_save_it_reads_as_the_clean_one(tmp_path_factory, data):
    # In tenths of an ampere, tenths of a volt, and millivolts.
    readings = st.tuples(st.integers(-3000, 3000), st.integers(3000, 4000), st.integers(3001, 4199))
    values = np.array(data.draw(st.lists(readings, min_size=12, max_size=20))) / [10, 10, 1000]
    times = [BEFORE_CLOCK_CHANGE + timedelta(minutes=20 * row, seconds=7) for row in range(len(values))]
    content, vehicle = save_in_any_style(data, times, values)
    path = tmp_path_factory.mktemp("saved") / "log"
    path.write_bytes(content)

    parts, report = read_file(path)
    assert {vehicle_id for vehicle_id, _ in parts} == {vehicle}
    assert report.unreadable == 0
    rows = concatenate([part for _, part in parts])
    assert rows.time.tolist() == [time.replace(tzinfo=None) for time in times]
    assert np.array_equal(rows.column("current_a"), values[:, 0])
    assert np.array_equal(rows.column("voltage_v"), values[:, 1])
    assert np.array_equal(rows.signals["cell_voltage_v"], values[:, 2:].astype(np.float32))


@pytest.mark.parametrize("kind", FILE_KINDS)
def test_each_kind_of_file_is_told_by_its_content_and_read_whole(tmp_path, kind):
    path = tmp_path / "log"
    path.write_bytes(intact_file(kind))
    assert count_rows(path) == INTACT_ROW_COUNT


@pytest.mark.slow
@pytest.mark.parametrize("kind", FILE_KINDS)
@given(
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=5)), min_size=1, max_size=4
    )
)
def test_a_mangled_file_gains_no_rows_and_raises_nothing_but_input_error(tmp_path_factory, kind, edits):
    content = bytearray(intact_file(kind))
    for relative_position, removed_length, inserted in edits:
        position = int(relative_position * len(content))
        content[position : position + removed_length] = inserted
    path = tmp_path_factory.mktemp("mangled") / "log"
    path.write_bytes(content)
    with suppress(InputError):
        assert 0 < count_rows(path) <= INTACT_ROW_COUNT


@pytest.mark.slow
@pytest.mark.parametrize("write", REFUSAL_BY_WRITER)
def test_a_file_past_the_limits_is_refused(fleet, tmp_path, write):
    write(tmp_path / "file")
    with pytest.raises(InputError, match=REFUSAL_BY_WRITER[write]):
        fleet.import_files(tmp_path / "file", vehicle="v")
