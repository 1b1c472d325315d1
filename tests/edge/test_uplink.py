"""The agent when its batches are refused, when it is set up by root, and when it lacks onnxruntime."""

import json
import os
import subprocess
import sys
import threading
import tomllib
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
import uvicorn
from starlette.responses import PlainTextResponse

from benchmarks.agents import RunningAgent, as_lines
from benchmarks.edge import small_network
from benchmarks.ingest import minute
from benchmarks.running import eventually
from packsight.runtime.processes import listen, local_url_of
from packsight.web.app import create_app
from packsight_compute.ota.enrolment import make_enrolment_code
from packsight_compute.runtime.settings import Settings
from packsight_edge import uplink
from packsight_edge.config import load_config
from packsight_edge.spool import Key, Spool
from packsight_edge.status import status
from packsight_models.deployment.bundle import Bundle
from packsight_models.protocol.nameplate import Chemistry, PackSpec

pytestmark = pytest.mark.slow


class Gateway:
    """Stands before the real API as a proxy would, and can be made to misbehave."""

    def __init__(self, app):
        self.app = app
        self.host = None
        """A name to pass on in place of the one that the agent used."""
        self.refuses = lambda path: False
        self.batches_seen = []

    async def __call__(self, scope, receive, send):
        if "/batches/" in scope["path"]:
            self.batches_seen.append(scope["path"].rpartition("/")[2])
        if self.host:
            scope["headers"] = [
                (name, self.host if name == b"host" else value) for name, value in scope["headers"]
            ]
        respond = PlainTextResponse("Bad Request", 400) if self.refuses(scope["path"]) else self.app
        await respond(scope, receive, send)


@pytest.fixture
def gateway(store):
    served = Gateway(create_app(store, Settings(requests_a_second=1000)))
    server = uvicorn.Server(uvicorn.Config(served, log_config=None, lifespan="off", interface="asgi3"))
    with listen("127.0.0.1", 0) as listener:
        served.url = local_url_of(listener)
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        yield served
        server.should_exit = True
        thread.join()


@pytest.fixture
def agent(gateway, store, tmp_path):
    """An agent that was enrolled as the manual says, with its code on standard input."""
    enrolled = RunningAgent(tmp_path / "agent", gateway.url, send_every_s=0.05, update_every_s=3600)
    enrolled.do("enrol", "--code-file", "-", stdin=make_enrolment_code(store, "bus", PackSpec()) + "\n")
    return enrolled


@pytest.fixture
def spool(agent):
    """The agent's spool, with an urgent batch and two others."""
    opened = Spool(agent.state, 200)
    for number in range(3):
        opened.add(minute(number), urgent=number == 0)
        opened.seal()
    return opened


@contextmanager
def uplink_running(agent, spool):
    thread = uplink.Uplink(load_config(agent.config), spool, offer_bundle=lambda _: None)
    thread.start()
    try:
        yield thread
    finally:
        thread.finish()
        thread.join()


def test_no_batch_is_shelved_while_everything_is_refused(gateway, agent, spool):
    gateway.refuses = lambda path: True
    with uplink_running(agent, spool) as link:
        eventually(lambda: "400: Bad Request" in (status(spool)["link_problem"] or ""), 30)
        gateway.host = b"elsewhere.invalid"
        gateway.refuses = lambda path: False
        link.wake()
        # An agent of the release takes any status but 400, 409, 413 and 422 for a fault of the link.
        eventually(lambda: "421" in status(spool)["link_problem"], 30)
        assert "Set public_url" in status(spool)["link_problem"]
        assert (spool.usage()["refused_batches"], set(gateway.batches_seen)) == (0, {spool.next().id})

        gateway.host = None
        link.wake()
        eventually(lambda: spool.usage()["rows"] == 0, 30)


def test_a_refused_batch_holds_up_no_other_and_is_sent_again_an_urgent_one_soonest(gateway, agent, spool):
    urgent_id = spool.next().id
    gateway.refuses = lambda path: "/batches/" in path
    with uplink_running(agent, spool):
        eventually(lambda: gateway.batches_seen.count(urgent_id) >= 12, 30)
        times_sent = Counter(gateway.batches_seen)
        assert len(times_sent) == 3
        assert sorted(times_sent.values())[1] < times_sent[urgent_id]

        gateway.refuses = lambda path: path.endswith(urgent_id)
        eventually(lambda: spool.usage()["rows"] == 60, 60)
        gateway.refuses = lambda path: False
        eventually(lambda: spool.usage()["rows"] == 0, 30)


def test_a_spool_that_root_makes_belongs_to_the_owner_of_its_folder(tmp_path):
    if os.getuid() != 0:
        pytest.skip("only root can give a file away")
    service_user = 10001
    os.chown(tmp_path, service_user, service_user)
    spool = Spool(tmp_path, 1)
    spool.put(Key.IDENTITY, {"vehicle": "bus"})
    assert {path.stat().st_uid for path in tmp_path.iterdir()} == {service_user}


def test_without_onnxruntime_it_runs_a_bundle_but_for_its_network(tmp_path):
    project = tomllib.loads((Path(__file__).parents[2] / "edge/pyproject.toml").read_text())["project"]
    assert not any("onnx" in requirement for requirement in project["dependencies"])

    agent = RunningAgent(tmp_path, "http://127.0.0.1")  # It is not enrolled, so it never connects.
    generic = Bundle.generic(PackSpec(150.0, Chemistry.NMC, 96))
    bundle = replace(generic, id=1, network=small_network(generic)).with_self_test()
    Spool(agent.state, 200).put_bytes(Key.BUNDLE, bundle.to_bytes())

    def run_without_onnxruntime(*arguments):
        script = "import sys; sys.modules['onnxruntime'] = None; from packsight_edge.cli import main; main()"
        command = [sys.executable, "-c", script, *arguments, "--config", agent.config]
        return subprocess.run(command, input=as_lines(minute(0)), capture_output=True, text=True, check=True)

    assert "without its capacity network" in run_without_onnxruntime("run").stderr
    shown = json.loads(run_without_onnxruntime("status", "--json").stdout)
    assert (shown["can_run_network"], shown["refused"], shown["spool"]["rows"]) == (False, [], 60)
    assert Spool(agent.state, 200).get(Key.ESTIMATORS)["bundle"] == 1
