"""The one CAN decoder: which frames and signals it takes, and which DBCs it loads."""

import math
import struct
from contextlib import suppress

import cantools
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packsight_models.protocol.can.dbc import Dbc
from packsight_models.protocol.can.decoder import CanDecoder, MalformedFrame
from packsight_models.protocol.can.frames import Frame, FrameId
from packsight_models.protocol.can.rows import RowBuilder
from packsight_models.protocol.errors import InputError

HEAD = 'VERSION ""\nNS_ :\nBS_:\nBU_: BMS\n'
EXTENDED = 1 << 31
J1939 = 'BA_DEF_ "ProtocolType" STRING;\nBA_ "ProtocolType" "J1939";\n'


def message(dbc_id, name, *signals):
    lines = [f' SG_ {signal} [0|0] "" BMS\n' for signal in signals]
    return f"BO_ {dbc_id} {name}: 8 BMS\n" + "".join(lines)


def power(dbc_id, name="Pack"):
    return message(dbc_id, name, "Amps : 0|16@1- (0.1,0)", "Volts : 16|16@1+ (0.1,0)")


def power_frame(number, amps, volts=600, time_s=0.0, bus=""):
    data = struct.pack("<hH4x", round(10 * amps), round(10 * volts))
    return Frame(time_s, FrameId(number, number > 0x7FF), data, bus)


PAGES = message(
    0x200,
    "Cells",
    "Page M : 0|8@1+ (1,0)",
    "Cell1 m0 : 8|16@1+ (1,0)",
    "Cell2 m1 : 8|16@1+ (1,0)",
    "Heat : 24|8@1+ (1,0)",
)


def page_frame(time_s, page, millivolts):
    return Frame(time_s, FrameId(0x200, False), struct.pack("<BHB4x", page, millivolts, 25))


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("dbc") / "pack.dbc"

    def write_and_load(text):
        path.write_text(text)
        return Dbc(path)

    return write_and_load


def rows_of(decoder, frames, averaged=(), held=()):
    builder = RowBuilder(decoder, averaged, held)
    rows = [*map(builder.add, frames), builder.finish_row()]
    return [row.values for row in rows if row]


def test_a_name_in_two_messages_is_refused_and_its_full_name_keeps_them_apart(load):
    dbc = load(HEAD + power(0x100) + power(0x101, "Converter"))
    with pytest.raises(InputError, match=r"Pack\.Amps or Converter\.Amps"):
        CanDecoder(dbc, ["Amps"])
    frames = [power_frame(0x100, -100, 600), power_frame(0x101, 40, 27.5)]
    rows = rows_of(CanDecoder(dbc, ["Pack.Amps", "Pack.Volts"]), frames, averaged=["Pack.Amps"])
    assert rows == [{"Pack.Amps": -100, "Pack.Volts": 600}]


def test_a_standard_and_an_extended_id_of_one_number_are_different_messages(load):
    decoder = CanDecoder(load(HEAD + power(0x100) + power(0x100 | EXTENDED, "Other")), ["Pack.Amps"])
    standard = power_frame(0x100, -100)
    assert decoder.decode(standard).values == {"Pack.Amps": -100}
    assert decoder.decode(standard._replace(id=FrameId(0x100, True))).values == {}


@pytest.mark.parametrize(
    ("dbc_id", "declaration", "heard_id", "is_read"),
    [
        pytest.param(0x18FF10FE, "", 0x0CFF10F3, True, id="another priority and source"),
        pytest.param(0x18FF10F4, "", 0x18FF10F3, True, id="a broadcast, undeclared"),
        pytest.param(0x1806E5F4, J1939, 0x180627F3, True, id="another destination"),
        pytest.param(0x18FF10FE, J1939, 0x18FF11FE, False, id="another PGN"),
        pytest.param(0x10000001, "", 0x10000002, False, id="not J1939"),
    ],
)
def test_j1939_is_matched_by_its_pgn(load, dbc_id, declaration, heard_id, is_read):
    decoder = CanDecoder(load(HEAD + power(dbc_id | EXTENDED) + declaration), ["Amps"])
    assert decoder.decode(power_frame(heard_id, -100)).values == ({"Amps": -100} if is_read else {})


def test_two_packs_on_one_bus_are_never_mixed(load):
    frames = [power_frame(0x18FF10F3, 40), power_frame(0x18FF10F4, -100)] * 2
    named = CanDecoder(load(HEAD + power(0x18FF10F4 | EXTENDED)), ["Amps"])
    assert rows_of(named, frames, averaged=["Amps"]) == [{"Amps": -100}]
    assert named.ambiguity() is None

    unnamed = CanDecoder(load(HEAD + power(0x18FF10FE | EXTENDED)), ["Amps"])
    assert rows_of(unnamed, frames, averaged=["Amps"]) == [{"Amps": 40}]
    assert "0xF3 and 0xF4" in unnamed.ambiguity()


def test_a_sender_that_changes_its_address_loses_no_frame(load):
    decoder = CanDecoder(load(HEAD + power(0x18FF10FE | EXTENDED)), ["Amps"])
    frames = [power_frame(0x18FF10F3 + second // 2, second, time_s=second) for second in range(6)]
    assert rows_of(decoder, frames) == [{"Amps": second} for second in range(6)]
    assert decoder.ambiguity() is None


def test_one_id_on_two_buses_is_read_from_one_and_that_is_said(load):
    decoder = CanDecoder(load(HEAD + power(0x100)), ["Amps"])
    frames = [power_frame(0x100, -100, bus="can0"), power_frame(0x100, 40, bus="can1")] * 2
    assert rows_of(decoder, frames, averaged=["Amps"]) == [{"Amps": -100}]
    assert "bus can1 was passed over" in decoder.notes()[0]


def test_j1939s_code_for_not_available_is_no_reading(load):
    decoder = CanDecoder(load(HEAD + power(0x18FF10FE | EXTENDED) + J1939), ["Volts"])
    assert math.isnan(decoder.decode(power_frame(0x18FF10F3, 0, volts=6553.5)).values["Volts"])


def test_pages_of_cells_are_held_for_two_minutes_and_unknown_pages_are_passed_over(load):
    decoder = CanDecoder(load(HEAD + PAGES), ["Cell1", "Cell2", "Heat"])
    frames = [page_frame(0, 0, 3700), page_frame(1, 1, 3800), page_frame(2, 9, 1), page_frame(200, 1, 3810)]
    assert rows_of(decoder, frames, held=["Cell1", "Cell2"]) == [
        {"Cell1": 3700, "Heat": 25},
        {"Cell1": 3700, "Cell2": 3800, "Heat": 25},
        {"Cell1": 3700, "Cell2": 3800, "Heat": 25},
        {"Cell2": 3810, "Heat": 25},
    ]


def test_a_frame_that_is_too_short_for_a_wanted_signal_is_named(load):
    dbc = load(HEAD + power(0x100))
    frame = Frame(0, FrameId(0x100, False), b"\x0a\x00")
    assert CanDecoder(dbc, ["Amps"]).decode(frame).values == {"Amps": 1}
    with pytest.raises(MalformedFrame, match="Pack"):
        CanDecoder(dbc, ["Volts"]).decode(frame)


DETAILS = 'VAL_ 256 Volts 65535 "not ready" ;\n'


@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(message(5, "Other", "A : 0|16@1+ (1,0)", "B : 8|16@1+ (1,0)"), id="overlap"),
        pytest.param(message(5, "Other", "A : 60|16@1+ (1,0)"), id="past the end"),
        pytest.param(message(5, "Other", "A : 0|0@1+ (1,0)"), id="no bits"),
        pytest.param(message(5, "Other", "A m1 : 0|8@1+ (1,0)"), id="no multiplexer"),
        pytest.param(message(0x18FF0001, "Other", "A : 0|8@1+ (1,0)"), id="no extended flag"),
        pytest.param(message(5, "Other", "A : 0|8@1+ (one,0)"), id="syntax"),
        pytest.param(message("five", "Other", "Amps : 0|8@1+ (1,0)"), id="no id"),
        pytest.param(' SG_ Overlapping : 4|16@1+ (1,0) [0|0] "" BMS\n', id="in the same message"),
        pytest.param('CM_ SG_ 256 Amps "5" wide";\nVAL_ 5 A 0 "off"\n', id="quotes and semicolons"),
        pytest.param('BA_ "Undefined" BO_ 256 10;\n', id="an undefined attribute"),
    ],
)
def test_a_fault_elsewhere_in_the_dbc_does_not_matter(load, fault):
    decoder = CanDecoder(load(HEAD + PAGES + power(0x100) + fault + DETAILS), ["Amps", "Volts", "Cell2"])
    assert decoder.decode(power_frame(0x100, -100)).values == {"Amps": -100, "Volts": 600}
    assert math.isnan(decoder.decode(power_frame(0x100, 0, volts=6553.5)).values["Volts"])
    assert decoder.decode(page_frame(0, 0, 3700)).values == {}
    assert decoder.decode(page_frame(0, 1, 3700)).values == {"Cell2": 3700}


def test_a_fault_in_a_wanted_signal_is_named_by_its_line(load):
    dbc = load(HEAD + message(5, "Pack", "Volts : 8|8@1+ (1,0)", "Amps : 0|8@1+ (one,0)"))
    with pytest.raises(InputError, match="line 7: the signal Amps"):
        CanDecoder(dbc, ["Amps"])
    with pytest.raises(InputError, match="Did you mean Volts"):
        CanDecoder(dbc, ["Volt"])


@settings(max_examples=100)
@given(
    start=st.integers(0, 31),
    length=st.integers(1, 32),
    order=st.sampled_from("01"),
    sign=st.sampled_from("+-"),
    is_float=st.booleans(),
    data=st.binary(min_size=8, max_size=8),
)
def test_any_signal_decodes_as_cantools_decodes_it(load, start, length, order, sign, is_float, data):
    text = HEAD + message(5, "M", f"S : {start}|{32 if is_float else length}@{order}{sign} (-0.5,7)")
    text += "SIG_VALTYPE_ 5 S : 1;\n" if is_float else ""
    expected = cantools.database.load_string(text, "dbc").decode_message(5, data)["S"]
    value = CanDecoder(load(text), ["S"]).decode(Frame(0, FrameId(5, False), data)).values["S"]
    assert value == pytest.approx(expected if math.isfinite(expected) else math.nan, nan_ok=True)


SOUND_DBC = HEAD + power(0x100) + PAGES + DETAILS + "SG_MUL_VAL_ 512 Cell1 Page 0-0;\n"


@settings(max_examples=80)
@given(
    position=st.integers(0, len(SOUND_DBC)),
    cut=st.integers(0, 3),
    noise=st.text('0123456789-+|@:;"\n Mme.', max_size=4),
)
def test_a_damaged_dbc_raises_nothing_but_an_input_error(load, position, cut, noise):
    with suppress(InputError, MalformedFrame):
        dbc = load(SOUND_DBC[:position] + noise + SOUND_DBC[position + cut :])
        rows = rows_of(CanDecoder(dbc, dbc.names), [power_frame(0x100, 1), page_frame(0, 0, 1)])
        assert all(math.isfinite(value) for row in rows for value in row.values())
