"""Simulate a fleet into native files with their truth, or straight into a store."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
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
from packsight_models.simulator.plans import VehiclePlan
from packsight_models.simulator.vehicle import SimulatedPeriod, simulate_vehicle


@dataclass(frozen=True)
class Truth:
    capacity_ah: float
    cell_capacity_ah: Floats
    cell_resistance: Floats
    fault_began_s: float | None


def simulate_to_files(
    plans: Sequence[VehiclePlan],
    start: np.datetime64,
    days: int,
    folder: Path,
    progress: Callable[[float], None],
) -> None:
    """`folder` gets ID.parquet for each vehicle, and truth/ with ID.parquet, vehicles.csv and cells.csv."""
    vehicles, cells = [], []
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        for vehicle, its_cells in pool.map(lambda plan: _write_files(plan, start, days, folder), plans):
            vehicles.append(vehicle)
            cells.append(its_cells)
            progress(len(vehicles) / len(plans))
    write_frames(vehicles, folder / "truth" / "vehicles.csv")
    write_frames(cells, folder / "truth" / "cells.csv")


def simulate_into(
    store: Store,
    client: Client,
    plans: Sequence[VehiclePlan],
    start: np.datetime64,
    days: int,
    progress: Callable[[float], None] = lambda share: None,
    held_back: Mapping[str, tuple[int, Path]] | None = None,
) -> dict[str, Truth]:
    """Store each vehicle as an import would, and return the truth at its last row.

    For the vehicles in `held_back`, that many last days go into that file instead, for an agent to replay.
    """
    futures = {
        client.submit(
            _store_vehicle, store, plan, start, days, (held_back or {}).get(plan.id), pure=False
        ): plan.id
        for plan in plans
    }
    truth = {}
    for future in as_completed(list(futures), loop=client.loop):
        truth[futures[future]] = future.result()
        progress(len(truth) / len(plans))
    return truth


def _store_vehicle(
    store: Store,
    plan: VehiclePlan,
    start: np.datetime64,
    days: int,
    held_back: tuple[int, Path] | None = None,
) -> Truth:
    later, until = [], start + np.timedelta64(days - (held_back[0] if held_back else 0), "D")
    with store.transaction() as transaction:
        for span in simulate_vehicle(plan, start, days):
            rows, cut = span.telemetry, int(np.searchsorted(span.telemetry.time, until))
            transaction.add(plan.id, mask_invalid(rows.rows(slice(cut))), plan.spec, simulated=True)
            later += [native_frame(plan.id, rows.rows(slice(cut, None)))] if cut < len(rows) else []
        if held_back and later:
            write_frames(later, held_back[1])
        transaction.commit()
    return Truth(float(span.capacity_ah[-1]), span.cell_capacity_ah, span.cell_resistance, span.fault_began_s)


def _write_files(
    plan: VehiclePlan, start: np.datetime64, days: int, folder: Path
) -> tuple[pl.DataFrame, pl.DataFrame]:
    traces: list[pl.DataFrame] = []
    last: SimulatedPeriod | None = None

    def frames() -> Iterator[pl.DataFrame]:
        nonlocal last
        for last in simulate_vehicle(plan, start, days):
            frame = native_frame(plan.id, last.telemetry)
            traces.append(
                pl.DataFrame({"time": frame["time"], "soc": last.soc, "capacity_ah": last.capacity_ah})
            )
            yield frame

    write_frames(frames(), folder / f"{plan.id}.parquet", nameplate_metadata(plan.spec, simulated=True))
    write_frames(traces, folder / "truth" / f"{plan.id}.parquet")
    assert last is not None
    design, capacity_ah = plan.design, float(last.capacity_ah[-1])
    vehicle = {
        "vehicle": plan.id,
        "chemistry": design.chemistry.value,
        "series": design.series,
        "rated_ah": design.rated_ah,
        "capacity_ah": round(capacity_ah, 3),
        "soh": round(capacity_ah / design.rated_ah, 5),
        "leaky_cell": plan.leaky_cell,
    }
    cells = {
        "vehicle": plan.id,
        "cell": np.arange(1, design.series + 1),
        "capacity_ah": last.cell_capacity_ah.round(3),
        "soc": last.cell_soc.round(5),
    }
    return pl.DataFrame([vehicle], schema_overrides={"leaky_cell": pl.Int64}), pl.DataFrame(cells)
