"""The laboratory drive cycles, and the protocol by which an SoC estimate is scored on them."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from packsight_ingest.lab.recordings import read_recording
from packsight_models.calibration.lab.recording import Recording
from packsight_models.protocol.nameplate import Chemistry

DATA = Path(os.environ.get("PACKSIGHT_DATA", Path(__file__).parents[2] / "shared" / "data"))
START_ERROR, BIAS_C_RATE, SCORED_FROM_S, CONVERGED = 0.3, 0.02, 300.0, 0.05

Estimate = Callable[[Recording, float], tuple[np.ndarray, np.ndarray]]
"""Given a run without its reference, and a first guess: the SoC and its standard deviation."""


@dataclass(frozen=True)
class Cell:
    folder: str
    capacity_ah: float
    chemistry: Chemistry

    def runs(self, test: bool) -> list[tuple[float, Recording]]:
        """The test files or the others, each with its ambient temperature."""
        files = json.loads((DATA / "drive" / "manifest.json").read_text())["files"]
        return [
            (
                file["ambient_c"],
                read_recording(
                    DATA / "drive" / file["file"],
                    self.capacity_ah,
                    reference=True,
                    temperature_c=file["ambient_c"],
                ),
            )
            for file in files
            if file["cell"] == self.folder and (file["role"] == "test") == test
        ]


CELLS = {
    "Panasonic": Cell("panasonic_18650pf", 2.9, Chemistry.NCA),
    "20R": Cell("calce_inr18650_20r", 2.1569, Chemistry.NMC),
    "A123": Cell("calce_a123_18650", 1.0518, Chemistry.LFP),
}


def rows_of(run: Recording, which: slice | np.ndarray) -> Recording:
    return Recording(run.name, *(values[which] for values in list(vars(run).values())[1:]))


def every(run: Recording, seconds: int, averaged: bool) -> Recording:
    """One row in `seconds`, with the current of that moment or its mean over the interval."""
    rows = np.arange(0, len(run.time_s), seconds)
    kept = rows_of(run, rows)
    if not averaged:
        return kept
    charge = np.cumsum(run.current_a * run.step_s)[rows]
    mean_a = np.append(run.current_a[0], np.diff(charge) / np.diff(kept.time_s))
    return replace(kept, current_a=mean_a)


def noisy(run: Recording) -> Recording:
    """Uniform noise of ±100 mV and ±100 mA."""
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, (2, len(run.time_s)))
    return replace(run, current_a=run.current_a + noise[0], voltage_v=run.voltage_v + noise[1])


def score(
    estimate: Estimate, run: Recording, capacity_ah: float, third: bool, from_s: float = SCORED_FROM_S
) -> dict[str, float]:
    """Errors are in points. The guess is too low where the cell is half full or more, and else too high."""
    run = rows_of(run, slice(len(run.soc) // 3 * third, None))
    guess = run.soc[0] + (-START_ERROR if run.soc[0] >= 0.5 else START_ERROR)
    blind = replace(run, current_a=run.current_a + BIAS_C_RATE * capacity_ah, soc=run.soc * np.nan)
    soc, std = estimate(blind, float(guess))
    error, elapsed_s = soc - run.soc, run.time_s - run.time_s[0]
    scored, near = elapsed_s >= from_s, np.flatnonzero(np.abs(error) <= CONVERGED)
    return {
        "rmse": 100 * float(np.sqrt(np.mean(error[scored] ** 2))),
        "worst": 100 * float(np.abs(error[scored]).max()),
        "converged_s": float(elapsed_s[near[0]]) if len(near) else np.inf,
        "covered": 100 * float(np.mean((np.abs(error) <= 1.645 * std)[scored]))
        if np.isfinite(std).all()
        else np.nan,
    }
