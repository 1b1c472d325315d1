"""Forecast the cycle at which real cells reach 85%, from their history down to 95% and their family's."""

import numpy as np
import polars as pl

from benchmarks.drive_data import DATA
from packsight_ingest.lab.ageing_tables import read_capacities
from packsight_models.forecast.fade_curve import FadeCurve, fade_curve_from_cycles
from packsight_models.forecast.forecaster import Forecaster

FAMILIES = ("severson_lfp", "tju_ncm", "attia_lfp", "xjtu_ncm")
"""The method was developed on the last two."""

HISTORY_END_HEALTH = 0.95
END_OF_LIFE_HEALTH = 0.85

BASELINE_CYCLES = 10
CONFIRMING_CYCLES = 5
"""The truth is measured apart from the forecaster's own smoothing: by this many cycles in succession."""

STRAIGHT_LINE_AGE_FRACTION = 0.4
"""The method to beat is a straight line through this last part of the history."""


def first_row_below(capacity_ah: np.ndarray, health: float) -> int | None:
    """Return the row from which the capacity stays below this fraction of its baseline, if it does."""
    below = capacity_ah < health * np.median(capacity_ah[:BASELINE_CYCLES])
    rows = np.flatnonzero(np.convolve(below, np.ones(CONFIRMING_CYCLES), "valid") == CONFIRMING_CYCLES)
    return int(rows[0]) if len(rows) else None


def random_fragment(curve: FadeCurve, rng: np.random.Generator) -> FadeCurve:
    """Return a quarter of a life, from any point of it, as a fleet would have logged it."""
    length = len(curve.age) // 4
    start = int(rng.integers(len(curve.age) - length))
    rows = slice(start, start + length)
    return FadeCurve(curve.age[rows], curve.health[rows], curve.noise, from_new=False)


def score_cell(cycle: np.ndarray, capacity_ah: np.ndarray, peers: list[FadeCurve]) -> dict[str, float] | None:
    """Return one cell's errors in percent, or None if it never reached the end of life."""
    last_known_row = first_row_below(capacity_ah, HISTORY_END_HEALTH)
    end_row = first_row_below(capacity_ah, END_OF_LIFE_HEALTH)
    if not (last_known_row and end_row):
        return None
    true_end = cycle[end_row]
    history = fade_curve_from_cycles(cycle[: last_known_row + 1], capacity_ah[: last_known_row + 1])
    median, low, high = Forecaster([history, *peers]).forecast(0, END_OF_LIFE_HEALTH).interval
    line = history.line(STRAIGHT_LINE_AGE_FRACTION)
    end_by_line = cycle[last_known_row] + (line.last_health - END_OF_LIFE_HEALTH) / line.fade_rate
    return {
        "error": 100 * abs(median / true_end - 1),
        "straight_line": 100 * abs(end_by_line / true_end - 1),
        "covered": 100.0 if low <= true_end <= high else 0.0,
    }


def score_family(name: str, fragments: bool = False) -> pl.DataFrame:
    """Return one row of a family's mean scores. With `fragments`, each peer shows a quarter of its life."""
    cells = read_capacities(DATA / "ageing" / "fade" / f"{name}.csv")
    curves = {
        cell: fade_curve_from_cycles(cycle, capacity_ah) for cell, (cycle, capacity_ah) in cells.items()
    }
    if fragments:
        rng = np.random.default_rng(0)
        curves = {cell: random_fragment(curve, rng) for cell, curve in curves.items()}

    scores = []
    for cell, (cycle, capacity_ah) in cells.items():
        peers = [curve for other, curve in curves.items() if other != cell]
        if score := score_cell(cycle, capacity_ah, peers):
            scores.append(score)
    return pl.DataFrame(scores).select(
        pl.lit(name).alias("family"),
        pl.lit("fragments" if fragments else "whole lives").alias("peers"),
        pl.len().alias("cells"),
        pl.all().mean().round(1),
    )


def run() -> None:
    print(pl.concat(score_family(name, fragments) for fragments in (False, True) for name in FAMILIES))
