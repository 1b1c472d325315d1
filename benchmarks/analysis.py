"""Time the analysis of 96-cell telemetry: against reading it, for one new day, and on one worker and two."""

import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr
from distributed import Client

from benchmarks.simulated import cars
from benchmarks.timing import best_seconds
from packsight_compute.analysis.fleet_pipeline import analyse_fleet
from packsight_compute.queries.health import fleet_report
from packsight_compute.runtime.cluster import dask_client
from packsight_ingest.store import Store
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.signals import Telemetry, concatenate
from packsight_models.simulator.plans import VehiclePlan
from packsight_models.simulator.vehicle import simulate_vehicle

VEHICLES = 12
WORKERS = 2
START = np.datetime64("2024-01-14", "us")
HISTORY_DAYS = 365
NEW_DAYS = (369, 379, 389)
"""A new day's cost grows through each block of 30 days. These lie early, midway and late in one."""


class NewDayCost(NamedTuple):
    """The seconds that one vehicle's new day takes."""

    storing_s: float
    analysing_s: float


def day(number: int) -> np.datetime64:
    return START + np.timedelta64(number, "D")


def store_history(store: Store, plan: VehiclePlan) -> Telemetry:
    """Simulate a vehicle, store its first year, and return the days after that."""
    periods = simulate_vehicle(plan, START, NEW_DAYS[-1])
    rows = concatenate([mask_invalid(period.telemetry) for period in periods])
    in_history = rows.time < day(HISTORY_DAYS)
    store.write(plan.id, [rows.rows(in_history)], plan.spec, simulated=True)
    return rows.rows(~in_history)


def read_with_xarray(store: Store, vehicle_id: str) -> None:
    for segment in store.segments(vehicle_id):
        xr.open_zarr(store.root / segment.id, chunks=None).load()


def read_with_store(store: Store, vehicle_id: str) -> None:
    store.files.forget()
    for _ in store.scan(vehicle_id):
        pass


def run_on_each(client: Client, work: Callable, store: Store, items: Iterable) -> list:
    return client.gather([client.submit(work, store, item, pure=False) for item in items])


def store_until(store: Store, later_rows: dict[str, Telemetry], end_day: int) -> None:
    """Store each vehicle's rows from its last stored one up to the start of that day."""
    for vehicle_id, rows in later_rows.items():
        is_new = (rows.time >= store.vehicle(vehicle_id).last_time) & (rows.time < day(end_day))
        store.write(vehicle_id, [rows.rows(is_new)])


def time_new_days(store: Store, client: Client, later_rows: dict[str, Telemetry]) -> NewDayCost:
    """Return the mean cost over `NEW_DAYS`, for each vehicle that had new rows."""
    costs = []
    for new_day in NEW_DAYS:
        store_until(store, later_rows, new_day - 1)
        analyse_fleet(store, client)
        storing_s = best_seconds(partial(store_until, store, later_rows, new_day), 1)
        started = time.perf_counter()
        vehicle_count = len(analyse_fleet(store, client).analysed)
        analysing_s = time.perf_counter() - started
        costs.append(NewDayCost(storing_s / vehicle_count, analysing_s / vehicle_count))

    resumed_report = fleet_report(store)
    analyse_fleet(store, client, full=True)
    assert fleet_report(store) == resumed_report, "a full run gives other results"
    return NewDayCost(*np.mean(costs, axis=0).tolist())


def megabytes_per_vehicle(store: Store, pattern: str) -> float:
    size = sum(path.stat().st_size for path in store.root.glob(pattern) if path.is_file())
    return size / 1e6 / VEHICLES


def measure(interval_s: float) -> dict[str, float]:
    """Return the figures for a fleet that logs a row every `interval_s` seconds."""
    plans = cars(VEHICLES, interval_s)
    vehicle_ids = [plan.id for plan in plans]
    with (
        tempfile.TemporaryDirectory() as folder,
        Store(folder, create=True) as store,
        dask_client(processes=True, cores=WORKERS) as client,
    ):
        later_rows = dict(zip(vehicle_ids, run_on_each(client, store_history, store, plans), strict=True))
        row_count = sum(vehicle.rows for vehicle in store.vehicles())
        first_run_s = best_seconds(lambda: analyse_fleet(store, client), 1)
        files_mb = megabytes_per_vehicle(store, "*/**/*")
        catalog_mb = megabytes_per_vehicle(store, "catalog.sqlite")
        full_run_s = best_seconds(lambda: analyse_fleet(store, client, full=True), 3)
        xarray_read_s = best_seconds(lambda: run_on_each(client, read_with_xarray, store, vehicle_ids), 3)
        store_read_s = best_seconds(lambda: run_on_each(client, read_with_store, store, vehicle_ids), 3)
        with dask_client(processes=True, cores=1) as one_worker:
            one_worker_s = best_seconds(lambda: analyse_fleet(store, one_worker, full=True), 3)
        new_day = time_new_days(store, client, later_rows)
    return {
        "Rows a vehicle-year": row_count / VEHICLES,
        "MB of files a vehicle-year": files_mb,
        "MB of catalog a vehicle-year": catalog_mb,
        "Core-seconds a vehicle-year": WORKERS * full_run_s / VEHICLES,
        "Full run over reading with xarray": full_run_s / xarray_read_s,
        "Full run over the store's own reading": full_run_s / store_read_s,
        "First run, which also trains, over the full": first_run_s / full_run_s,
        "Core-seconds a new day": WORKERS * new_day.analysing_s,
        "Seconds to store it": new_day.storing_s,
        "A new day, % of the full run": 100 * VEHICLES * new_day.analysing_s / full_run_s,
        "A new day, % of the first run": 100 * VEHICLES * new_day.analysing_s / first_run_s,
        "Two workers' speed over one's": one_worker_s / full_run_s,
    }


def run() -> None:
    table = {}
    for interval_s in (10, 30):
        figures = measure(interval_s)
        table[""] = list(figures)
        table[f"a row every {interval_s} s"] = [round(value, 2) for value in figures.values()]
    print(pl.DataFrame(table))
