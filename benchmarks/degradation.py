"""Score the degradation modes and their intervals: on real check-ups, on replayed cells and in simulation."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import polars as pl
from scipy import optimize

from benchmarks.drive_data import DATA
from benchmarks.replay.cells import FAMILIES, Family
from benchmarks.replay.fleets import END_TIME_S, RATED_AH, SERIES, Scenario, replay_fleet
from benchmarks.simulated import start_of
from packsight_compute.analysis.accumulators.degradation import DegradationAccumulator
from packsight_compute.analysis.blocks import BLOCK_S, Block, BlockSeries
from packsight_compute.results.schema import DegradationModes
from packsight_models.preprocessing.episodes import split_episodes
from packsight_models.preprocessing.equivalent_cell import build_equivalent_cell
from packsight_models.preprocessing.layout import Layout
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.signals import Telemetry, concatenate
from packsight_models.protocol.timestamps import DAY_S, HOUR_S
from packsight_models.simulator.plans import VehiclePlan, plan_fleet
from packsight_models.simulator.variation import AGEING_KINDS, SENSOR_GRADES, Conditions, with_conditions
from packsight_models.simulator.vehicle import simulate_vehicle

MODES = ("lost_lithium", "lost_anode", "lost_cathode")
_DAYS_APART = 180
"""How far apart the early and the late part of a replayed log are laid."""

_P45B = DATA / "ageing" / "p45b"
_P45B_RATED_AH = 4.5
_P45B_WINDOWS = {"0 to 100%": (0.0, 1.0), "15 to 95%": (0.15, 0.95), "40 to 90%": (0.4, 0.9)}
_REFERENCE_POINTS = 400
_REFERENCE_ABOVE_V = 3.1
"""The reference leaves out the steepest part, where a tiny error in charge would outweigh all the rest."""

_REPLAYED_DAYS = 3
_SEEDS = range(100, 116)
_SIMULATED_DAYS = 28
_YEARS_APART = (1, 2, 4)


def reported_modes(rows: Telemetry, layout: Layout) -> DegradationModes:
    """Put a log through the analysis's own accumulator, which needs no store and no cell profile."""
    cell_series = build_equivalent_cell(mask_invalid(rows), layout.series, layout.nominal_ah)
    episodes = split_episodes(cell_series)
    accumulator = DegradationAccumulator(layout)
    for number in np.unique(cell_series.time_s // BLOCK_S):
        accumulator.add(BlockSeries(Block(int(number * BLOCK_S)), cell_series, slice(None), episodes))
    return accumulator.result(pack_swap_s=None).modes


def replayed_modes(log: pl.DataFrame, chemistry: str) -> DegradationModes:
    """Return the modes of a laboratory cell's log that was scaled to a pack."""
    time = (1e6 * log["time"].to_numpy()).astype("datetime64[us]")
    signals = {column.name: column.to_numpy().astype(float) for column in log.drop("time")}
    return reported_modes(Telemetry(time, signals), Layout(SERIES, Chemistry(chemistry), RATED_AH))


def _scores(case: str, reported: DegradationModes, truth: dict[str, float]) -> Iterator[dict]:
    """Yield a row for each mode that has a truth, in points. An unidentified mode has no error."""
    for mode, true_loss in truth.items():
        row = {"case": case, "mode": mode, "truth": 100 * true_loss}
        if estimate := getattr(reported, mode):
            row["error"] = 100 * (estimate.value - true_loss)
            row["half_width"] = 100 * (estimate.high - estimate.low) / 2
            row["covered"] = estimate.low <= true_loss <= estimate.high
        yield row


def _summary(scores: list[dict]) -> pl.DataFrame:
    columns = {"case": str, "mode": str, "truth": float, "error": float, "half_width": float, "covered": bool}
    return (
        pl.DataFrame(scores, columns)
        .group_by("case", "mode", maintain_order=True)
        .agg(
            packs=pl.len(),
            identified=pl.col("error").count(),
            mean_truth=pl.col("truth").mean().round(1),
            rmse=pl.col("error").pow(2).mean().sqrt().round(1),
            half_width=pl.col("half_width").median().round(1),
            covered=(100 * pl.col("covered").mean()).round(),
        )
    )


# The Molicel P45B, whose own half-cell curves give the reference.


def p45b_check_ups() -> list[pl.DataFrame]:
    """Return each check-up's slow charge, with the `charge_ah` that it has taken so far."""
    step_s = pl.col("time_s").diff().fill_null(0)
    charge_ah = (step_s * pl.col("current_a")).cum_sum() / HOUR_S
    check_ups = pl.read_parquet(_P45B / "P45B_23.parquet").partition_by("cycle")
    return [rows.with_columns(charge_ah=charge_ah) for rows in check_ups]


def p45b_reference(check_up: pl.DataFrame) -> np.ndarray:
    """Fit the cell's own half-cell curves, and return its lithium, its anode and its cathode, in Ah."""
    cathode = pl.read_csv(_P45B / "half_cells" / "NCA_P45B_Cathode_Delithiation_0C02.csv").to_numpy().T
    anode = pl.read_csv(_P45B / "half_cells" / "SiC_blend_anode_P45B_Anode_Lithiation_0C02.csv").to_numpy().T
    rows = check_up.filter(pl.col("voltage_v") > _REFERENCE_ABOVE_V)
    charge_ah = np.linspace(rows["charge_ah"].min(), rows["charge_ah"].max(), _REFERENCE_POINTS)
    cell_v = np.interp(charge_ah, rows["charge_ah"], rows["voltage_v"])

    def residuals_v(unknowns: np.ndarray) -> np.ndarray:
        lithium_ah, anode_ah, cathode_ah, anode_start_ah, offset_v = unknowns
        in_anode_ah = anode_start_ah + charge_ah
        cathode_v = np.interp(1 - (lithium_ah - in_anode_ah) / cathode_ah, *cathode)
        return cathode_v - np.interp(in_anode_ah / anode_ah, *anode) + offset_v - cell_v

    guesses = [[1.02 * charge_ah[-1], anode_ah, 5.0, 0.0, 0.0] for anode_ah in (4.2, 4.6, 5.0, 5.4)]
    fits = [optimize.least_squares(residuals_v, guess) for guess in guesses]
    return min(fits, key=lambda fit: fit.cost).x[:3]


def p45b_log(early: pl.DataFrame, late: pl.DataFrame, window: tuple[float, float]) -> pl.DataFrame:
    """Scale a part of two check-ups to a pack, and round them as a vehicle would."""
    parts = []
    for rows, days_ago in ((early, _DAYS_APART), (late, 0)):
        share = pl.col("charge_ah") / pl.col("charge_ah").max()
        part = rows.filter(share.is_between(*window)).select(
            time=pl.col("time_s") - pl.col("time_s").max() + END_TIME_S - days_ago * DAY_S,
            current_a=(pl.col("current_a") * RATED_AH / _P45B_RATED_AH).round(1),
            voltage_v=(pl.col("voltage_v") * SERIES).round(1),
        )
        parts.append(part)
    return pl.concat(parts)


def score_p45b() -> list[dict]:
    """Score every pair of check-ups that are at least two apart."""
    check_ups = p45b_check_ups()
    amounts_ah = [p45b_reference(check_up) for check_up in check_ups]
    pairs = [(early, late) for early, late in combinations(range(len(check_ups)), 2) if late - early >= 2]
    scores = []
    for (name, window), (early, late) in product(_P45B_WINDOWS.items(), pairs):
        reported = replayed_modes(p45b_log(check_ups[early], check_ups[late], window), "nca")
        truth = dict(zip(MODES, 1 - amounts_ah[late] / amounts_ah[early], strict=True))
        scores += _scores(f"P45B, {name}", reported, truth)
    return scores


# Replayed cells, of which only the capacity was measured.


def score_replay(name: str, family: Family, log: str) -> list[dict]:
    """Compare each cell's later cuts with its first. The lost capacity stands in for the lost lithium."""
    scores = []
    for cell in family.cells:
        cuts = replay_fleet(replace(family, cells=(cell,)), Scenario(log, "none"))
        for later in cuts[1:]:
            early_log = _last_days(cuts[0].log).with_columns(pl.col("time") - _DAYS_APART * DAY_S)
            reported = replayed_modes(pl.concat([early_log, _last_days(later.log)]), family.chemistry)
            lost_capacity = 1 - later.capacity_ah / cuts[0].capacity_ah
            scores += _scores(f"{name}, {log}", reported, {"lost_lithium": lost_capacity})
    return scores


def _last_days(log: pl.DataFrame) -> pl.DataFrame:
    return log.filter(pl.col("time") > END_TIME_S - _REPLAYED_DAYS * DAY_S)


# The simulator, whose modes are known.


def simulated_log(plan: VehiclePlan, years_apart: int) -> tuple[Telemetry, dict[str, float]]:
    """Simulate four weeks of a vehicle at two ages, and return the log with the true losses between them."""
    logs = []
    amounts = []
    for years in (0, years_apart):
        # The two parts lie in different seasons.
        start = start_of(plan.seed[0]) + np.timedelta64(400 * years, "D")
        (period,) = simulate_vehicle(replace(plan, age_years=0.5 + years), start, _SIMULATED_DAYS)
        logs.append(period.telemetry)
        ageing = period.ageing
        # The simulator also counts the lithium that stays in a charged cathode, which no curve can show.
        cyclable = plan.cell.electrodes.excess_lithium(1.0, ageing.lost_cathode) - ageing.lost_lithium
        amounts.append(np.array([cyclable, 1 - ageing.lost_anode, 1 - ageing.lost_cathode]))
    return concatenate(logs), dict(zip(MODES, 1 - amounts[1] / amounts[0], strict=True))


def score_simulated(design_name: str, seeds: range) -> list[dict]:
    """Score a vehicle of each seed for each kind of ageing, with sensors and ages taken in turn."""
    scores = []
    grades = list(SENSOR_GRADES)
    for number, (seed, ageing) in enumerate(product(seeds, AGEING_KINDS)):
        plan = next(plan for plan in plan_fleet(4, seed) if plan.design.name == design_name)
        plan = with_conditions(plan, Conditions(sensors=grades[number % len(grades)], ageing=ageing))
        rows, truth = simulated_log(plan, _YEARS_APART[seed % len(_YEARS_APART)])
        design = plan.design
        reported = reported_modes(rows, Layout(design.series, design.chemistry, design.rated_ah))
        scores += _scores(f"Simulated {design.chemistry.upper()}", reported, truth)
    return scores


def run() -> None:
    scores = score_p45b()
    for name, log in (
        ("CALCE", "whole cycles"),
        ("CALCE", "windows"),
        ("NASA", "whole cycles"),
        ("MIT", "whole charges"),
    ):
        scores += score_replay(name, FAMILIES[name], log)
    for design_name in ("car", "van"):
        scores += score_simulated(design_name, _SEEDS)
    print(_summary(scores))
