"""The laboratory drive cycles, and the protocol by which an SoC estimate is scored on them."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from packsight_ingest.lab.recordings import read_recording
from packsight_models.calibration.lab.recording import Recording
from packsight_models.protocol.nameplate import Chemistry

DATA = Path(os.environ.get("PACKSIGHT_DATA", Path(__file__).parents[2] / "shared" / "data"))

START_ERROR_SOC = 0.3
"""How far the first guess is from the truth."""
BIAS_C_RATE = 0.02
"""The bias that is added to the measured current."""
SCORED_FROM_S = 300.0
CONVERGED_WITHIN_SOC = 0.05
BAND_STDS = 1.645
"""The half-width of the 90% band whose coverage is scored."""
NOISE_AMPLITUDE = 0.1
"""The noise of the noisy variant, in volts and in amperes."""

Estimate = Callable[[Recording, float], tuple[np.ndarray, np.ndarray]]
"""A method, which takes a run without its reference and a first guess, and gives the SoC and its std."""


@dataclass(frozen=True)
class Cell:
    """A cell of the public data, whose files are listed in `drive/manifest.json`."""

    folder: str
    capacity_ah: float
    chemistry: Chemistry

    def runs(self, test: bool) -> list[tuple[float, Recording]]:
        """Read the test files, or all the others, and return each with its ambient temperature."""
        manifest = json.loads((DATA / "drive" / "manifest.json").read_text())
        runs = []
        for file in manifest["files"]:
            is_test_file = file["role"] == "test"
            if file["cell"] == self.folder and is_test_file == test:
                path = DATA / "drive" / file["file"]
                run = read_recording(path, self.capacity_ah, reference=True, temperature_c=file["ambient_c"])
                runs.append((file["ambient_c"], run))
        return runs


CELLS = {
    "Panasonic": Cell("panasonic_18650pf", 2.9, Chemistry.NCA),
    "20R": Cell("calce_inr18650_20r", 2.1569, Chemistry.NMC),
    "A123": Cell("calce_a123_18650", 1.0518, Chemistry.LFP),
}


def rows_of(run: Recording, which: slice | np.ndarray) -> Recording:
    """Return some of a run's rows."""
    signals = [field.name for field in fields(run) if field.name != "name"]
    return replace(run, **{signal: getattr(run, signal)[which] for signal in signals})


def thinned(run: Recording, interval_s: int, averaged: bool) -> Recording:
    """Keep one row in `interval_s` of a 1 Hz run, with the current of that moment or the interval's mean."""
    kept_rows = np.arange(0, len(run.time_s), interval_s)
    kept = rows_of(run, kept_rows)
    if not averaged:
        return kept
    charge_as = np.cumsum(run.current_a * run.step_s)[kept_rows]
    mean_a = np.append(run.current_a[0], np.diff(charge_as) / np.diff(kept.time_s))
    return replace(kept, current_a=mean_a)


def with_noise(run: Recording) -> Recording:
    """Add uniform noise to the current and the voltage."""
    rng = np.random.default_rng(0)
    noise_a, noise_v = rng.uniform(-NOISE_AMPLITUDE, NOISE_AMPLITUDE, (2, len(run.time_s)))
    return replace(run, current_a=run.current_a + noise_a, voltage_v=run.voltage_v + noise_v)


def score(
    estimate: Estimate, run: Recording, capacity_ah: float, from_a_third: bool, from_s: float = SCORED_FROM_S
) -> dict[str, float]:
    """Score a method on one run, from a wrong guess and with a biased current.

    The guess is too low where the cell is half full or more, and otherwise too high.

    Args:
        estimate: The method.
        run: The run, with its reference SoC.
        capacity_ah: The cell's capacity, which scales the bias.
        from_a_third: Start a third of the way into the run, where the cell is not rested.
        from_s: Rows earlier than this after the start are not scored.

    Returns:
        `rmse` and `worst`, in points of SoC; `converged_s`, the time until the error is first small; and
        `covered`, the percentage of rows inside the 90% band, which is NaN for a method without one.
    """
    if from_a_third:
        run = rows_of(run, slice(len(run.soc) // 3, None))
    guess = run.soc[0] + (-START_ERROR_SOC if run.soc[0] >= 0.5 else START_ERROR_SOC)
    biased_a = run.current_a + BIAS_C_RATE * capacity_ah
    soc, std = estimate(replace(run, current_a=biased_a, soc=np.full(len(run.soc), np.nan)), float(guess))

    error = np.abs(soc - run.soc)
    elapsed_s = run.time_s - run.time_s[0]
    is_scored = elapsed_s >= from_s
    converged_rows = np.flatnonzero(error <= CONVERGED_WITHIN_SOC)
    is_covered = error <= BAND_STDS * std
    return {
        "rmse": 100 * float(np.sqrt(np.mean(error[is_scored] ** 2))),
        "worst": 100 * float(error[is_scored].max()),
        "converged_s": float(elapsed_s[converged_rows[0]]) if len(converged_rows) else np.inf,
        "covered": 100 * float(is_covered[is_scored].mean()) if np.isfinite(std).all() else np.nan,
    }
