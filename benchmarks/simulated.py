"""Put simulated vehicles through the store and the whole analysis."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from packsight_compute.analysis.fleet_pipeline import analyse_fleet
from packsight_compute.operations.simulation import Truth, simulate_into
from packsight_ingest.store import Store
from packsight_models.simulator.plans import VehiclePlan, plan_fleet


def cars(count: int, interval_s: float = 30.0) -> list[VehiclePlan]:
    """Of one pack type, each reporting 96 cells."""
    return [replace(plan, interval_s=interval_s) for plan in plan_fleet(2 * count, 3)[::2]]


def start_of(seed: int) -> np.datetime64:
    return np.datetime64("2024-01-01") + np.timedelta64(seed * 61 % 365, "D")


@contextmanager
def analysed(client, plans, seed: int, days: int) -> Iterator[tuple[Store, dict[str, Truth]]]:
    """Each seed has another season."""
    with tempfile.TemporaryDirectory() as folder, Store(folder, create=True) as store:
        truth = simulate_into(store, client, plans, start_of(seed), days)
        if (report := analyse_fleet(store, client)).failed:
            raise RuntimeError(str(report))
        yield store, truth
