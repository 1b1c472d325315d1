"""The agent's CAN source, on real captures of a Nissan Leaf and on a virtual bus."""

import itertools
import threading
from pathlib import Path

import can
import cantools
import numpy as np
import pytest

from packsight_edge.config import load_config
from packsight_edge.sources.can_bus import can_rows
from packsight_models.protocol.can_decoding import CanDecoder, MalformedFrame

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
    decoder = CanDecoder(EXAMPLES / "leaf.dbc")
    decoded = [decoder.decode(frame) for frame in can.LogReader(log)]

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


def test_a_frame_that_is_too_short_for_its_message_is_named():
    frame = can.Message(arbitration_id=power_message().frame_id, data=b"\x00", is_extended_id=False)
    with pytest.raises(MalformedFrame, match="PackPower"):
        CanDecoder(EXAMPLES / "leaf.dbc").decode(frame)


def test_rows_come_from_a_live_bus():
    message = power_message()
    data = message.encode({"Current": -12.5, "Voltage": 380})
    finished = threading.Event()

    def send_until_finished():
        with can.Bus(interface="virtual", channel="pack") as bus:
            while not finished.wait(0.01):
                bus.send(can.Message(arbitration_id=message.frame_id, data=data, is_extended_id=False))

    threading.Thread(target=send_until_finished, daemon=True).start()
    signals = {"current_a": "Current", "voltage_v": "Voltage"}
    source = can_rows(EXAMPLES, "leaf.dbc", signals, interface="virtual", channel="pack", interval_s=0.1)
    try:
        rows = list(itertools.islice(source, 3))
    finally:
        finished.set()
    assert [row.values for row in rows] == [{"current_a": -12.5, "voltage_v": 380}] * 3


def power_message():
    return cantools.database.load_file(EXAMPLES / "leaf.dbc").get_message_by_name("PackPower")
