"""What SoC gains from an updated capacity on ageing cells, and from strain on the Samsung cells."""

from dataclasses import replace

import numpy as np
import polars as pl

from benchmarks.ageing_data import FAMILIES
from benchmarks.drive_data import DATA, Cell, rows_of
from packsight_ingest.lab.ageing_tables import read_capacities
from packsight_models.calibration.lab.fit import fit_profile
from packsight_models.calibration.lab.recording import Recording
from packsight_models.capacity.coestimation import coestimate
from packsight_models.capacity.learned.training import TrainingOptions, train_capacity_model
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.soc.baselines.learned.training import train_soc_model
from packsight_models.soc.registry import make_estimator

FAMILY = FAMILIES["CALCE CS2"]
SAMSUNG = Cell("samsung_30q_strain", 3.0, Chemistry.NCA)


def cycles_of(cell: str, every: int) -> list[Recording]:
    """Unflagged cycles above 70% of rated. The SoC is that of the discharge, and NaN before and after it."""
    folder, runs = DATA / "ageing" / FAMILY.folder, []
    rows = pl.read_parquet(folder / f"{cell}.parquet").partition_by("cycle", as_dict=True)
    cycles, capacity_ah = read_capacities(folder / "capacity.csv", unflagged=True)[cell]
    for cycle, ah in list(zip(cycles, capacity_ah, strict=True))[1::every]:
        if ah > 0.7 * FAMILY.rated_ah:
            time_s, current_a, volts = rows[cycle,].select("time_s", "current_a", "voltage_v").to_numpy().T
            drawing = current_a < -0.5
            soc = 1 + np.cumsum(drawing * current_a * np.diff(time_s, prepend=time_s[0])) / 3600 / ah
            missing = np.full(len(soc), np.nan)
            runs.append(
                Recording(cell, time_s, current_a, volts, missing, np.where(drawing, soc, np.nan), missing)
            )
    return runs


def signals(run: Recording) -> tuple:
    return run.time_s, run.current_a, run.voltage_v, run.temperature_c, run.strain_ue


def with_capacity(held_out: str) -> list[dict]:
    training = [run for cell in FAMILY.cells if cell != held_out for run in cycles_of(cell, 15)]
    discharges = [rows_of(run, np.isfinite(run.soc)) for run in training]
    fresh = [run for run in discharges if run.counted_capacity_ah() > 0.97 * FAMILY.rated_ah]
    profile = fit_profile(fresh, FAMILY.rated_ah, Chemistry.LCO, "ocv-r")
    parts = zip(*(list(vars(run).values())[1:] for run in cycles_of(held_out, 10)), strict=True)
    life = Recording(held_out, *map(np.concatenate, parts))
    loops = {
        "GP and the thesis CNN": ("gp", train_soc_model(discharges, FAMILY.rated_ah, "gp"), "cnn"),
        "Adaptive H-infinity and LS-SVM": ("ahinf", None, "lssvm"),
    }
    rows = []
    for name, (method, trained, kind) in loops.items():
        estimator = make_estimator(method, profile, trained)
        model = train_capacity_model(FAMILY.split(held_out)[0][::3], FAMILY.rated_ah, TrainingOptions(kind))
        traces = {
            "without": estimator.run(estimator.start(0.0), *signals(life)),
            "with": coestimate(estimator, estimator.start(0.0), life, model)[0],
        }
        errors = {key: 100 * np.sqrt(np.nanmean((t.soc - life.soc) ** 2)) for key, t in traces.items()}
        rows.append({"gain from": f"Capacity: {name}"} | errors)
    return rows


def with_strain() -> list[dict]:
    """Each cell's gauge has its own scale, so each cell gets its own model. Temperature is left out."""
    errors = {"without": [], "with": []}
    for cell in ("s001", "s002"):
        fit, tests = (
            [
                replace(r, temperature_c=r.soc * np.nan)
                for _, r in SAMSUNG.runs(test)
                if r.name.startswith(cell)
            ]
            for test in (False, True)
        )
        profile = fit_profile(fit, SAMSUNG.capacity_ah, SAMSUNG.chemistry, "ocv-r")
        for key, found in errors.items():
            trained = train_soc_model(fit, SAMSUNG.capacity_ah, "gp", strain=key == "with")
            estimator = make_estimator("gp", profile, trained)
            for run in tests:
                soc = estimator.run(estimator.start(), *signals(run)).soc
                found.append((run.name[5:7].upper(), 100 * np.sqrt(np.mean((soc - run.soc) ** 2))))
    rates = sorted({rate for rate, _ in errors["with"]})
    return [
        {"gain from": f"Strain: GP at {rate}"}
        | {k: np.mean([e for r, e in v if r == rate]) for k, v in errors.items()}
        for rate in rates
    ]


def run() -> None:
    rows = pl.DataFrame([*(row for cell in FAMILY.cells for row in with_capacity(cell)), *with_strain()])
    print(rows.group_by("gain from", maintain_order=True).agg(pl.all().mean().round(2)))
