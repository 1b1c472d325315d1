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

_CARS_SEED = 3
_DAYS_BETWEEN_SEEDS = 61


def cars(count: int, interval_s: float = 30.0) -> list[VehiclePlan]:
    """Plan cars of one pack type, each reporting 96 cells."""
    # Every other vehicle of a simulated fleet is a car.
    plans = plan_fleet(2 * count, _CARS_SEED)[::2]
    return [replace(plan, interval_s=interval_s) for plan in plans]


def start_of(seed: int) -> np.datetime64:
    """Return the first day of a seed's simulation. Each seed starts in another season."""
    return np.datetime64("2024-01-01") + np.timedelta64(seed * _DAYS_BETWEEN_SEEDS % 365, "D")


@contextmanager
def analysed(client, plans, seed: int, days: int) -> Iterator[tuple[Store, dict[str, Truth]]]:
    """Simulate and analyse vehicles in a temporary store, and yield it with each vehicle's truth."""
    with tempfile.TemporaryDirectory() as folder, Store(folder, create=True) as store:
        truth = simulate_into(store, client, plans, start_of(seed), days)
        report = analyse_fleet(store, client)
        if report.failed:
            raise RuntimeError(str(report))
        yield store, truth
