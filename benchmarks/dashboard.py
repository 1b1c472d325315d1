"""Time the dashboard in Chromium: the Fleet page of 10,000 vehicles, and zooms into 10 million rows."""

import statistics
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa
from playwright.sync_api import Page, sync_playwright

from benchmarks.browser import accept_invitation, chromium_path
from benchmarks.running import running
from packsight_compute.analysis.fleet_pipeline import analyse_fleet
from packsight_compute.operations.simulation import simulate_into
from packsight_compute.runtime.cluster import dask_client
from packsight_ingest.store import Store
from packsight_ingest.store.catalog import schema
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import HOUR_S
from packsight_models.simulator.plans import plan_fleet

SMALL_FLEET_SIZE = 4
LARGE_FLEET_SIZE = 10_000
RELOAD_COUNT = 7

LOG_START = np.datetime64("2024-01-01", "us")
LOG_ROWS = 10_000_000
"""At one row a second, this is also the log's length in seconds: 116 days."""
ZOOM_COUNT = 3
ZOOM_SHORTENING_S = 20_000
"""Each zoom is shorter than the last by this times its share of the log, so that no two end alike."""

_LAST_PLOTTED_TIME_JS = "document.querySelector('#signals .js-plotly-plot')?.data[0].x.at(-1) ?? 0"
_CHART_CHANGED_JS = (
    "(old) => (document.querySelector('#signals .js-plotly-plot')?.data?.[0].x.at(-1) ?? old) !== old"
)
_ZOOM_JS = (
    "([start, end]) => dash_clientside.packsight.zoom({'xaxis.range[0]': start, 'xaxis.range[1]': end})"
)


class LoadTimes(NamedTuple):
    """Median times from a reload of the Fleet page."""

    table_s: float
    charts_s: float


def multiply_fleet(store: Store, fleet_size: int) -> None:
    """Grow the fleet by copying the catalog's rows under new vehicle ids.

    The Fleet page reads no segment's data and no result's detail, so those are not copied.
    """
    with store.catalog.writing() as connection:
        copy_count = fleet_size // len(store.vehicles()) - 1
        for table in (schema.vehicles, schema.segments, schema.results, schema.alerts):
            copied_columns = [column for column in table.columns if column.name != "detail"]
            rows = [row._asdict() for row in connection.execute(sa.select(*copied_columns))]
            if not rows:
                continue
            for copy_number in range(copy_count):
                connection.execute(sa.insert(table), [_copy_row(table, row, copy_number) for row in rows])


def _copy_row(table: sa.Table, row: dict, copy_number: int) -> dict:
    new_ids = {name: f"{row[name]}-{copy_number}" for name in ("id", "vehicle_id") if name in row}
    if table is schema.alerts:
        # An alert's own id is a number, which the database assigns.
        new_ids["id"] = None
    return row | new_ids


def write_long_log(store: Store) -> None:
    """Store a vehicle named "long", with a random current and its voltage at 1 Hz and no gap."""
    rng = np.random.default_rng(0)
    current_a = rng.normal(0, 40, LOG_ROWS).round(1)
    voltage_v = (370 + 0.1 * current_a).round(1)
    times = LOG_START + np.arange(LOG_ROWS) * np.timedelta64(1, "s")
    store.write("long", [Telemetry(times, {"current_a": current_a, "voltage_v": voltage_v})])


def time_fleet_page(page: Page) -> LoadTimes:
    """Time reloads, with the scripts in the browser's cache, until the table and then the charts show."""
    table_times_s = []
    chart_times_s = []
    for _ in range(RELOAD_COUNT):
        started_s = time.perf_counter()
        page.reload(wait_until="commit")
        page.wait_for_function("document.querySelector('#vehicles a')")
        table_times_s.append(time.perf_counter() - started_s)
        page.wait_for_function("document.querySelectorAll('.js-plotly-plot .trace').length >= 3")
        chart_times_s.append(time.perf_counter() - started_s)
        # Let the browser fall idle, so that this load's remaining work is not counted in the next.
        time.sleep(1)
    return LoadTimes(statistics.median(table_times_s), statistics.median(chart_times_s))


def time_zoom(page: Page, share: float) -> float:
    """Return the median seconds from asking for a share of the log until it is drawn. Each span differs."""
    times_s = []
    for zoom_number in range(ZOOM_COUNT):
        offset_s = round((1 - share) * LOG_ROWS * zoom_number / ZOOM_COUNT)
        length_s = round(share * LOG_ROWS - ZOOM_SHORTENING_S * zoom_number * share)
        start = LOG_START + np.timedelta64(offset_s, "s")
        end = start + np.timedelta64(length_s, "s")
        last_plotted_time = page.evaluate(_LAST_PLOTTED_TIME_JS)
        started_s = time.perf_counter()
        page.evaluate(_ZOOM_JS, [str(start), str(end)])
        page.wait_for_function(_CHART_CHANGED_JS, arg=last_plotted_time)
        times_s.append(time.perf_counter() - started_s)
        time.sleep(0.5)
    return statistics.median(times_s)


def report_fleet_page(page: Page, store: Store) -> None:
    """Print how long the large fleet's page takes, and how that compares with the small fleet's."""
    page.wait_for_selector("#vehicles a")
    small = time_fleet_page(page)
    multiply_fleet(store, LARGE_FLEET_SIZE)
    large = time_fleet_page(page)
    print(
        f"Fleet page: {large.table_s:.2f} s for {LARGE_FLEET_SIZE:,}, "
        f"{large.table_s / small.table_s:.1f} times that for {SMALL_FLEET_SIZE}."
    )
    print(f"Its charts are drawn by {large.charts_s:.2f} s.")


def report_zoom(page: Page, store: Store, site_url: str) -> None:
    """Print how long wide zooms take, and how that compares with a zoom into one hour."""
    write_long_log(store)
    page.goto(f"{site_url}/signals?id=long")
    page.wait_for_selector("#signals .main-svg")
    hour_s = time_zoom(page, HOUR_S / LOG_ROWS)
    tenth_s = time_zoom(page, 0.1)
    whole_s = time_zoom(page, 0.99)
    print(f"Zoom: {tenth_s:.2f} s into a tenth of {LOG_ROWS:,} rows, and {whole_s:.2f} s into all.")
    print(f"That is {tenth_s / hour_s:.1f} and {whole_s / hour_s:.1f} times a zoom into an hour.")


def run() -> None:
    """Simulate and serve a small fleet, and print both measurements."""
    with tempfile.TemporaryDirectory() as folder, Store(folder, create=True) as store:
        with dask_client() as client:
            simulate_into(store, client, plan_fleet(SMALL_FLEET_SIZE, 1), np.datetime64("2024-01-01"), 365)
            analyse_fleet(store, client)
        with running(Path(folder), "run", "api", log="warning") as service, sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=chromium_path()).new_page()
            accept_invitation(page, service.link)
            report_fleet_page(page, store)
            report_zoom(page, store, service.url)
