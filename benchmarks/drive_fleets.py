"""Replay a laboratory cell's drive cycles as a fleet, with a vehicle for each ambient temperature.

The cell was not logged while it was charged between its drives. Each drive is therefore preceded by a replay
of one slow charge from empty to full. It is scaled to the driven cell's capacity, and is not scored.
"""

from dataclasses import replace
from itertools import groupby

import numpy as np
import polars as pl

from benchmarks.drive_data import Cell, thinned
from benchmarks.replay.fleets import END_TIME_S, RATED_AH, SERIES, Vehicle
from packsight_models.calibration.lab.recording import Recording
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

HEALTH = 0.85
"""The cell stands for a pack that holds this share of its rating, so that the nameplate's count is wrong."""
DRIVE_INTERVAL_S = 10
_CHARGE_INTERVAL_S = 60
_DAYS_PER_DRIVE = 2
_DRIVE_AFTER_HOURS = 30
"""A drive begins this long after its slow charge began, which takes about 20 hours."""


def drive_fleet(cell: Cell, bms: str, test: bool) -> list[Vehicle]:
    """Return the vehicles, whose `true_soc` is NaN in the charges.

    Args:
        cell: The laboratory cell.
        bms: "right", "nameplate" or "none", as in `Scenario`.
        test: Whether to replay the cell's test files, or those on which models may be developed.
    """
    charge = _slow_charge(cell)
    runs = cell.runs(test)
    drives = [(ambient_c, run) for ambient_c, run in runs if not {"ocv", "hppc"} & _words_of(run)]
    vehicles = []
    for ambient_c, group in groupby(sorted(drives, key=lambda item: item[0]), key=lambda item: item[0]):
        parts = []
        for number, (_, run) in enumerate(group):
            start_s = END_TIME_S + number * _DAYS_PER_DRIVE * DAY_S
            drive = thinned(run, DRIVE_INTERVAL_S, averaged=False)
            parts.append(_pack_rows(charge, cell, start_s).with_columns(is_scored=False))
            drive_start_s = start_s + _DRIVE_AFTER_HOURS * HOUR_S
            parts.append(_pack_rows(drive, cell, drive_start_s).with_columns(is_scored=True))
        vehicles.append(_vehicle(f"at{ambient_c:g}C", pl.concat(parts), bms))
    return vehicles


def _words_of(run: Recording) -> set[str]:
    return set(run.name.removesuffix(".parquet").split("_"))


def _slow_charge(cell: Cell) -> Recording:
    (charge,) = (run for _, run in cell.runs(test=False) if {"ocv", "charge"} <= _words_of(run))
    charge_ah = np.cumsum(charge.current_a * charge.step_s) / HOUR_S
    scaled = replace(
        charge, current_a=charge.current_a * cell.capacity_ah / charge_ah[-1], soc=charge_ah / charge_ah[-1]
    )
    rows_per_interval = max(round(_CHARGE_INTERVAL_S / np.median(charge.step_s)), 1)
    return thinned(scaled, rows_per_interval, averaged=False)


def _pack_rows(run: Recording, cell: Cell, start_s: float) -> pl.DataFrame:
    """Scale a cell's rows to the pack, and round them as a vehicle would."""
    columns = {
        "time": (start_s + run.time_s - run.time_s[0]).round(3),
        "current_a": (run.current_a * HEALTH * RATED_AH / cell.capacity_ah).round(1),
        "voltage_v": (run.voltage_v * SERIES).round(1),
        "temperature_c": run.temperature_c.round(),
        "soc": run.soc,
    }
    return pl.DataFrame(columns).cast(pl.Float64)


def _vehicle(vehicle_id: str, rows: pl.DataFrame, bms: str) -> Vehicle:
    log = rows.drop("soc", "is_scored")
    if bms != "none":
        shown_soc = rows["soc"] if bms == "right" else 1 - HEALTH * (1 - rows["soc"])
        log = log.with_columns(bms_soc=shown_soc.round(2))
    true_soc = np.where(rows["is_scored"], rows["soc"], np.nan)
    return Vehicle(vehicle_id, log, true_soc, capacity_ah=HEALTH * RATED_AH)
