"""Inference settles what physics can, stops for what it cannot, and never crashes."""

from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packsight import InputError
from packsight_ingest.formats.unit_names import unit_name
from packsight_ingest.importing import ImportOptions
from packsight_ingest.importing.joining import RowJoiner
from packsight_ingest.importing.preview import preview_file
from packsight_ingest.readers.code_pages import guess_code_page
from packsight_ingest.readers.limits import Limits
from packsight_models.protocol.signals import Telemetry, concatenate
from tests.ingest.drives import assert_is_stored, drive, log_text
from tests.ingest.log_files import START_S, csv_log, stored_times
from tests.ingest.test_loggers import SAMPLES

HEADER = "Stamp,Amps,Volts,SOC"
CAR = drive()
STEADY_LOG = csv_log(range(START_S, START_S + 600, 10), HEADER, "20,350,50")


def plain_row(row):
    return f"{row.time.timestamp():.0f},{row.current_a},{row.voltage_v},{row.soc}"


@pytest.mark.parametrize(
    ("text", "option", "answer", "first_current_a"),
    [
        (STEADY_LOG, "--current-sign", {"current_sign": "discharge-positive"}, -20),
        (
            log_text(
                "Stamp,Pack 1 current,Pack 2 current,Volts",
                lambda r: f"{r.time.timestamp()},{r.current_a},{r.current_a / 2},{r.voltage_v}",
                CAR,
            ),
            '--column "current_a=Pack',
            {"columns": {"current_a": "Pack 2 current"}},
            CAR[0].current_a / 2,
        ),
        (
            log_text(
                "Stamp,Current,Voltage",
                lambda r: f"{r.time.timestamp()},{round(10 * r.current_a)},{r.cell_v}",
                CAR,
            ),
            r"--unit current_a=A\|mA",
            {"units": {"current_a": "mA"}},
            CAR[0].current_a / 100,
        ),
        (
            log_text(
                "Stamp,Amps,Voltage",
                lambda r: f"{r.time.timestamp()},{r.current_a},{r.voltage_v * 100:.0f}",
                CAR,
            ),
            "--unit voltage_v=.*--series",
            {"series": 96},
            CAR[0].current_a,
        ),
        (
            log_text("Time,Amps,Volts", lambda r: f"{r.time:%H:%M:%S},{r.current_a},{r.voltage_v}", CAR),
            "--start 2024-05-31",
            {"start": "31.05.2024"},
            CAR[0].current_a,
        ),
        (
            log_text("Time,Amps,Volts", lambda r: f"{30 * r.elapsed_s},{r.current_a},{r.voltage_v}", CAR),
            "--unit time=ms",
            {"units": {"time": "ms"}, "start": "2024-05-31T14:00Z"},
            CAR[0].current_a,
        ),
    ],
    ids=["sign", "two packs", "unit of current", "unit of voltage", "date", "unit of time"],
)
def test_a_real_ambiguity_stops_the_import_and_the_named_option_settles_it(
    import_log, fleet, text, option, answer, first_current_a
):
    with pytest.raises(InputError, match=option):
        import_log(text)
    assert fleet.vehicles() == []
    import_log(text, **answer)
    assert fleet.telemetry("v").current_a[0] == pytest.approx(first_current_a)


def test_the_rated_capacity_tells_milliamperes_from_amperes(import_log, fleet):
    cell = drive(series=1, capacity_ah=2000)
    text = log_text("Stamp,Current,Voltage,SOC", plain_row, cell)
    import_log(text, rated_ah=2)
    assert fleet.telemetry("v").current_a[0] == pytest.approx(cell[0].current_a / 1000)


def test_a_current_that_is_only_a_size_is_refused(import_log):
    rows = drive(row_count=240)
    there_and_back = [*rows, *reversed(rows)]
    lines = [
        f"{START_S + 10 * index},{abs(row.current_a)},{row.voltage_v},{row.soc}"
        for index, row in enumerate(there_and_back)
    ]
    with pytest.raises(InputError, match="does not tell charging from discharging"):
        import_log("\n".join([HEADER, *lines]))


def test_a_file_that_does_not_show_its_sign_takes_that_of_its_like(fleet, tmp_path):
    folder = tmp_path / "logs"
    folder.mkdir()
    (folder / "a-parked.csv").write_text(STEADY_LOG)
    (folder / "b-drive.csv").write_text(
        log_text(HEADER, lambda r: f"{r.time.timestamp()},{-r.current_a},{r.voltage_v},{r.soc}", CAR)
    )
    fleet.import_files(folder, vehicle_from="file")
    assert fleet.telemetry("a-parked").current_a[0] == -20


@pytest.mark.parametrize(
    ("name", "write_time"),
    [
        ("2024-05-31 23-55-00.csv", lambda row: f"{row.time:%H:%M:%S}"),
        ("trip_31.05.2024.csv", lambda row: f"{row.time:%I:%M:%S %p}"),
        ("20240531_235458.csv", lambda row: (23 * 3600 + 55 * 60 + row.elapsed_s) % 86400),
        ("2024-May-31_23-55-00.csv", lambda row: round(1000 * row.elapsed_s)),
        ("2024-05-31T23-55-00.csv", lambda row: f"0:{row.elapsed_s // 60:02.0f}:{row.elapsed_s % 60:02.0f}"),
    ],
)
def test_times_without_a_date_take_it_from_the_files_name_and_pass_midnight(
    fleet, tmp_path, name, write_time
):
    rows = drive(start=datetime(2024, 5, 31, 23, 55, tzinfo=UTC))
    path = tmp_path / name
    path.write_text(
        log_text(
            "Time,Amps,Volts,SOC", lambda r: f"{write_time(r)},{r.current_a},{r.voltage_v},{r.soc}", rows
        )
    )
    fleet.import_files(path, vehicle="v")
    assert_is_stored(fleet.telemetry("v"), rows)


def test_trips_that_each_count_from_zero_in_one_file_are_not_mixed(import_log):
    text = log_text("Time (s),Amps,Volts", lambda r: f"{r.elapsed_s % 301},{r.current_a},{r.voltage_v}", CAR)
    with pytest.raises(InputError, match="starts again"):
        import_log(text, start="2024-05-31T14:00Z")


def test_rows_that_were_sent_twice_are_no_reason_to_stop(import_log):
    assert import_log(log_text(HEADER, plain_row, CAR * 3)).stored == len(CAR)


def test_a_prefix_that_changes_from_row_to_row_is_converted(import_log, fleet):
    import_log(csv_log([f"{START_S},1.2 A", f"{START_S + 1},450 mA"], "Time,Current,Voltage", "3.7 V"))
    assert fleet.telemetry("v").current_a.values.tolist() == [1.2, 0.45]


def test_a_few_of_the_cells_are_not_summed_into_a_pack(import_log, fleet):
    text = log_text(
        "Stamp,Amps,Cell 1,Cell 2", lambda r: f"{r.time.timestamp()},{r.current_a},{r.cell_v},{r.cell_v}", CAR
    )
    assert "no pack voltage" in import_log(text, series=96).warnings[0]
    assert "voltage_v" not in fleet.telemetry("v")


def test_a_file_with_only_the_mains_current_is_refused_by_its_true_cause(import_log):
    text = csv_log(
        ["2024-05-31 14:00:00"], "date,battery_level,charger_actual_current,charger_voltage", "72,16,230"
    )
    with pytest.raises(
        InputError, match=r"battery's current\. 'charger_actual_current' is not the battery's"
    ) as error:
        import_log(text)
    assert "format" not in str(error.value).partition("log.csv")[2]


def test_a_slow_reading_is_not_repeated_in_later_rows(import_log, fleet):
    lines = [f"{START_S + second},Pack voltage,{350 + second}" for second in range(0, 121, 30)]
    lines += [f"{START_S + second + 1},Pack current,-50" for second in (0, 120)]
    import_log("\n".join(["time,name,value", *lines]), current_sign="charge-positive")
    telemetry = fleet.telemetry("v")
    np.testing.assert_array_equal(telemetry.voltage_v, [350, 380, 410, 440, 470])
    np.testing.assert_array_equal(telemetry.current_a, [-50, np.nan, np.nan, np.nan, -50])
    assert stored_times(fleet)[0] == "2024-05-31T14:00:01"


def test_a_file_with_too_many_readings_to_join_is_refused(import_log, monkeypatch):
    monkeypatch.setattr("packsight_ingest.importing.reading.LIMITS", Limits(joined_readings=3))
    with pytest.raises(InputError, match="over 3 readings to join"):
        import_log(csv_log(range(START_S, START_S + 4), "time,name,value", "Pack current,1"))


@given(st.lists(st.tuples(st.integers(0, 200), st.integers(0, 3)), min_size=1, max_size=40, unique=True))
def test_joining_keeps_every_reading_once_and_moves_none_far(readings):
    # Each reading's value tells its second. Columns 0 and 1 are scalars, and the others are two cells.
    grid = np.full((len(readings), 4), np.nan)
    for row, (second, column) in enumerate(readings):
        grid[row, column] = 1 + second / 100
    times = np.array([second for second, _ in readings], "datetime64[s]")
    signals = {"current_a": grid[:, 0], "voltage_v": grid[:, 1], "cell_voltage_v": grid[:, 2:]}
    joiner = RowJoiner()
    joiner.add(Telemetry(times, signals))

    rows = concatenate(list(joiner.joined()))
    cells = rows.signals.get("cell_voltage_v", np.full((len(rows), 2), np.nan))
    joined = np.column_stack([rows.column("current_a"), rows.column("voltage_v"), cells])
    row_indices, columns = np.nonzero(np.isfinite(joined))
    seconds = np.round(100 * (joined[row_indices, columns] - 1)).astype(int)
    assert sorted(zip(seconds, columns, strict=True)) == sorted(readings)
    # A cell moves to its sweep, and that to a row, by at most 10 s each.
    assert np.abs(rows.time[row_indices].astype("datetime64[s]").astype(int) - seconds).max() <= 20


@pytest.mark.parametrize(
    ("text", "code_page"),
    [
        ("Köln 7", "cp1252"),
        ("Temp (°C),Strain (µm)", "cp1252"),
        ("Île-de-France – dépôt", "cp1252"),
        ("Łódź 7", "cp1250"),
        ("Автобус 7", "cp1251"),
        ("А123ВС77", "cp1251"),  # noqa: RUF001
        ("品川500あ1234", "cp932"),
        ("12가3456", "cp949"),
        ("34허7890", "cp949"),
        ("서울 교통", "cp949"),
        ("氛惫霸创", "gbk"),
        ("京A12345", "gbk"),
        ("沪B00001", "gbk"),
        ("时间,总电压,总电流", "gbk"),
        ("Temp(℃)", "gbk"),
        ("時間,總電壓,總電流", "big5"),
    ],
)
def test_the_code_page_of_one_short_word_is_found(text, code_page):
    data = f"vehicle,current_a\n{text},1.5\n".encode(code_page)
    assert data.decode(guess_code_page(data)) == data.decode(code_page)


def test_a_stray_byte_does_not_make_utf8_a_code_page():
    assert guess_code_page("Köln,1\n".encode() + b"\xff,2\n") is None


@pytest.mark.parametrize("text", ["(1.5)", "1.5-", "-1.5 A", "\u22121.5"])
def test_each_spelling_of_a_negative_number_is_read(import_log, fleet, text):
    import_log(csv_log([START_S], values=f"{text},350"))
    assert fleet.telemetry("v").current_a[0] == -1.5


def test_a_milliohm_is_no_megohm():
    assert [unit_name("insulation_kohm", unit) for unit in ("mΩ", "MΩ", "kΩ")] == ["milliohm", "Mohm", "kohm"]


FIELDS = st.sampled_from(
    [
        *(
            "",
            "0",
            "1",
            "-7.5",
            "3,712",
            "3712",
            "350",
            "1e308",
            "-inf",
            "nan",
            "12 V",
            "80%",
            "[3.7, 3.6]",
            '"',
        ),
        *(
            "12:00:01",
            "99:00",
            "2024-05-31",
            "31/05/24 1:00",
            "1717164000",
            "45443.5",
            "current",
            "cell 1",
            "x",
        ),
    ]
)
NAMES = st.sampled_from(
    [
        *(
            "time",
            "date",
            "DayNum",
            "ms",
            "Current",
            "I (mA)",
            "Charge current",
            "Discharge current",
            "voltage",
        ),
        *(
            "SOC",
            "Cell 1",
            "Cell 2",
            "Cell 99999999999",
            "cells",
            "Max cell",
            "T1",
            "T2",
            "vin",
            "",
            "1",
            "{n}",
        ),
        *("name", "value", "unit", "总电流", "odometer", "insulation", "%"),
    ]
)


@pytest.mark.slow
@settings(max_examples=80)
@given(
    st.lists(NAMES, min_size=1, max_size=6), st.lists(st.lists(FIELDS, min_size=8, max_size=8), max_size=5)
)
def test_any_table_is_read_or_refused_with_a_message(tmp_path_factory, names, rows):
    header = ["time", "Amps", *names]
    path = tmp_path_factory.mktemp("any") / "2024-05-31 14-00-00.csv"
    path.write_text("\n".join(";".join(row[: len(header)]) for row in (header, *rows)), "utf-8")
    preview = preview_file(path, ImportOptions())
    assert preview.problem or 0 < preview.rows <= len(rows)


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.sampled_from(sorted(SAMPLES)),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), st.binary(max_size=5)), min_size=1, max_size=4),
)
def test_a_mangled_log_is_read_or_refused_with_a_message(tmp_path_factory, logger, edits):
    sample = SAMPLES[logger]
    content = bytearray(sample.text.encode(sample.encoding)[:2500])
    for relative_position, removed_length, inserted in edits:
        position = int(relative_position * len(content))
        content[position : position + removed_length] = inserted
    path = tmp_path_factory.mktemp("mangled") / sample.name
    path.write_bytes(content)
    preview = preview_file(path, ImportOptions())
    assert preview.problem or 0 < preview.rows <= len(sample.rows)
