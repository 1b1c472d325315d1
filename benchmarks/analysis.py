"""The analysis of 96-cell telemetry: against reading it, for one new day, and on two workers against one."""

import tempfile
import time
from functools import partial

import numpy as np
import polars as pl
import xarray as xr

from benchmarks.simulated import cars
from benchmarks.timing import best_seconds
from packsight_compute.analysis.fleet_pipeline import analyse_fleet
from packsight_compute.queries.health import fleet_report
from packsight_compute.runtime.cluster import dask_client
from packsight_ingest.store import Store
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.signals import concatenate
from packsight_models.simulator.vehicle import simulate_vehicle

VEHICLES, START, DAY = 12, np.datetime64("2024-01-14", "us"), np.timedelta64(1, "D")
# A new day's cost grows through each block of 30 days. These lie early, midway and late in one.
YEAR, NEW_DAYS = 365, (369, 379, 389)


def store_a_year(store, plan):
    """Gives the days after it."""
    rows = concatenate([mask_invalid(span.telemetry) for span in simulate_vehicle(plan, START, NEW_DAYS[-1])])
    store.write(plan.id, [rows.rows(rows.time < START + YEAR * DAY)], plan.spec, simulated=True)
    return rows.rows(rows.time >= START + YEAR * DAY)


def by_xarray(store, name):
    for segment in store.segments(name):
        xr.open_zarr(store.root / segment.id, chunks=None).load()


def by_the_store(store, name):
    store.files.forget()
    for _ in store.scan(name):
        pass


def on_each(client, work, store, items):
    return client.gather([client.submit(work, store, item, pure=False) for item in items])


def new_day_s(store, client, later) -> tuple[float, float]:
    """To store it and to analyse it, for each vehicle with new rows, as means over the days."""

    def store_until(day):
        for name, rows in later.items():
            store.write(
                name,
                [rows.rows((rows.time >= store.vehicle(name).last_time) & (rows.time < START + day * DAY))],
            )

    times = []
    for day in NEW_DAYS:
        store_until(day - 1)
        analyse_fleet(store, client)
        storing_s, began = best_seconds(partial(store_until, day), 1), time.perf_counter()
        count = len(analyse_fleet(store, client).analysed)
        times.append((storing_s / count, (time.perf_counter() - began) / count))
    report = fleet_report(store)
    analyse_fleet(store, client, full=True)
    assert fleet_report(store) == report, "a full run gives other results"
    return tuple(np.mean(times, axis=0).tolist())


def megabytes(store, pattern: str) -> float:
    return sum(path.stat().st_size for path in store.root.glob(pattern) if path.is_file()) / 1e6 / VEHICLES


def measure(interval_s: float) -> dict:
    plans = cars(VEHICLES, interval_s)
    names = [plan.id for plan in plans]
    with (
        tempfile.TemporaryDirectory() as folder,
        Store(folder, create=True) as store,
        dask_client(processes=True, cores=2) as client,
    ):
        later = dict(zip(names, on_each(client, store_a_year, store, plans), strict=True))
        rows = sum(vehicle.rows for vehicle in store.vehicles())
        first_s = best_seconds(lambda: analyse_fleet(store, client), 1)
        files_mb, catalog_mb = megabytes(store, "*/**/*"), megabytes(store, "catalog.sqlite")
        full_s = best_seconds(lambda: analyse_fleet(store, client, full=True), 3)
        xarray_s = best_seconds(lambda: on_each(client, by_xarray, store, names), 3)
        store_s = best_seconds(lambda: on_each(client, by_the_store, store, names), 3)
        with dask_client(processes=True, cores=1) as alone:
            alone_s = best_seconds(lambda: analyse_fleet(store, alone, full=True), 3)
        storing_s, day_s = new_day_s(store, client, later)
    return {
        "Rows a vehicle-year": rows / VEHICLES,
        "MB of files a vehicle-year": files_mb,
        "MB of catalog a vehicle-year": catalog_mb,
        "Core-seconds a vehicle-year": 2 * full_s / VEHICLES,
        "Full run over reading with xarray": full_s / xarray_s,
        "Full run over the store's own reading": full_s / store_s,
        "First run, which also trains, over the full": first_s / full_s,
        "Core-seconds a new day": 2 * day_s,
        "Seconds to store it": storing_s,
        "A new day, % of the full run": 100 * VEHICLES * day_s / full_s,
        "A new day, % of the first run": 100 * VEHICLES * day_s / first_s,
        "Two workers' speed over one's": alone_s / full_s,
    }


def run() -> None:
    found = {f"a row every {interval_s} s": measure(interval_s) for interval_s in (10, 30)}
    columns = {name: [round(value, 2) for value in own.values()] for name, own in found.items()}
    print(pl.DataFrame({"": list(found["a row every 10 s"]), **columns}))
