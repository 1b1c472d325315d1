"""Turn laboratory cells into the logs of a fleet, as loggers and BMSs of several kinds would give them."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

import numpy as np
import polars as pl

from benchmarks.replay.cells import RESTING_C_RATE, CellLife, Family, life_of
from packsight_models.protocol.timestamps import DAY_S

RATED_AH = 150.0
SERIES = 96
END_TIME_S = datetime(2024, 6, 1, tzinfo=UTC).timestamp()

LOGGED_DAYS = (20, 25)
MIN_INTERVAL_S = 10.0
WINDOW_SOC = (0.3, 0.5)
DRIVES_ABOVE_SOC = 0.2
SHORT_CHARGE_SHARE = (0.15, 0.3)
"""The charge that a short charge takes in, as a share of rated capacity."""


@dataclass(frozen=True)
class Scenario:
    log: Literal["whole cycles", "windows", "drives", "whole charges", "short charges"]
    bms: Literal["right", "nameplate", "none"]
    """A `nameplate` BMS counts with the rated capacity for life, and is reset at full."""
    tested: int = 0
    """How many vehicles have a workshop test. They are not scored."""


@dataclass(frozen=True)
class Vehicle:
    id: str
    log: pl.DataFrame
    """The native columns."""
    true_soc: np.ndarray
    capacity_ah: float
    """The truth at the log's end."""
    is_tested: bool = False


def replay_fleet(family: Family, scenario: Scenario, seed: int = 0) -> list[Vehicle]:
    """Return a vehicle for each cut of each cell's life."""
    cuts = _cuts(family)
    # The tested vehicles are spread over the fleet's healths, without its very best and worst.
    by_health = np.argsort([life.capacity_ah[index] for _, life, index in cuts])
    shares = (np.arange(scenario.tested) + 0.5) / max(scenario.tested, 1)
    tested = set(by_health[(shares * len(cuts)).astype(int)])

    vehicles = []
    for number, (cell, life, index) in enumerate(cuts):
        draw = np.random.default_rng([seed, number])
        rows = _last_days(life, life.cycles[index], draw.uniform(*LOGGED_DAYS))
        rows = _logged_rows(rows, scenario, family.rated_ah, draw)
        vehicles.append(
            Vehicle(
                id=f"{cell}-{life.cycles[index]}",
                log=_as_pack_log(rows, scenario, family.rated_ah),
                true_soc=rows["true_soc"].to_numpy(),
                capacity_ah=float(life.capacity_ah[index]) * RATED_AH / family.rated_ah,
                is_tested=number in tested,
            )
        )
    return vehicles


def _cuts(family: Family) -> list[tuple[str, CellLife, int]]:
    """Return each cell with each place in its `cycles` at which its life is cut."""
    cuts = []
    for number, cell in enumerate(family.cells):
        life = life_of(family, cell)
        healths = family.healths
        if family.one_cut_per_cell:
            healths = (healths[number % len(healths)],)
        # A cut needs some cycles before it, unless the cell was tested only once.
        first_usable = min(5, len(life.cycles) - 1)
        reached = [np.flatnonzero(life.capacity_ah <= health * family.rated_ah) for health in healths]
        indices = {int(rows[0]) for rows in reached if len(rows) and rows[0] >= first_usable}
        cuts += [(cell, life, index) for index in sorted(indices)]
    return cuts


def _last_days(life: CellLife, last_cycle: int, days: float) -> pl.DataFrame:
    """Return the whole cycles of the days before the cut, at most one row in `MIN_INTERVAL_S`."""
    rows = life.rows.filter(pl.col("cycle") <= last_cycle)
    end_s = rows["time_s"].max()
    rows = rows.filter(pl.col("time_s").min().over("cycle") > end_s - days * DAY_S)
    rows = rows.with_columns(pl.col("time_s") - end_s + END_TIME_S)
    return rows.filter((pl.col("time_s") // MIN_INTERVAL_S).is_last_distinct())


def _logged_rows(
    rows: pl.DataFrame, scenario: Scenario, rated_ah: float, draw: np.random.Generator
) -> pl.DataFrame:
    is_charging = pl.col("current_a") > RESTING_C_RATE * rated_ah
    is_discharging = pl.col("current_a") < -RESTING_C_RATE * rated_ah
    if scenario.log == "whole cycles":
        return rows
    if scenario.log == "whole charges":
        return rows.filter(is_charging)
    if scenario.log == "drives":
        return rows.filter(is_discharging, pl.col("true_soc") > DRIVES_ABOVE_SOC)

    parts = []
    for cycle in rows.partition_by("cycle"):
        if scenario.log == "windows":
            width = draw.uniform(*WINDOW_SOC)
            low = draw.uniform(0, 1 - width)
            parts.append(cycle.filter(pl.col("true_soc").is_between(low, low + width)))
        elif len(charge := cycle.filter(is_charging)):
            width_ah = draw.uniform(*SHORT_CHARGE_SHARE) * rated_ah
            low_ah = draw.uniform(0, max(charge["below_full_ah"].max() - width_ah, 0))
            parts.append(charge.filter(pl.col("below_full_ah").is_between(low_ah, low_ah + width_ah)))
    return pl.concat(parts)


def _as_pack_log(rows: pl.DataFrame, scenario: Scenario, cell_rated_ah: float) -> pl.DataFrame:
    """Scale a cell's rows to the pack, and round them as a vehicle would."""
    columns = {
        "time": pl.col("time_s").round(3),
        "current_a": (pl.col("current_a") * RATED_AH / cell_rated_ah).round(1),
        "voltage_v": (pl.col("voltage_v") * SERIES).round(1),
    }
    if "temperature_c" in rows.columns:
        columns["temperature_c"] = pl.col("temperature_c").round()
    if scenario.bms == "right":
        columns["bms_soc"] = pl.col("true_soc").round(2)
    elif scenario.bms == "nameplate":
        columns["bms_soc"] = (1 - pl.col("below_full_ah") / cell_rated_ah).clip(0, 1).round(2)
    return rows.select(**columns)
