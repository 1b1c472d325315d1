"""The laboratory cells that are replayed: their cycles, their true SoC and their measured capacity."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl
from scipy import ndimage

from benchmarks.drive_data import DATA
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

SMOOTHED_OVER_CYCLES = 7
RESTING_C_RATE = 0.005
MAX_COUNTED_STEP_S = 1800.0


@dataclass(frozen=True)
class Family:
    """Cells of one make, cycled in one way. They become the vehicles of one pack type."""

    folder: str
    cells: tuple[str, ...]
    rated_ah: float
    chemistry: str
    healths: tuple[float, ...] = (0.95, 0.9, 0.85, 0.8, 0.75, 0.7)
    """Each cell's life is cut where it first falls to each of these shares of its rating."""
    has_clock: bool = True
    """If not, the cell's cycles are laid one day apart."""
    one_cut_per_cell: bool = False
    """If so, the cells take the healths in turn, and each gives one vehicle."""


def _numbered(pattern: str, numbers) -> tuple[str, ...]:
    return tuple(pattern.format(number) for number in numbers)


_SECOND_LIFE = {"healths": (0.76, 0.72, 0.68, 0.64, 0.6), "has_clock": False, "one_cut_per_cell": True}
_ONE_TEST = {"healths": (2.0,), "has_clock": False}

FAMILIES = {
    "CALCE": Family("calce_cs2", ("CS2_35", "CS2_36", "CS2_37"), 1.1, "lco"),
    "NASA": Family("nasa_pcoe", ("B0005", "B0006", "B0018", "B0036"), 2.0, "nca"),
    "LSD": Family("lsd_second_life", _numbered("lsd{:02d}", range(1, 20)), 2.4, "nca", **_SECOND_LIFE),
    "MIT": Family(
        "mit_lfp",
        _numbered("MIT2_{}", (11, 27, 38, 18, 48, 1)),
        1.1,
        "lfp",
        (0.92, 0.87, 0.82),
        has_clock=False,
    ),
    "A123": Family("a123_lfp_71", _numbered("cell{:02d}", range(1, 21)), 2.5, "lfp", **_ONE_TEST),
}

DEVELOPMENT_FAMILIES = {
    "CALCE, one cell": Family("calce_cs2", ("CS2_35",), 1.1, "lco", tuple(np.arange(0.97, 0.68, -0.03))),
    "NASA, 43 °C": Family(
        "nasa_pcoe", _numbered("B00{}", range(29, 33)), 2.0, "nca", (0.9, 0.87, 0.845, 0.82)
    ),
    "NASA, 4 °C": Family("nasa_pcoe", _numbered("B00{}", range(46, 49)), 2.0, "nca", (0.7, 0.66, 0.62)),
    "LSD, other cells": Family(
        "lsd_second_life", _numbered("lsd{:02d}", range(20, 39)), 2.4, "nca", **_SECOND_LIFE
    ),
    "ESSL1": Family("essl1_lfp", _numbered("cell{}", (1, 4, 5, 6)), 102.0, "lfp", has_clock=False),
    "A123, other cells": Family(
        "a123_lfp_71", _numbered("cell{:02d}", range(21, 41)), 2.5, "lfp", **_ONE_TEST
    ),
}
"""The estimator was developed on these, and on the simulator."""


@dataclass(frozen=True)
class CellLife:
    rows: pl.DataFrame
    """The tester's rows, with `true_soc` and `below_full_ah`, the charge that the cell lacks to be full."""
    cycles: np.ndarray
    """The cycles that have rows and an unflagged capacity."""
    capacity_ah: np.ndarray
    """The measured capacity at each of `cycles`, smoothed."""


@cache
def life_of(family: Family, cell: str) -> CellLife:
    folder = DATA / "ageing" / family.folder
    labels = pl.read_csv(folder / "capacity.csv", infer_schema_length=None).filter(cell=cell)
    good = labels.filter(pl.col("flag").is_null())
    smoothed_ah = ndimage.median_filter(
        good["discharge_capacity_ah"].to_numpy(), SMOOTHED_OVER_CYCLES, mode="nearest"
    )
    has_rows = good["in_parquet"].to_numpy() == 1

    rows = pl.read_parquet(folder / f"{cell}.parquet").filter(
        pl.col("cycle").is_in(labels["cycle"].implode())
    )
    cycles = []
    for day, cycle in enumerate(rows.partition_by("cycle")):
        capacity_ah = float(np.interp(cycle["cycle"][0], good["cycle"], smoothed_ah))
        if not family.has_clock:
            cycle = cycle.with_columns(pl.col("time_s") - pl.col("time_s").min() + day * DAY_S)
        cycles.append(_with_true_soc(cycle, capacity_ah, family.rated_ah))
    return CellLife(pl.concat(cycles), good["cycle"].to_numpy()[has_rows], smoothed_ah[has_rows])


def _with_true_soc(cycle: pl.DataFrame, capacity_ah: float, rated_ah: float) -> pl.DataFrame:
    """Count each row's charge from the cycle's fullest row, which is the end of its charge."""
    current_a = cycle["current_a"].to_numpy()
    step_s = np.diff(cycle["time_s"].to_numpy(), prepend=np.inf)
    is_flowing = np.abs(current_a) > RESTING_C_RATE * rated_ah
    is_counted = (step_s > 0) & (step_s < MAX_COUNTED_STEP_S) & is_flowing
    charge_ah = np.cumsum(np.where(is_counted, step_s, 0.0) * current_a) / HOUR_S
    below_full_ah = charge_ah.max() - charge_ah
    return cycle.with_columns(
        below_full_ah=below_full_ah, true_soc=np.clip(1 - below_full_ah / capacity_ah, 0, 1)
    )
