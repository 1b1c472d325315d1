"""In Chromium: the fleet page of 10,000 vehicles against that of four, and zooms into 10 million samples."""

import shutil
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import sqlalchemy as sa
from playwright.sync_api import Page, sync_playwright

from benchmarks.running import running
from packsight_compute.analysis.fleet_pipeline import analyse_fleet
from packsight_compute.operations.simulation import simulate_into
from packsight_compute.runtime.cluster import dask_client
from packsight_ingest.store import Store
from packsight_ingest.store.catalog import schema
from packsight_models.protocol.signals import Telemetry
from packsight_models.simulator.plans import plan_fleet

VEHICLES, SAMPLES, REPEATS = 10_000, 10_000_000, 3
START = np.datetime64("2024-01-01", "us")
_DRAWN = "(old) => (document.querySelector('#signals .js-plotly-plot')?.data?.[0].x.at(-1) ?? old) !== old"
_LAST = "document.querySelector('#signals .js-plotly-plot')?.data[0].x.at(-1) ?? 0"


def multiply(store: Store, vehicles: int) -> None:
    """Copy the catalog's rows under new ids. The fleet page reads no segment, and no result's detail."""
    with store.catalog.writing() as connection:
        copies = vehicles // len(store.vehicles()) - 1
        for table in (schema.vehicles, schema.segments, schema.results, schema.alerts):
            rows = [
                row._asdict()
                for row in connection.execute(sa.select(*(c for c in table.c if c.name != "detail")))
            ]
            for k in range(copies if rows else 0):
                renamed = [
                    row | {n: f"{row[n]}-{k}" for n in ("id", "vehicle_id") if n in row} for row in rows
                ]
                connection.execute(
                    sa.insert(table),
                    [r | {"id": None} for r in renamed] if table is schema.alerts else renamed,
                )


def long_log(store: Store) -> None:
    """A current and a voltage at 1 Hz, 116 days without a gap."""
    draw = np.random.default_rng(0)
    current_a = draw.normal(0, 40, SAMPLES).round(1)
    signals = {"current_a": current_a, "voltage_v": (370 + 0.1 * current_a).round(1)}
    store.write("long", [Telemetry(START + np.arange(SAMPLES) * np.timedelta64(1, "s"), signals)])


def usable_s(page: Page) -> tuple[float, float]:
    """From a reload until the table shows its rows, and until the charts too are drawn.

    The scripts are in the browser's cache.
    """
    times = []
    for _ in range(2 * REPEATS + 1):
        began = time.perf_counter()
        page.reload(wait_until="commit")
        page.wait_for_function("document.querySelector('#vehicles a')")
        rows_s = time.perf_counter() - began
        page.wait_for_function("document.querySelectorAll('.js-plotly-plot .trace').length >= 3")
        times.append((rows_s, time.perf_counter() - began))
        time.sleep(1)
    return tuple(np.median(times, axis=0).tolist())


def zoom_s(page: Page, share: float) -> float:
    """From asking for that share of the log until it is drawn. Each span begins elsewhere."""
    times = []
    for k in range(REPEATS):
        start = START + round((1 - share) * SAMPLES * k / REPEATS) * 10**6
        span = [str(start), str(start + round(share * SAMPLES - 20_000 * k * share) * 10**6)]
        old, began = page.evaluate(_LAST), time.perf_counter()
        page.evaluate(
            "([a, b]) => dash_clientside.packsight.zoom({'xaxis.range[0]': a, 'xaxis.range[1]': b})", span
        )
        page.wait_for_function(_DRAWN, arg=old)
        times.append(time.perf_counter() - began)
        time.sleep(0.5)
    return statistics.median(times)


def run() -> None:
    with tempfile.TemporaryDirectory() as folder, Store(folder, create=True) as store:
        with dask_client() as client:
            simulate_into(store, client, plan_fleet(4, 1), np.datetime64("2024-01-01"), 365)
            analyse_fleet(store, client)
        with running(Path(folder), "run", "api", log="warning") as service, sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
            page.goto(service.link)
            page.get_by_label("Choose a password").fill("a long enough password")
            page.get_by_role("button").click()
            page.wait_for_selector("#vehicles a")
            few_s = usable_s(page)[0]
            multiply(store, VEHICLES)
            many_s, drawn_s = usable_s(page)
            print(f"Fleet page: {many_s:.2f} s for {VEHICLES:,}, {many_s / few_s:.1f} times that for 4.")
            print(f"Its charts are drawn by {drawn_s:.2f} s.")
            long_log(store)
            page.goto(f"{service.url}/signals?id=long")
            page.wait_for_selector("#signals .main-svg")
            hour_s, tenth_s, whole_s = (zoom_s(page, share) for share in (3600 / SAMPLES, 0.1, 0.99))
            print(f"Zoom: {tenth_s:.2f} s into a tenth of {SAMPLES:,} rows, and {whole_s:.2f} s into all.")
            print(f"That is {tenth_s / hour_s:.1f} and {whole_s / hour_s:.1f} times a zoom into an hour.")
