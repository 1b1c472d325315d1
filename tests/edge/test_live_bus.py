import itertools
import threading
from pathlib import Path

import can

from packsight_edge.sources.bus import can_rows, load_dbc

EXAMPLES = Path(__file__).parents[2] / "edge" / "examples"


def test_rows_come_from_a_live_bus():
    message = load_dbc(EXAMPLES / "leaf.dbc").get_message_by_name("PackPower")
    data, over = message.encode({"Current": -12.5, "Voltage": 380}), threading.Event()

    def send():
        with can.Bus(interface="virtual", channel="pack") as bus:
            while not over.wait(0.01):
                bus.send(can.Message(arbitration_id=message.frame_id, data=data, is_extended_id=False))

    threading.Thread(target=send, daemon=True).start()
    signals = {"current_a": "Current", "voltage_v": "Voltage"}
    rows = can_rows(EXAMPLES, "leaf.dbc", signals, interface="virtual", channel="pack", interval_s=0.1)
    try:
        found = list(itertools.islice(rows, 3))
    finally:
        over.set()
    assert [(row["current_a"], row["voltage_v"]) for _, row in found] == [(-12.5, 380)] * 3
