"""The agent's CAN source, on real captures of a Nissan Leaf and on a virtual bus."""

import itertools
import json
import subprocess
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import can
import cantools
import numpy as np
import pytest

from packsight_edge.config import load_config
from packsight_edge.source_watch import SourceWatch
from packsight_edge.sources import can_adapter
from packsight_edge.sources.can_bus import can_rows
from packsight_edge.sources.native import SourceReport
from packsight_models.protocol.can.dbc import Dbc
from packsight_models.protocol.can.decoder import CanDecoder
from packsight_models.protocol.can.frames import from_python_can
from packsight_models.protocol.errors import InputError

EXAMPLES = Path(__file__).parents[2] / "edge" / "examples"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("capture", "frames", "power_frames", "unready_frames", "current_a", "voltage_v", "soc_percent"),
    [
        ("charge", 35_231, 4824, 73, (-3.5, 5.5), (358, 359), (58.4, 58.5)),
        ("drive", 41_602, 3045, 0, (-430, 61.5), (367.5, 395), (91.8, 92.6)),
    ],
)
def test_the_leaf_captures_decode_to_their_figures(
    data_dir, capture, frames, power_frames, unready_frames, current_a, voltage_v, soc_percent
):
    log = data_dir / "field" / "leaf_can" / f"{capture}.log.gz"
    decoder = CanDecoder(Dbc(EXAMPLES / "leaf.dbc"), ["Current", "Voltage", "Soc"])
    decoded = [decoder.decode(from_python_can(frame)).values for frame in can.LogReader(log)]

    def values_of(signal):
        return np.array([values[signal] for values in decoded if signal in values])

    def range_of(signal):
        return np.nanmin(values_of(signal)), np.nanmax(values_of(signal))

    assert len(decoded) == frames
    assert len(values_of("Voltage")) == power_frames
    assert np.isnan(values_of("Voltage")).sum() == unready_frames
    assert range_of("Current") == current_a
    assert range_of("Voltage") == voltage_v
    assert range_of("Soc") == pytest.approx(soc_percent)

    source = load_config(EXAMPLES / "leaf.toml").source
    rows = list(can_rows(EXAMPLES, source["dbc"], source["signals"], log=str(log)))
    assert len(rows) > 25
    assert soc_percent[0] <= 100 * rows[-1].values["bms_soc"] + 1e-9 <= soc_percent[1] + 1e-6


POWER_SIGNALS = {"current_a": "Current", "voltage_v": "Voltage"}


@contextmanager
def sending(channel, **frame):
    """Send one frame again and again on a virtual bus."""
    finished = threading.Event()

    def send_until_finished():
        with can.Bus(interface="virtual", channel=channel, preserve_timestamps=True) as bus:
            while not finished.wait(0.01):
                bus.send(can.Message(**{"timestamp": time.time(), "is_extended_id": False} | frame))

    threading.Thread(target=send_until_finished, daemon=True).start()
    try:
        yield
    finally:
        finished.set()


def live_rows(channel, signals=POWER_SIGNALS, interface="virtual", **settings):
    return can_rows(
        EXAMPLES, "leaf.dbc", signals, interface=interface, channel=channel, interval_s=0.1, **settings
    )


@pytest.mark.parametrize(
    "settings", [{}, {"bitrate": 500_000, "fd": True, "data_bitrate": 2_000_000, "listen_only": True}]
)
def test_rows_come_from_a_live_bus(settings):
    data = power_message().encode({"Current": -12.5, "Voltage": 380})
    with sending("pack", arbitration_id=0x1DB, data=data, is_fd=bool(settings)):
        rows = list(itertools.islice(live_rows("pack", **settings), 3))
    assert [row.values for row in rows] == [{"current_a": -12.5, "voltage_v": 380}] * 3


def test_the_last_frame_before_a_silence_gives_a_row_at_the_computers_time():
    data = power_message().encode({"Current": 10, "Voltage": 380})
    signals = {"current_a": {"signal": "PackPower.Current", "scale": -1, "offset": 0.5}}
    with can.Bus(interface="virtual", channel="once", preserve_timestamps=True) as bus:
        frame = can.Message(timestamp=12.0, arbitration_id=0x1DB, data=data, is_extended_id=False)
        threading.Timer(0.5, bus.send, [frame]).start()
        row = next(live_rows("once", signals))
    assert row.values == {"current_a": -9.5}
    assert row.time_s == pytest.approx(time.time(), abs=60)


@pytest.mark.parametrize(
    ("interface", "expected"),
    [
        ("pcan", {"state": can.BusState.PASSIVE}),
        ("kvaser", {"driver_mode": False}),
        ("slcan", {"listen_only": True}),
    ],
)
def test_each_adapter_is_told_to_listen_in_its_own_words(monkeypatch, interface, expected):
    given = {}

    def unplugged(**arguments):
        given.update(arguments)
        raise can.CanInitializationError("unplugged")

    monkeypatch.setattr(can_adapter.can, "Bus", unplugged)
    with pytest.raises(InputError, match="unplugged"):
        next(live_rows("0", interface=interface, bitrate=250_000, listen_only=True))
    assert given.items() >= (expected | {"bitrate": 250_000}).items()


def test_an_adapter_that_cannot_stay_silent_is_refused():
    with pytest.raises(InputError, match="cannot make the interface gs_usb listen only"):
        live_rows("0", interface="gs_usb", listen_only=True)


@pytest.mark.parametrize(
    ("bitrate", "modes", "words"),
    [
        (500_000, [], "up type can listen-only on`"),
        (250_000, ["LISTEN-ONLY"], "up type can bitrate 500000`"),
        (500_000, ["LISTEN-ONLY"], "was opened"),
    ],
)
def test_a_socketcan_interface_must_be_set_up_as_asked(monkeypatch, bitrate, modes, words):
    link = {"info_kind": "can", "info_data": {"ctrlmode": modes, "bittiming": {"bitrate": bitrate}}}
    answer = subprocess.CompletedProcess([], 0, stdout=json.dumps([{"linkinfo": link}]))

    def opened(**_):
        raise can.CanInitializationError("was opened")

    monkeypatch.setattr(can_adapter.subprocess, "run", lambda *_, **__: answer)
    monkeypatch.setattr(can_adapter.can, "Bus", opened)
    with pytest.raises(InputError, match=words):
        next(live_rows("can0", interface="socketcan", bitrate=500_000, listen_only=True))


def test_a_recording_of_another_bus_gives_no_rows_and_names_the_ids(tmp_path):
    (tmp_path / "a.crtd").write_text("1714557600.0 1R29 1DB 00 00 00 00 00 00 00 00\n")
    watch = SourceWatch(timeout_s=300)
    assert not list(
        can_rows(EXAMPLES, "leaf.dbc", POWER_SIGNALS, str(tmp_path / "a.crtd"), report=watch.report)
    )
    assert watch.problem() is None
    assert "wanted id (0x1DB), and the frames have the ids 0x000001DB" in watch.problem(has_ended=True)


def test_a_silent_source_is_a_problem_until_rows_come_again():
    watch = SourceWatch(timeout_s=0.2)
    watch.report = SourceReport(cause="there is no CAN data frame")
    time.sleep(0.25)
    assert "no rows since" in watch.problem()
    watch.report.row_count += 1
    assert watch.problem() is None


def power_message():
    return cantools.database.load_file(EXAMPLES / "leaf.dbc").get_message_by_name("PackPower")
