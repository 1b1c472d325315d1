"""Agents, the API, Celery and Dask as real processes: from upload to retraining to rollout, and back."""

import json
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.agents import RunningAgent
from benchmarks.running import eventually, running
from packsight_compute.operations.simulation import simulate_into
from packsight_compute.registry import versions
from packsight_compute.runtime.cluster import dask_client
from packsight_edge.spool import Spool
from packsight_edge.status import status
from packsight_ingest.store import Store
from packsight_models.protocol.signals import concatenate
from packsight_models.simulator.plans import plan_fleet
from packsight_models.simulator.vehicle import simulate_vehicle

pytestmark = pytest.mark.slow

START = np.datetime64("2024-03-01")
HISTORY_DAYS = 40
PACK_TYPE = "NMC 96s 150 Ah (simulated)"


class Depot:
    """The running service, and its agents, each with its spool and the rows that it is yet to be fed."""

    def __init__(self, service, agents):
        self.service = service
        self.api = service.api
        self.agents = agents
        self.day = HISTORY_DAYS

    def settle(self):
        """Wait until each agent runs what is signed for it, and has said so."""
        eventually(
            lambda: all(
                agent.get("bundle") == agent["assigned"] for agent in self.api.get("/agents").json()["items"]
            )
        )

    def live(self, days):
        """Feed the agents the next days, and have the service store, analyse and judge them."""
        self.settle()
        for agent, spool, rows in self.agents:
            new_rows = rows.rows((rows.time >= START + self.day) & (rows.time < START + self.day + days))
            if len(new_rows):
                agent.feed(new_rows)
                last_s = new_rows.time[-1].astype(int) / 1e6
                eventually(lambda s=spool, t=last_s: status(s)["time_s"] == t and not s.usage()["rows"])
        self.day += days
        for job in ("compact", "analyze", "rollouts"):
            assert self.service.run(job)["state"] == "done"

    def roll_out(self):
        """Start a rollout, and return it as it stood after each few days, until it ended."""
        seen = [self.api.post("/rollouts", json={"pack_type": PACK_TYPE, "share": 0.6, "hours": 2}).json()]
        while seen[-1]["state"] == "running" and len(seen) < 7:
            self.live(3)
            seen.append(self.api.get(f"/rollouts/{seen[0]['id']}").json())
        return seen


@pytest.fixture(scope="module")
def depot(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loop")
    plans = plan_fleet(20, 31)[::2]
    plans = [replace(plan, age_years=6.0 if k % 2 == 0 else 0.5) for k, plan in enumerate(plans)]
    with Store(folder / "fleet", create=True) as store, dask_client() as client:
        simulate_into(store, client, plans, START, HISTORY_DAYS)
    with running(folder / "fleet", log="warning", requests_a_second=500) as service, ExitStack() as stack:
        agents = []
        for plan in plans[:6:2]:
            agent = RunningAgent(folder / plan.id, service.url, update_every_s=1)
            agent.do("enrol", service.api.post(f"/vehicles/{plan.id}/enrolment-code").json()["code"])
            rows = concatenate([span.telemetry for span in simulate_vehicle(plan, START, HISTORY_DAYS + 45)])
            agents.append((stack.enter_context(agent), Spool(agent.state, 200), rows))
        yield Depot(service, agents)


def test_a_retrained_model_reaches_a_canary_and_then_all_and_the_error_on_board_falls(depot):
    depot.live(4)
    assert depot.service.run("retrain", pack_type=PACK_TYPE)["state"] == "done"
    (network,) = (m for m in depot.api.get("/models").json()["items"] if m["kind"] == "onboard")
    assert network["state"] == "promoted", network
    seen = depot.roll_out()
    assert list(dict.fromkeys((rollout["stage"], rollout["vehicles"]) for rollout in seen)) == [
        ("canary", 1),
        ("share", 2),
        ("all", 3),
    ]
    assert (seen[-1]["state"], seen[-1]["made_of"]["network"]) == ("finished", network["id"])
    depot.live(3)
    watched = depot.api.get(f"/rollouts/{seen[0]['id']}").json()["watched"]
    assert all(vehicle["error"] < 0.8 * vehicle["error_before"] for vehicle in watched), watched
    assert any(status(spool)["capacity_ah"] for _, spool, _ in depot.agents)
    assert depot.api.get("/vehicles/car-001/health").json()["onboard_soc_error"]["rms"] > 0


def test_a_bad_model_stops_at_the_canary_and_is_withdrawn(depot, packsight):
    before = [status(spool)["bundle"] for _, spool, _ in depot.agents]
    with Store(depot.service.folder) as store:
        good = versions.promoted_version(store, PACK_TYPE, versions.ModelKind.PROFILE)
        stored = versions.load_calibration(store, good).to_dict()
        stored["profile"]["ocv_v"] = [volts + 0.12 for volts in stored["profile"]["ocv_v"]]
        versions.add_version(
            store,
            PACK_TYPE,
            versions.ModelKind.PROFILE,
            "bad",
            json.dumps(stored).encode(),
            good.data,
            good.metrics,
            True,
        )
    seen = depot.roll_out()
    assert (seen[-1]["state"], seen[-1]["stage"], seen[-1]["vehicles"]) == ("rolled_back", "canary", 1)
    assert "off by" in seen[-1]["message"]
    depot.settle()
    assert [status(spool)["bundle"] for _, spool, _ in depot.agents] == before

    fleet = ("--fleet", depot.service.folder)
    packsight("rollout", "start", PACK_TYPE, *fleet)
    number = seen[-1]["id"] + 1
    states = [
        json.loads(packsight("rollout", step, number, "--json", *fleet).stdout)["rollouts"][0]["state"]
        for step in ("pause", "resume", "roll-back")
    ]
    assert states == ["paused", "running", "rolled_back"]
