"""The MQTT subscriber against a real Mosquitto, with each side killed in turn."""

import json
import os
import pwd
import shutil
import signal
import sys
import time
from contextlib import ExitStack

import pytest
from paho.mqtt import publish

from benchmarks.running import eventually, running
from packsight.cli.up import up
from packsight_compute.feeds.ledger import list_items
from packsight_compute.live.compaction import compact
from packsight_models.protocol.errors import InputError
from tests.servers import free_port, make_certificate, start_server

pytestmark = pytest.mark.slow

START_S = 1_714_557_600


class Broker:
    """Mosquitto on loopback. It saves its sessions at each change, so that they outlive a kill."""

    def __init__(self, stack, folder, program):
        self.port = free_port()
        self.tls_port = free_port()
        self.certificate, key = make_certificate(folder, "broker")
        self._start = lambda: start_server(stack, folder, {}, program, "-c", "broker.conf", port=self.port)
        (folder / "broker.conf").write_text(
            f"user {pwd.getpwuid(os.getuid()).pw_name}\n"
            "allow_anonymous true\n"
            f"persistence true\npersistence_location {folder}/\n"
            "autosave_on_changes true\nautosave_interval 1\n"
            f"listener {self.tls_port} 127.0.0.1\ncertfile {self.certificate}\nkeyfile {key}\n"
            f"listener {self.port} 127.0.0.1\n"
        )
        self.process = self._start()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def start_again(self):
        self.process = self._start()

    def publish(self, messages):
        """Return once the broker has acknowledged each topic and payload."""
        publish.multiple([(topic, payload, 1, False) for topic, payload in messages], "127.0.0.1", self.port)

    def publish_rows(self, numbers):
        records = ({"time": START_S + 10 * n, "current_a": n / 100, "voltage_v": 380} for n in numbers)
        self.publish(("packsight/bus", json.dumps(record)) for record in records)


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


@pytest.fixture
def broker(stack, tmp_path, lacking):
    program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
    if not program:
        lacking("Mosquitto is not installed: apt-get install mosquitto")
    return Broker(stack, tmp_path, program)


def start_subscriber(stack, store, broker, version):
    settings = {
        "PACKSIGHT_MQTT_URL": f"mqtt://127.0.0.1:{broker.port}",
        "PACKSIGHT_MQTT_VERSION": version,
        "PACKSIGHT_MQTT_TOPICS": json.dumps(["packsight/{vehicle}", "values/{vehicle}/{column}"]),
    }
    command = [sys.executable, "-m", "packsight", "run", "mqtt", "--fleet", store.root]
    return start_server(stack, store.root, settings, *command)


def wait_until(store, state):
    eventually(lambda: any(not item["name"] for item in list_items(store, 0, 9, state)), 60)


def row_count(store, vehicle_id="bus"):
    compact(store)
    vehicle = store.find_vehicle(vehicle_id)
    return vehicle.rows if vehicle else 0


def test_nothing_is_lost_when_the_subscriber_and_the_broker_are_killed_in_turn(stack, store, broker):
    subscriber = start_subscriber(stack, store, broker, version="5")
    wait_until(store, "working")
    broker.publish_rows(range(10))
    eventually(lambda: row_count(store) == 10, 60)

    # While the catalog is locked, the subscriber receives and cannot store. It must not acknowledge.
    with store.catalog.writing():
        broker.publish_rows(range(10, 20))
        time.sleep(1)
        subscriber.send_signal(signal.SIGKILL)
        subscriber.wait()
    broker.publish_rows(range(20, 70))
    broker.publish(("values/van/current_a", str(amps)) for amps in range(50))
    # The older version is the harder case, since it gets the backlog only 20 messages at a time.
    start_subscriber(stack, store, broker, version="3.1.1")
    eventually(lambda: row_count(store) == 70, 60)
    # Values with no time are not stored as if they had all been measured just now.
    eventually(lambda: len(list_items(store, 0, 99, "refused")) == 50, 60)
    assert row_count(store, "van") == 0

    broker.kill()
    wait_until(store, "failing")
    broker.start_again()
    broker.publish_rows(range(70, 80))
    wait_until(store, "working")
    broker.publish([("values/van/current_a", "-12.5"), ("values/van/voltage_v", "380")])
    eventually(lambda: row_count(store) == 80 and row_count(store, "van"), 60)
    assert store.read("bus").signals["current_a"].tolist() == [n / 100 for n in range(80)]
    assert store.read("van").signals["current_a"][0] == -12.5


def test_up_starts_both_feeds_when_the_settings_name_them(store, broker, tmp_path):
    (tmp_path / "drop").mkdir()
    (tmp_path / "drop" / "van.csv").write_text(f"time,current_a,voltage_v\n{START_S},-5,380\n")
    (store.root / "packsight.toml").write_text(
        f'mqtt_url = "mqtts://127.0.0.1:{broker.tls_port}"\nmqtt_ca_file = "{broker.certificate}"\n'
        'watch_folder = "../drop"\nwatch_options = { vehicle_from = "file" }\n'
        "watch_every_s = 0.2\nwatch_settle_s = 0.2\n"
    )
    with running(store.root, log="error"):
        eventually(lambda: len(list_items(store, 0, 9, "working")) == 2)
        broker.publish_rows(range(3))
        eventually(lambda: (row_count(store), row_count(store, "van")) == (3, 1))


def test_up_stops_at_once_for_a_wrong_setting(store):
    settings = 'mqtt_url = "mqtt://127.0.0.1:1"\nmqtt_topics = ["bus-{vehicle}"]'
    (store.root / "packsight.toml").write_text(settings)
    with pytest.raises(InputError, match="mqtt_topics is wrong"):
        up(port=0, fleet=store.root)
