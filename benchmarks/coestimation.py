"""Measure what SoC gains from an updated capacity on ageing cells, and from strain on the Samsung cells."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import polars as pl

from benchmarks.ageing_data import FAMILIES, MIN_CAPACITY_SHARE, rmse_percent
from benchmarks.drive_data import DATA, Cell, rows_of
from packsight_ingest.lab.ageing_tables import read_capacities
from packsight_models.calibration.lab.fit import fit_profile
from packsight_models.calibration.lab.recording import Recording
from packsight_models.capacity.coestimation import coestimate
from packsight_models.capacity.learned.training import TrainingOptions, train_capacity_model
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.timestamps import HOUR_S
from packsight_models.soc.baselines.learned.training import train_soc_model
from packsight_models.soc.interface import Estimator
from packsight_models.soc.registry import make_estimator

FAMILY = FAMILIES["CALCE CS2"]
SAMSUNG = Cell("samsung_30q_strain", 3.0, Chemistry.NCA)
DISCHARGING_BELOW_A = -0.5
FRESH_CAPACITY_SHARE = 0.97
"""The cell profile is fitted only to discharges above this share of rated capacity."""
SIGNALS = ("time_s", "current_a", "voltage_v", "temperature_c", "soc", "strain_ue")


def cycles_of(cell: str, every: int) -> list[Recording]:
    """Return every so many of a cell's unflagged cycles above 70% of rated capacity."""
    folder = DATA / "ageing" / FAMILY.folder
    rows_by_cycle = pl.read_parquet(folder / f"{cell}.parquet").partition_by("cycle", as_dict=True)
    cycles, capacities_ah = read_capacities(folder / "capacity.csv", unflagged=True)[cell]
    return [
        _cycle_recording(cell, rows_by_cycle[cycle,], capacity_ah)
        for cycle, capacity_ah in zip(cycles[1::every], capacities_ah[1::every], strict=True)
        if capacity_ah > MIN_CAPACITY_SHARE * FAMILY.rated_ah
    ]


def _cycle_recording(cell: str, rows: pl.DataFrame, capacity_ah: float) -> Recording:
    """Give one cycle a reference SoC, which is counted through its discharge and is NaN elsewhere."""
    time_s, current_a, voltage_v = rows.select("time_s", "current_a", "voltage_v").to_numpy().T
    is_discharging = current_a < DISCHARGING_BELOW_A
    step_s = np.diff(time_s, prepend=time_s[0])
    soc = 1 + np.cumsum(np.where(is_discharging, current_a, 0.0) * step_s) / HOUR_S / capacity_ah
    unmeasured = np.full(len(soc), np.nan)
    return Recording(
        name=cell,
        time_s=time_s,
        current_a=current_a,
        voltage_v=voltage_v,
        temperature_c=unmeasured,
        soc=np.where(is_discharging, soc, np.nan),
        strain_ue=unmeasured,
    )


def _joined(recordings: list[Recording]) -> Recording:
    signals = {
        name: np.concatenate([getattr(recording, name) for recording in recordings]) for name in SIGNALS
    }
    return Recording(name=recordings[0].name, **signals)


def _soc_rmse(estimator: Estimator, recording: Recording, first_guess: float) -> float:
    trace = estimator.run(
        estimator.start(first_guess),
        recording.time_s,
        recording.current_a,
        recording.voltage_v,
        recording.temperature_c,
        recording.strain_ue,
    )
    return rmse_percent(trace.soc, recording.soc)


def score_capacity_updates(held_out: str) -> list[dict]:
    """Return each paper's SoC error over one cell's life, without and with its capacity model."""
    training_cycles = [
        cycle for cell in FAMILY.cells if cell != held_out for cycle in cycles_of(cell, every=15)
    ]
    discharges = [rows_of(cycle, np.isfinite(cycle.soc)) for cycle in training_cycles]
    fresh = [run for run in discharges if run.counted_capacity_ah() > FRESH_CAPACITY_SHARE * FAMILY.rated_ah]
    profile = fit_profile(fresh, FAMILY.rated_ah, Chemistry.LCO, "ocv-r")
    gaussian_process = train_soc_model(discharges, FAMILY.rated_ah, "gp")
    training_charges = FAMILY.charges_without(held_out)[::3]
    life = _joined(cycles_of(held_out, every=10))

    def score(name: str, estimator: Estimator, capacity_method: str) -> dict:
        model = train_capacity_model(training_charges, FAMILY.rated_ah, TrainingOptions(capacity_method))
        updated, _ = coestimate(estimator, estimator.start(0.0), life, model)
        return {
            "gain from": f"Capacity: {name}",
            "without": _soc_rmse(estimator, life, first_guess=0.0),
            "with": rmse_percent(updated.soc, life.soc),
        }

    return [
        score("GP and the thesis CNN", make_estimator("gp", profile, gaussian_process), "cnn"),
        score("Adaptive H-infinity and LS-SVM", make_estimator("ahinf", profile), "lssvm"),
    ]


def _samsung_runs(cell: str, test: bool) -> list[Recording]:
    """Return one cell's training or test runs, with the temperature left out."""
    return [
        replace(recording, temperature_c=np.full(len(recording.soc), np.nan))
        for _, recording in SAMSUNG.runs(test)
        if recording.name.startswith(cell)
    ]


def score_strain() -> list[dict]:
    """Return the Gaussian process's SoC error at each C-rate, without and with strain.

    Each cell's gauge has its own scale, so each cell gets its own model.
    """
    errors = defaultdict(list)
    for cell in ("s001", "s002"):
        training = _samsung_runs(cell, test=False)
        profile = fit_profile(training, SAMSUNG.capacity_ah, SAMSUNG.chemistry, "ocv-r")
        for uses_strain in (False, True):
            trained = train_soc_model(training, SAMSUNG.capacity_ah, "gp", strain=uses_strain)
            estimator = make_estimator("gp", profile, trained)
            for recording in _samsung_runs(cell, test=True):
                # A run's name begins as "s001_2c" does.
                c_rate = recording.name[5:7].upper()
                errors[c_rate, uses_strain].append(_soc_rmse(estimator, recording, first_guess=0.5))
    return [
        {
            "gain from": f"Strain: GP at {c_rate}",
            "without": np.mean(errors[c_rate, False]),
            "with": np.mean(errors[c_rate, True]),
        }
        for c_rate in sorted({c_rate for c_rate, _ in errors})
    ]


def run() -> None:
    rows = [row for cell in FAMILY.cells for row in score_capacity_updates(cell)]
    scores = pl.DataFrame(rows + score_strain())
    print(scores.group_by("gain from", maintain_order=True).agg(pl.all().mean().round(2)))
