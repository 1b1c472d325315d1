"""Time importing against polars, and the cost of ten times the file, the vehicles and the history."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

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
REPEATS = 2


class Cost(NamedTuple):
    seconds: float
    peak_mb: float


def run_in_new_process(work: Callable[..., float], *arguments: object) -> Cost:
    """Run `work`, which returns its own seconds, in a new process, and add that process's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, peak_mb = pool.submit(_with_peak_memory, work, *arguments).result()
    return Cost(seconds, peak_mb)


def _with_peak_memory(work: Callable[..., float], *arguments: object) -> tuple[float, float]:
    seconds = work(*arguments)
    # getrusage would also count what the parent held.
    status = Path("/proc/self/status").read_text()
    peak_kb = int(status.split("VmHWM:")[1].split()[0])
    return seconds, peak_kb / 1024


def time_import(path: Path) -> float:
    durations_s = []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as folder, open_fleet(folder, create=True) as fleet:
            started = time.perf_counter()
            fleet.import_files(path)
            durations_s.append(time.perf_counter() - started)
    return min(durations_s)


def time_polars(path: Path) -> float:
    return best_seconds(lambda: pl.read_csv(path), REPEATS)


def time_analysis(folder: Path, full: bool = True) -> float:
    with Store(folder) as store, dask_client(cores=1) as client:
        return best_seconds(lambda: analyse_fleet(store, client, full=full), REPEATS)


def make_csv(folder: Path, days: int) -> Path:
    """Write a CSV file of one car that logs a row every 2 s."""
    (plan,) = cars(1, 2.0)
    fleet_folder = folder / f"{days}"
    path = folder / f"{days}.csv"
    with Store(fleet_folder, create=True) as store, dask_client() as client:
        simulate_into(store, client, [plan], START, days)
    with open_fleet(fleet_folder) as fleet:
        fleet.export(plan.id, path)
    return path


def make_first_tenth(path: Path) -> Path:
    lines = path.read_bytes().splitlines(keepends=True)
    tenth = path.with_name("tenth.csv")
    tenth.write_bytes(b"".join(lines[: len(lines) // 10]))
    return tenth


def make_analysed_fleet(folder: Path, vehicles: int, days: int) -> Path:
    with Store(folder / f"{vehicles}-{days}", create=True) as store, dask_client(processes=True) as client:
        simulate_into(store, client, cars(vehicles), START, days)
        analyse_fleet(store, client)
    return store.root


def print_growth(what: str, small: Cost, large: Cost) -> None:
    print(
        f"Ten times the {what}: {large.seconds / small.seconds:.1f} times the time ({large.seconds:.1f} s), "
        f"and {large.peak_mb / small.peak_mb:.2f} times the peak memory ({large.peak_mb:.0f} MB).",
        flush=True,
    )


def measure_files(folder: Path) -> None:
    large_file = make_csv(folder, days=300)
    small_file = make_first_tenth(large_file)
    importing = run_in_new_process(time_import, large_file)
    reading = run_in_new_process(time_polars, large_file)
    size_mb = large_file.stat().st_size / 1e6
    ratio = importing.seconds / reading.seconds
    print(f"Importing {size_mb:.0f} MB of CSV takes {ratio:.1f} times polars.read_csv.")
    print_growth("file", run_in_new_process(time_import, small_file), importing)


def measure_fleets(folder: Path) -> None:
    few_vehicles = run_in_new_process(time_analysis, make_analysed_fleet(folder, vehicles=8, days=90))
    large_fleet_size = 80
    large_fleet = make_analysed_fleet(folder, vehicles=large_fleet_size, days=90)
    print_growth("vehicles", few_vehicles, run_in_new_process(time_analysis, large_fleet))

    short_history = run_in_new_process(time_analysis, make_analysed_fleet(folder, vehicles=2, days=180))
    long_history = run_in_new_process(time_analysis, make_analysed_fleet(folder, vehicles=2, days=1800))
    print_growth("history", short_history, long_history)

    idle_ms = 1000 * run_in_new_process(time_analysis, large_fleet, False).seconds / large_fleet_size
    print(f"With nothing new, forecasts and fleet-wide alerts take {idle_ms:.0f} ms a vehicle.")


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        measure_files(Path(folder))
        measure_fleets(Path(folder))
