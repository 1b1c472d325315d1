"""CAN logs of every kind import to the same rows, at their true times, or are refused with the true cause."""

import gzip
import struct
import zlib
from contextlib import suppress
from datetime import UTC, datetime

import can
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packsight_ingest.readers import Header
from packsight_ingest.readers.decoded.can_log import can_sheet
from packsight_models.protocol.errors import InputError

DBC = """VERSION ""
BO_ 256 Pack: 8 BMS
 SG_ Amps : 0|16@1- (0.1,0) [-1000|1000] "A" Vector__XXX
 SG_ Volts : 16|16@1+ (0.1,0) [0|1000] "V" Vector__XXX
 SG_ Dod : 32|16@1+ (0.1,0) [0|100] "%" Vector__XXX
BO_ 257 Converter: 8 BMS
 SG_ Amps : 0|16@1- (0.1,0) [-1000|1000] "A" Vector__XXX
BO_ 512 Cells: 8 BMS
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Cell1 m0 : 8|16@1+ (1,0) [0|0] "mV" Vector__XXX
 SG_ Cell2 m1 : 8|16@1+ (1,0) [0|0] "mV" Vector__XXX
"""
MAPPING = """
version = 1
dbc = "pack.dbc"
[signals]
current_a = { column = "Pack.Amps", unit = "A", sign = "charge-positive" }
voltage_v = { column = "Volts", unit = "V" }
cell_voltage_v = { numbered = "Cell{n}", unit = "mV" }
"""
START = datetime(2024, 5, 1, 13, tzinfo=UTC)
START_S = START.timestamp()
AMPS = [-10, -20, -30]
DATA = [struct.pack("<hHH2x", 10 * amps, 3800, 200) for amps in AMPS]
ASC_HEAD = "date Wed May 1 01:00:00.000 pm 2024\nbase hex  timestamps absolute\nno internal events logged\n"


def lines(head, pattern, separator=" "):
    """Write the three frames, which are a second apart, after a header."""
    rows = [
        pattern.format(
            n=n, unix=START_S + n, ms=1000 * n, data=data.hex(separator) if separator else data.hex()
        )
        for n, data in enumerate(DATA)
    ]
    return (head + "\n".join(rows) + "\n").encode()


DATED_LOGS = {
    "candump": lines("", "({unix:.6f}) can0 100#{data}", ""),
    "candump of CAN FD": lines("", "({unix:.6f}) can0 100##1{data}00000000 R", ""),
    "candump on screen": lines("", " ({unix:.6f})  can0  100   [8]  {data}"),
    "CRTD": lines(f"{START_S} CXX OVMS CRTD\n", "{unix:.6f} 1R11 100 {data}"),
    "ASC": lines(ASC_HEAD, "   {n}.000000 1  100             Rx   d 8 {data}"),
    "ASC in German": lines(
        "date Mit Mai 1 13:00:00 2024\nbase hex  timestamps absolute\n", "{n}.0 1 100 Rx d 8 {data}"
    ),
    "ASC with steps": lines(
        ASC_HEAD.replace("absolute", "relative"),
        "0.000 1 100 Rx d 8 {data}\n" + "0.100 1 Statistic: D 1 R 0\n" * 10,
    ),
    "ASC with names": lines(ASC_HEAD, "{n}.0 1 Pack Rx d 8 {data}  Length = 0 BitCount = 0 ID = 256"),
    "ASC of CAN FD": lines(ASC_HEAD, "{n}.0 CANFD 1 Rx 100 Pack 1 0 8 8 {data} 0 0 1000 0 0 0 0 0"),
    "ASC with a later block": lines(
        ASC_HEAD.replace("01:00:00.000", "12:58:20.000")
        + "Begin Triggerblock Wed May 1 01:00:00.000 pm 2024\n",
        "10{n}.0 1 100 Rx d 8 {data}",
    ),
    "TRC 1.1": lines(";$FILEVERSION=1.1\n;$STARTTIME=45413.5416666667\n", "{n}) {ms}.0 Rx 0100 8 {data}"),
    "CANedge CSV": lines(
        "TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;Dir;EDL;BRS;DataBytes\n",
        "{unix};1;100;0;8;8;0;0;0;{data}",
        "",
    ),
}
UNDATED_LOGS = {
    "SavvyCAN": lines(
        "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n",
        "{ms}000,00000100,false,Rx,0,8,{data},",
        ",",
    ),
    "tabs": lines(
        "ParserFlags\tCh\tCounter\tT/R\tTime\tFlags\tCAN ID\tLen\tData\tParser Name\tdefault\n",
        "1\t0\t{n}\tRX\t{ms}\t\t0x00000100\t8\t0x{data} \tDefault Parser\t",
    ),
    "ASC": lines("base hex  timestamps absolute\n", "{n}.0 1 100 Rx d 8 {data}"),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("can")
    (folder / "pack.dbc").write_text(DBC)
    return folder


@pytest.fixture(scope="module")
def written(folder):
    """The three frames as python-can writes them, by suffix."""
    logs = {}
    for suffix in ("blf", "mf4", "trc", "csv"):
        path = folder / f"written.{suffix}"
        with can.Logger(path, **({"compression_level": 0} if suffix == "mf4" else {})) as writer:
            if suffix == "mf4":
                writer._mdf.header.start_time = START
                writer._start_time = START_S
            for n, data in enumerate(DATA):
                frame = {"arbitration_id": 0x100, "is_extended_id": False, "data": data, "channel": 0}
                writer.on_message_received(can.Message(timestamp=START_S + n, **frame))
        logs[suffix] = path.read_bytes()
    return logs


@pytest.fixture
def import_can(import_log, folder):
    def import_with_mapping(content, mapping=MAPPING, **options):
        (folder / "map.toml").write_text(mapping)
        return import_log(content, format=folder / "map.toml", **options)

    return import_with_mapping


def assert_the_three_rows(fleet, first_time="2024-05-01T13:00:01"):
    rows = fleet.telemetry("v")
    np.testing.assert_array_equal(rows.time, np.datetime64(first_time) + np.arange(3))
    np.testing.assert_array_equal(rows.current_a, AMPS)
    np.testing.assert_array_equal(rows.voltage_v, [380] * 3)


@pytest.mark.parametrize("kind", DATED_LOGS)
def test_a_text_log_is_known_by_its_content(fleet, import_can, kind):
    assert import_can(DATED_LOGS[kind]).unreadable == 0
    assert_the_three_rows(fleet)


@pytest.mark.parametrize("kind", UNDATED_LOGS)
def test_a_log_that_counts_from_zero_needs_its_start(fleet, import_can, kind):
    with pytest.raises(InputError, match="--start"):
        import_can(UNDATED_LOGS[kind])
    import_can(UNDATED_LOGS[kind], start="2024-05-01T13:00:00Z")
    assert_the_three_rows(fleet)


@pytest.mark.parametrize("suffix", ["blf", "mf4", "trc", "csv"])
def test_what_python_can_writes_is_read_even_if_gzipped(fleet, import_can, written, suffix):
    import_can(gzip.compress(written[suffix]))
    assert_the_three_rows(fleet)


def test_an_mf4_log_that_its_logger_never_finalised_is_read_and_not_changed(
    fleet, import_can, written, tmp_path
):
    content = bytearray(b"UnFinMF " + written["mf4"][8:])
    content[60] = 0b101  # The counts of records and the last block's length are not up to date.
    import_can(bytes(content))
    assert_the_three_rows(fleet)
    assert (tmp_path / "log.csv").read_bytes() == content


@pytest.mark.parametrize("kind", ["ASC", "TRC 1.1", "blf", "mf4"])
def test_a_local_date_is_in_the_stated_zone(fleet, import_can, written, kind):
    content = bytearray((DATED_LOGS | written)[kind])
    if kind == "mf4":
        content[148] = 1  # The header's flag for local time.
    import_can(bytes(content), timezone="Europe/Berlin")
    assert_the_three_rows(fleet, "2024-05-01T11:00:01")


def test_a_local_date_with_no_zone_is_said_to_be_read_as_utc(import_can):
    assert "read as UTC" in str(import_can(DATED_LOGS["ASC"]))


def test_a_torn_line_is_reported_and_the_others_are_kept(fleet, import_can):
    report = import_can(DATED_LOGS["candump"] + b"(1714568403.000000) can0 100#5CF")
    assert "line 4: not a whole frame" in str(report)
    assert_the_three_rows(fleet)


def test_cells_that_come_a_page_a_second_fill_each_row(fleet, import_can):
    pages = [f"({START_S + n}) can0 200#{page:02X}740E0000000000\n" for n, page in enumerate([0, 1, 7])]
    log = sorted([*DATED_LOGS["candump"].decode().splitlines(keepends=True), *pages])
    assert import_can("".join(log)).unreadable == 0
    np.testing.assert_allclose(fleet.telemetry("v").cell_voltage_v, [[3.7, np.nan], [3.7, 3.7], [3.7, 3.7]])


def test_depth_of_discharge_is_read_with_a_negative_scale(fleet, import_can):
    soc = 'bms_soc = { column = "Dod", unit = "percent", scale = -1, offset = 100 }'
    import_can(DATED_LOGS["candump"], MAPPING + soc)
    np.testing.assert_allclose(fleet.telemetry("v").bms_soc, 0.8)


def test_a_name_in_two_messages_is_refused(import_can):
    with pytest.raises(InputError, match=r"Pack\.Amps or Converter\.Amps"):
        import_can(DATED_LOGS["candump"], MAPPING.replace("Pack.Amps", "Amps"))


def blf_of(content, written):
    """Return a BLF log with one compressed container."""
    packed = zlib.compress(content)
    container = struct.pack("<4sHHIIH6xI4x", b"LOBJ", 16, 1, 32 + len(packed), 10, 2, len(content))
    return written["blf"][:144] + container + packed


def with_circle(mf4):
    """Make an MF4 log's first data group its own successor."""
    address = mf4.index(b"##DG")
    return mf4[: address + 24] + struct.pack("<Q", address) + mf4[address + 32 :]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda written: b"time,current_a\n1,2\n", "not a CAN log of a known kind"),
        (lambda written: DATED_LOGS["candump"].replace(b" 100#", b" 7E8#"), "the ids 0x7E8"),
        (lambda written: b"UnFinMF 4.11    TEST".ljust(64, b"\0"), "MF4 log is damaged or cut short"),
        (lambda written: with_circle(written["mf4"]), "runs in a circle"),
        (lambda written: blf_of(b"LOBJ" + bytes(60), written), "has no length"),
        (lambda written: blf_of(bytes(20 << 20), written), "500 times its size"),
        (lambda written: gzip.compress(DATED_LOGS["CRTD"] + b"\n" * (20 << 20)), "500 times its size"),
        (lambda written: DATED_LOGS["CRTD"] + b"1" * (2 << 20), "a line is longer"),
    ],
)
def test_a_log_that_cannot_be_used_is_refused_with_the_cause(import_can, written, make, words):
    with pytest.raises(InputError, match=words):
        import_can(make(written))


@pytest.mark.parametrize("kind", ["candump", "CRTD", "mf4"])
def test_a_can_log_with_no_mapping_is_called_what_it_is(import_log, written, kind):
    with pytest.raises(InputError, match=r"a CAN log .* needs a DBC"):
        import_log((DATED_LOGS | written)[kind])


def read_damaged(folder, content, position, noise):
    start = int(position * len(content))
    (folder / "damaged").write_bytes(content[:start] + noise + content[start + len(noise) :])
    with suppress(InputError):
        sheet = can_sheet(folder / "damaged", folder / "pack.dbc", averaged=[])
        for batch in sheet.read_fields(Header(sheet.head[0], 1), [sheet.head[0].index("Volts")], [0]):
            assert batch.frame["0"].is_finite().all()


@settings(max_examples=200)
@given(
    content=st.sampled_from([*DATED_LOGS.values(), *UNDATED_LOGS.values()]),
    position=st.floats(0, 1),
    noise=st.binary(max_size=4) | st.text("019eFx#.,;- \n", max_size=12).map(str.encode),
)
def test_a_damaged_text_log_raises_nothing_but_an_input_error(folder, content, position, noise):
    read_damaged(folder, content, position, noise)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@settings(max_examples=60)
@given(
    suffix=st.sampled_from(["blf", "mf4"]), position=st.floats(0, 1), noise=st.binary(min_size=1, max_size=8)
)
def test_a_damaged_binary_log_raises_nothing_but_an_input_error(folder, written, suffix, position, noise):
    read_damaged(folder, written[suffix], position, noise)
