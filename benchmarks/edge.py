"""The agent's memory, processor time and uplink, for 96 cells at 1 Hz with a signed network on board."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from benchmarks.agents import RunningAgent
from benchmarks.running import eventually, running
from packsight_edge.bundle_history import sha256_hex
from packsight_edge.spool import Key, Spool
from packsight_models.capacity.charge_curves import LabelledCurve, resample
from packsight_models.capacity.learned.training import TrainingOptions, train_capacity_model
from packsight_models.deployment.bundle import NO_BUNDLE, Bundle
from packsight_models.protocol.batches import to_binary
from packsight_models.protocol.signals import Telemetry
from packsight_models.simulator.plans import plan_fleet
from packsight_models.simulator.vehicle import simulate_vehicle

MEASURED_S = 130
DEFAULT_INTERVALS = {"save_every_s": 10, "send_every_s": 60, "update_every_s": 900}


def small_network(bundle: Bundle):
    """Train the pruned CNN for a moment, on charges along the bundle's own curve."""
    soc = np.linspace(0, 1, 101)
    c_rate = np.full(len(soc), 0.3)
    temperature_c = np.full(len(soc), 25.0)
    curves = [
        LabelledCurve(resample(soh * soc, c_rate, bundle.profile.ocv_v, temperature_c), soh, str(number % 2))
        for number, soh in enumerate(np.linspace(0.7, 1, 40))
    ]
    return train_capacity_model(curves, bundle.pack.rated_ah, TrainingOptions("cnn", prune=True, effort=0.05))


def install_bundle(spool: Spool, bundle: Bundle) -> None:
    """Put a bundle in place as an update would, and keep the server from withdrawing it."""
    spool.put_bytes(Key.BUNDLE, bundle.to_bytes())
    refusal = {"sha256": sha256_hex(NO_BUNDLE), "reason": "The benchmark keeps its own bundle."}
    spool.put(Key.REFUSED_BUNDLES, [refusal])


def measure_load(agent: RunningAgent, rows: Telemetry) -> tuple[float, int]:
    """Feed a running agent in real time. Return its share of one core, and its resident bytes."""
    process = psutil.Process(agent.process.pid)
    time.sleep(5)
    cpu_before_s = sum(process.cpu_times()[:2])
    started = time.monotonic()
    for second in range(MEASURED_S):
        agent.feed(rows.rows(slice(second, second + 1)))
        time.sleep(max(started + second + 1 - time.monotonic(), 0))
    cpu_s = sum(process.cpu_times()[:2]) - cpu_before_s
    return cpu_s / MEASURED_S, process.memory_info().rss


def run() -> None:
    plan = replace(plan_fleet(1, 0)[0], interval_s=1.0)
    rows = next(simulate_vehicle(plan, np.datetime64("2024-05-01"), 2)).telemetry
    generic = Bundle.generic(plan.spec)
    bundle = replace(generic, id=1, network=small_network(generic)).with_self_test()
    with (
        tempfile.TemporaryDirectory() as folder,
        running(Path(folder, "fleet"), "run", "api", log="error") as service,
    ):
        agent = RunningAgent(Path(folder), service.url, **DEFAULT_INTERVALS)
        agent.do("enrol", service.api.post("/vehicles/car/enrolment-code").json()["code"])
        spool = Spool(agent.state, 200)
        with agent:
            eventually(lambda: service.api.get("/agents").json()["items"][0].get("spool"))
        install_bundle(spool, bundle)
        with agent:
            core_share, resident_bytes = measure_load(agent, rows)
        assert spool.get(Key.ESTIMATORS)["bundle"] == 1

    minute_starts = range(0, len(rows) - 60, 60)
    bytes_per_minute = np.mean([len(to_binary(rows.rows(slice(row, row + 60)))) for row in minute_starts])
    print(f"Resident: {resident_bytes / 1e6:.0f} MB. Processor: {core_share:.2%} of one core.")
    print(
        f"Batches: {bytes_per_minute:,.0f} bytes a minute, "
        f"or {1440 * bytes_per_minute / 1e6:.1f} MB for 24 hours logged."
    )
