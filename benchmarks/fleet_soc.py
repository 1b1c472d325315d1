"""Score a fleet's SoC against the laboratory's count, on real cells that are replayed as fleets.

Each fleet is imported and analysed as any other, so its cell profile is calibrated on its own logs.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.drive_data import CELLS
from benchmarks.drive_fleets import drive_fleet
from benchmarks.replay.cells import FAMILIES
from benchmarks.replay.fleets import RATED_AH, SERIES, Scenario, Vehicle, replay_fleet
from packsight import open_fleet
from packsight_models.numerics.statistics import Z_90

BMS_KINDS = ("right", "nameplate", "none")
AGEING_LOGS = {
    "CALCE": ("whole cycles", "windows"),
    "NASA": ("whole cycles", "windows"),
    "A123": ("whole cycles",),
}


def score_soc(vehicles: list[Vehicle], chemistry: str) -> pl.DataFrame:
    """Return our error, our `std` and the BMS's error, in points, at each row that has a true SoC."""
    with tempfile.TemporaryDirectory() as folder, open_fleet(Path(folder, "fleet"), create=True) as fleet:
        logs = pl.concat([vehicle.log.with_columns(vehicle=pl.lit(vehicle.id)) for vehicle in vehicles])
        logs.write_parquet(Path(folder, "logs.parquet"))
        nameplate = {"rated_ah": RATED_AH, "chemistry": chemistry, "series": SERIES}
        fleet.import_files(Path(folder, "logs.parquet"), current_sign="charge-positive", **nameplate)
        analysis = fleet.analyze()
        if analysis.failed:
            raise RuntimeError(str(analysis))
        return pl.concat([_errors(vehicle, fleet.soc(vehicle.id)) for vehicle in vehicles])


def _errors(vehicle: Vehicle, trace) -> pl.DataFrame:
    time_s = trace["time"].to_numpy().astype("datetime64[us]").astype(np.int64) / 1e6
    true_soc = np.interp(time_s, vehicle.log["time"], vehicle.true_soc)
    columns = {
        "vehicle": vehicle.id,
        "error": 100 * (trace["soc"].to_numpy() - true_soc),
        "std": 100 * trace["soc_std"].to_numpy(),
        "bms_error": 100 * (trace["bms_soc"].to_numpy() - true_soc),
    }
    return pl.DataFrame(columns).filter(np.isfinite(true_soc)).fill_nan(None)


def summarise(errors: pl.DataFrame) -> dict:
    """Sum up a fleet's rows. `unknown` and `covered` are in % of the rows, and the rest in points of SoC."""
    return errors.select(
        vehicles=pl.col("vehicle").n_unique(),
        unknown=(100 * pl.col("error").is_null().mean()).round(),
        rmse=pl.col("error").pow(2).mean().sqrt().round(2),
        half_width=(Z_90 * pl.col("std").median()).round(1),
        covered=(100 * (pl.col("error").abs() <= Z_90 * pl.col("std")).mean()).round(),
        bms_rmse=pl.col("bms_error").pow(2).mean().sqrt().round(2),
    ).row(0, named=True)


def _fleets() -> Iterator[tuple[dict, list[Vehicle], str]]:
    """Yield each fleet's description, its vehicles and its chemistry."""
    for name, logs in AGEING_LOGS.items():
        family = FAMILIES[name]
        for log in logs:
            for bms in BMS_KINDS:
                vehicles = replay_fleet(family, Scenario(log, bms))
                yield {"cells": name, "log": log, "bms": bms}, vehicles, family.chemistry
    for name, cell in CELLS.items():
        for bms in BMS_KINDS:
            vehicles = drive_fleet(cell, bms, test=True)
            yield {"cells": name, "log": "drive cycles", "bms": bms}, vehicles, cell.chemistry.value


def run() -> None:
    rows = [fleet | summarise(score_soc(vehicles, chemistry)) for fleet, vehicles, chemistry in _fleets()]
    print(pl.DataFrame(rows))
