"""The agent's memory, processor time and uplink, for 96 cells at 1 Hz with a signed network on board."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from benchmarks.agents import RunningAgent
from benchmarks.running import eventually, running
from packsight_edge.spool import Spool
from packsight_edge.updates import digest
from packsight_models.capacity.charge_curves import LabelledCurve, resample
from packsight_models.capacity.learned.training import TrainingOptions, train_capacity_model
from packsight_models.deployment.bundle import NO_BUNDLE, Bundle
from packsight_models.protocol.batches import to_binary
from packsight_models.simulator.plans import plan_fleet
from packsight_models.simulator.vehicle import simulate_vehicle

SECONDS = 130
USUAL = {"save_every_s": 10, "send_every_s": 60, "update_every_s": 900}


def small_network(bundle: Bundle):
    """The pruned CNN, trained for a moment on the bundle's own curve."""
    along = np.linspace(0, 1, 101)
    pieces = [
        (resample(soh * along, 0 * along + 0.3, bundle.profile.ocv_v, 0 * along + 25), soh)
        for soh in np.linspace(0.7, 1, 40)
    ]
    labelled = [LabelledCurve(piece, soh, str(k % 2)) for k, (piece, soh) in enumerate(pieces)]
    return train_capacity_model(
        labelled, bundle.pack.rated_ah, TrainingOptions("cnn", prune=True, effort=0.05)
    )


def run() -> None:
    plan = replace(plan_fleet(1, 0)[0], interval_s=1.0)
    rows = next(simulate_vehicle(plan, np.datetime64("2024-05-01"), 2)).telemetry
    generic = Bundle.generic(plan.spec)
    bundle = replace(generic, id=1, network=small_network(generic)).with_self_test()
    with (
        tempfile.TemporaryDirectory() as folder,
        running(Path(folder, "fleet"), "run", "api", log="error") as service,
    ):
        agent = RunningAgent(Path(folder), service.url, **USUAL)
        agent.do("enrol", service.api.post("/vehicles/car/enrolment-code").json()["code"])
        spool = Spool(agent.state, 200)
        with agent:
            eventually(lambda: service.api.get("/agents").json()["items"][0].get("spool"))
        # Put there as an update would have.
        spool.keep_blob("bundle", bundle.to_bytes())
        spool.keep(
            "refused", [{"sha256": digest(NO_BUNDLE), "reason": "The benchmark keeps its own bundle."}]
        )
        with agent:
            process = psutil.Process(agent.process.pid)
            time.sleep(5)
            used_s, began = sum(process.cpu_times()[:2]), time.monotonic()
            for second in range(SECONDS):
                agent.feed(rows.rows(slice(second, second + 1)))
                time.sleep(max(began + second + 1 - time.monotonic(), 0))
            share, resident = (sum(process.cpu_times()[:2]) - used_s) / SECONDS, process.memory_info().rss
        assert spool.get("onboard")["bundle"] == 1
    minutes = [len(to_binary(rows.rows(slice(k, k + 60)))) for k in range(0, len(rows) - 60, 60)]
    print(f"Resident: {resident / 1e6:.0f} MB. Processor: {share:.2%} of one core.")
    print(
        f"Batches: {np.mean(minutes):,.0f} bytes a minute, "
        f"or {1440 * np.mean(minutes) / 1e6:.1f} MB for 24 hours logged."
    )
