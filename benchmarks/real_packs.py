"""Estimate each cell's capacity in packs whose cells are measured laboratory cycles."""

import tempfile

import numpy as np
import polars as pl

from benchmarks.cell_health import score_pack
from benchmarks.measured_packs import CycleSource, MeasuredPack, build_pack
from packsight import open_fleet
from packsight_compute.queries.health import vehicle_detail
from packsight_ingest.store import Store
from packsight_models.protocol.nameplate import Chemistry

OFFSET_SOC = 0.9
"""The pack's SoC at which a cell's offset is reported."""


def _calce(*cells: str) -> CycleSource:
    bands = ((0.9, 1.0), (0.85, 0.95), (0.8, 0.9))
    return CycleSource("calce_cs2", cells, 1.1, Chemistry.LCO, 1.1, 0.55, series=48, health_bands=bands)


def _a123(first_cell: int) -> CycleSource:
    """Take every other cell. Those above 85% of the rating are few, so the pack is small."""
    cells = tuple(f"cell{number:02d}" for number in range(first_cell, 72, 2))
    return CycleSource(
        "a123_lfp_71", cells, 2.5, Chemistry.LFP, 2.5, 2.5, series=16, health_bands=((0.85, 1.05),)
    )


_NASA_CELLS = ("B0029", "B0030", "B0031", "B0032")

DEVELOPMENT_SOURCES = {
    "CALCE CS2_35": _calce("CS2_35"),
    "NASA, 43 °C": CycleSource("nasa_pcoe", _NASA_CELLS, 2.0, Chemistry.NCA, 4.0, 1.5, 48, ((0.82, 0.92),)),
    "A123, odd cells": _a123(first_cell=1),
}
"""The electrode fit was tuned on these, with seeds below 100."""

SOURCES = {
    "CALCE CS2_36": _calce("CS2_36"),
    "CALCE CS2_37": _calce("CS2_37"),
    "CALCE, both mixed": _calce("CS2_36", "CS2_37"),
    "A123, even cells": _a123(first_cell=2),
}
SEEDS = range(100, 112)
CHARGES_ONLY_SEEDS = SEEDS[:6]


def score_measured_pack(pack: MeasuredPack) -> dict:
    """Analyse a pack's log, and score its cells' figures."""
    with tempfile.TemporaryDirectory() as folder, Store(folder, create=True) as store:
        store.write("pack", [pack.log], pack.spec, simulated=True)
        with open_fleet(folder) as fleet:
            fleet.analyze()
        scores = score_pack(store, "pack", pack.capacity_ah, pack.resistance_ohm)
        offsets = [cell.soc_offset for cell in vehicle_detail(store, "pack").cells]

    relative_capacity = pack.capacity_ah / np.median(pack.capacity_ah)
    # The cells are level at the top.
    true_offsets = (1 - OFFSET_SOC) * (1 - 1 / relative_capacity)
    offset_covered = None
    if all(offsets):
        offset_covered = 100 * np.mean(
            [e.low <= true <= e.high for e, true in zip(offsets, true_offsets, strict=True)]
        )
    all_equal = 100 * np.sqrt(np.mean((relative_capacity - 1) ** 2))
    return scores | {"all_equal": all_equal, "offset_covered": offset_covered}


def run() -> None:
    rows = [
        {"cells": name, "charges only": charges_only}
        | score_measured_pack(build_pack(source, seed, charges_only))
        for name, source in SOURCES.items()
        for charges_only, seeds in ((False, SEEDS), (True, CHARGES_ONLY_SEEDS))
        for seed in seeds
    ]
    scores = pl.DataFrame(rows, infer_schema_length=None).drop("spread")
    scores = scores.with_columns(over_all_equal=pl.col("capacity") / pl.col("all_equal"))
    table = scores.group_by("charges only", "cells").agg(
        pl.all().cast(pl.Float64).mean().round(2),
        packs=pl.len(),
        capacity_unknown=pl.col("capacity").null_count(),
        resistance_unknown=pl.col("resistance").null_count(),
    )
    print(table.sort("charges only", "cells"))
