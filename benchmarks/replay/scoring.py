"""Import a replayed fleet as a user would, analyse it, and score it against the measured capacities."""

import tempfile
from pathlib import Path

import polars as pl

from benchmarks.replay.cells import Family
from benchmarks.replay.fleets import END_TIME_S, RATED_AH, SERIES, Scenario, Vehicle, replay_fleet
from packsight import Fleet, open_fleet

_PERCENT_PER_AH = 100 / RATED_AH
_SCORE_COLUMNS = {
    "vehicle": pl.String,
    "error": pl.Float64,
    "half_width": pl.Float64,
    "covered": pl.Boolean,
    "bms_error": pl.Float64,
}


def load_fleet(fleet: Fleet, vehicles: list[Vehicle], family: Family, folder: Path) -> None:
    """Import the logs, and the workshop tests of the vehicles that have one."""
    logs = pl.concat([vehicle.log.with_columns(vehicle=pl.lit(vehicle.id)) for vehicle in vehicles])
    logs.write_parquet(folder / "logs.parquet")
    fleet.import_files(
        folder / "logs.parquet",
        rated_ah=RATED_AH,
        chemistry=family.chemistry,
        series=SERIES,
        current_sign="charge-positive",
    )
    tests = [
        {"vehicle": vehicle.id, "time": int(END_TIME_S), "capacity_ah": vehicle.capacity_ah}
        for vehicle in vehicles
        if vehicle.is_tested
    ]
    if tests:
        pl.DataFrame(tests).write_csv(folder / "tests.csv")
        fleet.import_tests(folder / "tests.csv")


def score_replay(family: Family, scenario: Scenario) -> pl.DataFrame:
    """Return a row for each vehicle that has no workshop test, in % of rated capacity. Null is unknown."""
    vehicles = replay_fleet(family, scenario)
    with tempfile.TemporaryDirectory() as folder, open_fleet(Path(folder, "fleet"), create=True) as fleet:
        load_fleet(fleet, vehicles, family, Path(folder))
        analysis = fleet.analyze()
        if analysis.failed:
            raise RuntimeError(str(analysis))
        reports = {report["id"]: report for report in fleet.report()["vehicles"]}
    scores = [_score(vehicle, reports[vehicle.id]) for vehicle in vehicles if not vehicle.is_tested]
    return pl.DataFrame(scores, schema=_SCORE_COLUMNS)


def _score(vehicle: Vehicle, report: dict) -> dict:
    score = {"vehicle": vehicle.id}
    if capacity := report["capacity_ah"]:
        score["error"] = _PERCENT_PER_AH * (capacity["value"] - vehicle.capacity_ah)
        score["half_width"] = _PERCENT_PER_AH * (capacity["high"] - capacity["low"]) / 2
        score["covered"] = capacity["low"] <= vehicle.capacity_ah <= capacity["high"]
    if bms_capacity := report["bms_capacity_ah"]:
        score["bms_error"] = _PERCENT_PER_AH * (bms_capacity["value"] - vehicle.capacity_ah)
    return score


def summarise(scores: pl.DataFrame) -> dict:
    """Sum up one fleet's scores. The errors and the coverage are of the vehicles that were given a figure."""
    return scores.select(
        vehicles=pl.len(),
        unknown=pl.col("error").null_count(),
        rmse=pl.col("error").pow(2).mean().sqrt().round(2),
        bias=pl.col("error").mean().round(2),
        half_width=pl.col("half_width").median().round(1),
        covered=(100 * pl.col("covered").mean()).round(),
        bms_rmse=pl.col("bms_error").pow(2).mean().sqrt().round(2),
    ).row(0, named=True)
