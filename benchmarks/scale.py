"""Importing against polars, and the time and memory of ten times the file, the vehicles and the history."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.simulated import cars
from benchmarks.timing import best_seconds
from packsight import open_fleet
from packsight_compute.analysis.fleet_pipeline import analyse_fleet
from packsight_compute.operations.simulation import simulate_into
from packsight_compute.runtime.cluster import dask_client
from packsight_ingest.store import Store

START = np.datetime64("2020-01-01")


def apart(work, *arguments) -> tuple[float, float]:
    """Its seconds, and the peak megabytes of a process that does nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def _with_peak(work, *arguments):
    seconds = work(*arguments)
    # getrusage would count what the parent held.
    return seconds, int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def import_s(path: Path) -> float:
    times = []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder, open_fleet(folder, create=True) as fleet:
            began = time.perf_counter()
            fleet.import_files(path)
            times.append(time.perf_counter() - began)
    return min(times)


def polars_s(path: Path) -> float:
    return best_seconds(lambda: pl.read_csv(path), 2)


def analysis_s(folder: Path, full: bool = True) -> float:
    with Store(folder) as store, dask_client(cores=1) as client:
        return best_seconds(lambda: analyse_fleet(store, client, full=full), 2)


def csv_of(folder: Path, days: int) -> Path:
    plan = cars(1, 2.0)[0]
    with Store(folder / f"{days}", create=True) as store, dask_client() as client:
        simulate_into(store, client, [plan], START, days)
    with open_fleet(folder / f"{days}") as fleet:
        fleet.export(plan.id, folder / f"{days}.csv")
    return folder / f"{days}.csv"


def fleet_of(folder: Path, vehicles: int, days: int) -> Path:
    with Store(folder / f"{vehicles}-{days}", create=True) as store, dask_client(processes=True) as client:
        simulate_into(store, client, cars(vehicles), START, days)
        analyse_fleet(store, client)
    return store.root


def compare(what: str, small: tuple[float, float], large: tuple[float, float]) -> None:
    print(
        f"Ten times the {what}: {large[0] / small[0]:.1f} times the time ({large[0]:.1f} s), "
        f"and {large[1] / small[1]:.2f} times the peak memory ({large[1]:.0f} MB).",
        flush=True,
    )


def files(folder: Path) -> None:
    large = csv_of(folder, 300)
    lines = large.read_bytes().splitlines(keepends=True)
    (small := folder / "tenth.csv").write_bytes(b"".join(lines[: len(lines) // 10]))
    del lines
    ours, theirs = apart(import_s, large), apart(polars_s, large)
    size = large.stat().st_size
    print(f"Importing {size / 1e6:.0f} MB of CSV takes {ours[0] / theirs[0]:.1f} times polars.read_csv.")
    compare("file", apart(import_s, small), ours)


def fleets(folder: Path) -> None:
    for what, shapes in (("vehicles", ((8, 90), (80, 90))), ("history", ((2, 180), (2, 1800)))):
        compare(what, *(apart(analysis_s, fleet_of(folder, *shape)) for shape in shapes))
    idle_s = apart(analysis_s, folder / "80-90", False)[0] / 80
    print(f"With nothing new, forecasts and fleet-wide alerts take {1000 * idle_s:.0f} ms a vehicle.")


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        files(Path(folder))
        fleets(Path(folder))
