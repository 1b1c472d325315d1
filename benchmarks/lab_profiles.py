"""Score capacity from parts of cycles and a wrong or missing BMS, on real cells with a laboratory profile."""

import tempfile
from dataclasses import replace
from pathlib import Path

import polars as pl

from benchmarks.lab_cells import real_lab_profile
from benchmarks.replay.cells import FAMILIES
from benchmarks.replay.fleets import RATED_AH, Scenario, replay_fleet
from benchmarks.replay.scoring import load_fleet
from packsight import open_fleet, soc

_FAMILY_NAMES = ("CALCE", "NASA")
_SCENARIOS = (Scenario("windows", "nameplate"), Scenario("windows", "none"))


def score(family_name: str, scenario: Scenario) -> dict:
    """Fit the profile to the family's first cell, and replay the others. Errors are in % of rated."""
    family = FAMILIES[family_name]
    lab_cell, *fleet_cells = family.cells
    vehicles = replay_fleet(replace(family, cells=tuple(fleet_cells)), scenario)
    with tempfile.TemporaryDirectory() as folder, open_fleet(Path(folder, "fleet"), create=True) as fleet:
        load_fleet(fleet, vehicles, family, Path(folder))
        soc.save(real_lab_profile(family, lab_cell), Path(folder, "cell.json"))
        # Only an analysis names the pack type.
        fleet.analyze()
        (pack_type,) = fleet.pack_types()
        fleet.set_pack_type(pack_type, profile=Path(folder, "cell.json"))
        fleet.analyze()
        reports = {report["id"]: report for report in fleet.report()["vehicles"]}

    known = [
        reports[vehicle.id]["capacity_ah"] | {"truth": vehicle.capacity_ah}
        for vehicle in vehicles
        if reports[vehicle.id]["capacity_ah"]
    ]
    error = 100 * (pl.col("value") - pl.col("truth")) / RATED_AH
    figures = pl.DataFrame(known, dict.fromkeys(("value", "low", "high", "truth"), float)).select(
        known=pl.len(),
        rmse=error.pow(2).mean().sqrt().round(1),
        bias=error.mean().round(1),
        half_width=(50 * (pl.col("high") - pl.col("low")) / RATED_AH).median().round(1),
        covered=(100 * pl.col("truth").is_between("low", "high").mean()).round(),
    )
    return {
        "cells": family_name,
        "bms": scenario.bms,
        "vehicles": len(vehicles),
        **figures.row(0, named=True),
    }


def run() -> None:
    print(pl.DataFrame([score(name, scenario) for name in _FAMILY_NAMES for scenario in _SCENARIOS]))
