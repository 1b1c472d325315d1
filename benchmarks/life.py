"""Forecast the cycle of 85% from the history down to 95%, each cell against the others of its family."""

import numpy as np
import polars as pl

from benchmarks.drive_data import DATA
from packsight_ingest.lab.ageing_tables import read_capacities
from packsight_models.forecast.fade_curve import FadeCurve, fade_curve_from_cycles
from packsight_models.forecast.forecaster import Forecaster

# The method was developed on the last two.
FAMILIES = ("severson_lfp", "tju_ncm", "attia_lfp", "xjtu_ncm")
KNOWN_TO, THRESHOLD = 0.95, 0.85


def first_below(cycle, capacity_ah, share: float) -> int | None:
    """The row from which five cycles running are below this share of the first ten's median."""
    below = capacity_ah < share * np.median(capacity_ah[:10])
    rows = np.flatnonzero(np.convolve(below, np.ones(5), "valid") == 5)
    return int(rows[0]) if len(rows) else None


def fragment(curve: FadeCurve, draw) -> FadeCurve:
    """A quarter of a life, at any point of it, as a fleet would have logged it."""
    length = len(curve.age) // 4
    rows = slice(start := int(draw.integers(len(curve.age) - length)), start + length)
    return FadeCurve(curve.age[rows], curve.health[rows], curve.noise, from_new=False)


def score_family(name: str, fragments: bool = False) -> pl.DataFrame:
    cells = read_capacities(DATA / "ageing" / "fade" / f"{name}.csv")
    draw = np.random.default_rng(0)
    peers = {cell: fade_curve_from_cycles(*columns) for cell, columns in cells.items()}
    if fragments:
        peers = {cell: fragment(curve, draw) for cell, curve in peers.items()}
    rows = []
    for cell, (cycle, capacity_ah) in cells.items():
        known, end = (first_below(cycle, capacity_ah, share) for share in (KNOWN_TO, THRESHOLD))
        if not (known and end):
            continue
        history = fade_curve_from_cycles(cycle[: known + 1], capacity_ah[: known + 1])
        others = [curve for other, curve in peers.items() if other != cell]
        value, low, high = Forecaster([history, *others]).forecast(0, THRESHOLD).interval
        last, fade = history.line(0.4)
        line = cycle[known] + (last - THRESHOLD) / fade
        errors = {"error": value, "straight_line": line}
        rows.append(
            {k: 100 * abs(v / cycle[end] - 1) for k, v in errors.items()}
            | {"covered": 100.0 * (low <= cycle[end] <= high)}
        )
    labels = {"family": pl.lit(name), "peers": pl.lit("fragments" if fragments else "whole lives")}
    return pl.DataFrame(rows).select(
        **labels, cells=pl.len(), **{k: pl.col(k).mean().round(1) for k in rows[0]}
    )


def run() -> None:
    print(pl.concat(score_family(name, fragments) for fragments in (False, True) for name in FAMILIES))
