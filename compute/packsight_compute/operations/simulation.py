"""Simulate a fleet into native files with their truth, or straight into a store."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from dask.system import CPU_COUNT
from distributed import Client, as_completed

from packsight_ingest.exporting.table_files import native_frame, write_frames
from packsight_ingest.formats.parquet_nameplate import nameplate_metadata
from packsight_ingest.store import Store
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.simulator.ageing import Degradation
from packsight_models.simulator.plans import VehiclePlan
from packsight_models.simulator.vehicle import SimulatedPeriod, simulate_vehicle


@dataclass(frozen=True)
class Truth:
    """The true state of a simulated pack at its last row."""

    capacity_ah: float
    usable_capacity_ah: float
    """The part of it between the dashboard's 0% and 100%."""
    ageing: Degradation
    cell_capacity_ah: Floats
    cell_resistance: Floats
    fault_began_s: float | None
    """When its fault began, in seconds since 1970; None if it has none."""


def simulate_to_files(
    plans: Sequence[VehiclePlan],
    start: np.datetime64,
    days: int,
    folder: Path,
    progress: Callable[[float], None],
) -> None:
    """Simulate each vehicle into a native Parquet file.

    Args:
        plans: The vehicles.
        start: The first day.
        days: The number of days.
        folder: Gets ID.parquet for each vehicle, and truth/ with ID.parquet, vehicles.csv and cells.csv.
        progress: Called after each vehicle with the share that is done, from 0 to 1.
    """
    write_vehicle = partial(_write_vehicle_files, start=start, days=days, folder=folder)
    vehicle_frames = []
    cell_frames = []
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        for plan, last_period in zip(plans, pool.map(write_vehicle, plans), strict=True):
            vehicle_frames.append(_vehicle_truth(plan, last_period))
            cell_frames.append(_cell_truth(plan, last_period))
            progress(len(vehicle_frames) / len(plans))
    write_frames(vehicle_frames, folder / "truth" / "vehicles.csv")
    write_frames(cell_frames, folder / "truth" / "cells.csv")


def simulate_into(
    store: Store,
    client: Client,
    plans: Sequence[VehiclePlan],
    start: np.datetime64,
    days: int,
    progress: Callable[[float], None] = lambda share: None,
    held_back: Mapping[str, tuple[int, Path]] | None = None,
) -> dict[str, Truth]:
    """Simulate each vehicle, and store its rows as an import would.

    Args:
        store: The fleet.
        client: The Dask cluster that does the work.
        plans: The vehicles.
        start: The first day.
        days: The number of days.
        progress: Called after each vehicle with the share that is done, from 0 to 1.
        held_back: A number of days and a file, by vehicle id. That many of the vehicle's last days are
            written to the file and not stored, for an agent to replay.

    Returns:
        The truth at the end of the simulation, by vehicle id.
    """
    held_back = held_back or {}
    vehicle_ids = {}
    for plan in plans:
        replay_days, replay_file = held_back.get(plan.id, (0, None))
        task = client.submit(_store_vehicle, store, plan, start, days, replay_days, replay_file, pure=False)
        vehicle_ids[task] = plan.id
    truth = {}
    for task in as_completed(list(vehicle_ids), loop=client.loop):
        truth[vehicle_ids[task]] = task.result()
        progress(len(truth) / len(plans))
    return truth


def _store_vehicle(
    store: Store,
    plan: VehiclePlan,
    start: np.datetime64,
    days: int,
    replay_days: int,
    replay_file: Path | None,
) -> Truth:
    store_until = start + np.timedelta64(days - replay_days, "D")
    replay_frames = []
    with store.transaction() as transaction:
        for period in simulate_vehicle(plan, start, days):
            telemetry = period.telemetry
            stored_count = int(np.searchsorted(telemetry.time, store_until))
            stored_rows = mask_invalid(telemetry.rows(slice(stored_count)))
            transaction.add(plan.id, stored_rows, plan.spec, simulated=True)
            if stored_count < len(telemetry):
                replay_frames.append(native_frame(plan.id, telemetry.rows(slice(stored_count, None))))
        if replay_file and replay_frames:
            write_frames(replay_frames, replay_file)
        transaction.commit()
    return Truth(
        capacity_ah=float(period.capacity_ah[-1]),
        usable_capacity_ah=float(period.capacity_ah[-1]) * period.usable_share,
        ageing=period.ageing,
        cell_capacity_ah=period.cell_capacity_ah,
        cell_resistance=period.cell_resistance,
        fault_began_s=period.fault_began_s,
    )


def _write_vehicle_files(plan: VehiclePlan, start: np.datetime64, days: int, folder: Path) -> SimulatedPeriod:
    """Write the vehicle's telemetry and its true SoC and capacity, and return its last period."""
    truth_frames: list[pl.DataFrame] = []
    last_period: SimulatedPeriod | None = None

    # A generator lets the telemetry be written a period at a time, so it is never all in memory.
    def telemetry_frames() -> Iterator[pl.DataFrame]:
        nonlocal last_period
        for period in simulate_vehicle(plan, start, days):
            frame = native_frame(plan.id, period.telemetry)
            truth = {"time": frame["time"], "soc": period.soc, "capacity_ah": period.capacity_ah}
            truth_frames.append(pl.DataFrame(truth))
            last_period = period
            yield frame

    metadata = nameplate_metadata(plan.spec, simulated=True)
    write_frames(telemetry_frames(), folder / f"{plan.id}.parquet", metadata)
    write_frames(truth_frames, folder / "truth" / f"{plan.id}.parquet")
    assert last_period is not None
    return last_period


def _vehicle_truth(plan: VehiclePlan, last_period: SimulatedPeriod) -> pl.DataFrame:
    design = plan.design
    capacity_ah = float(last_period.capacity_ah[-1])
    row = {
        "vehicle": plan.id,
        "chemistry": design.chemistry.value,
        "series": design.series,
        "rated_ah": design.rated_ah,
        "capacity_ah": round(capacity_ah, 3),
        "soh": round(capacity_ah / design.rated_ah, 5),
        "leaky_cell": plan.leaky_cell,
        "usable_capacity_ah": round(capacity_ah * last_period.usable_share, 3),
    }
    row |= {name: round(value, 4) for name, value in last_period.ageing._asdict().items()}
    return pl.DataFrame([row], schema_overrides={"leaky_cell": pl.Int64})


def _cell_truth(plan: VehiclePlan, last_period: SimulatedPeriod) -> pl.DataFrame:
    columns = {
        "vehicle": plan.id,
        "cell": np.arange(1, plan.design.series + 1),
        "capacity_ah": last_period.cell_capacity_ah.round(3),
        "soc": last_period.cell_soc.round(5),
    }
    return pl.DataFrame(columns)
