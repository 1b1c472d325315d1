"""Cut the windows that the learned SoC models are trained on.

Each window starts at a random moment with empty running means, as an estimator does when it is switched on.
The constants were chosen by judgement.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from packsight_models.calibration.lab.recording import Recording
from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.protocol.errors import InputError
from packsight_models.soc.baselines.learned.features import FEATURE_COUNT, STATE_SIZE, running_features
from packsight_models.soc.baselines.learned.inference import GRU_TICK_S
from packsight_models.soc.interface import COLUMNS, CURRENT_A, STEP_S, TEMPERATURE_C, VOLTAGE_V

WARM_UP_TICKS = 15
"""The first ticks of a window, in which the running means are still filling, are not scored."""
_WINDOW_TICKS = 120
_WINDOW_S = _WINDOW_TICKS * GRU_TICK_S
_CURRENT_BIAS_C_RATE = 0.02
"""Each window's current gets an offset with this standard deviation, as from a poor sensor."""
_LOADED_C_RATE = 0.05
"""A smaller current counts as rest."""
_HELD_OUT_ONE_IN = 8
_HELD_OUT_RECORDING = 3
"""Which recording of every eight is held out. The choice is arbitrary."""


@dataclass(frozen=True)
class TrainingWindows:
    """Windows of twenty minutes, with a row for each tick of the recurrent network."""

    features: Floats
    """Shaped (windows, ticks, features)."""
    soc: Floats
    """Shaped (windows, ticks)."""

    def select(self, chosen: Mask) -> "TrainingWindows":
        return TrainingWindows(self.features[chosen], self.soc[chosen])

    def sample_rows(self, max_rows: int | None = None) -> tuple[Floats, Floats]:
        """Return the features and SoC of shuffled ticks after the warm-up, for a model without state."""
        features = self.features[:, WARM_UP_TICKS:].reshape(-1, FEATURE_COUNT)
        soc = self.soc[:, WARM_UP_TICKS:].ravel()
        chosen = np.random.default_rng(0).permutation(len(soc))[:max_rows]
        return features[chosen], soc[chosen]


def draw_windows(
    recordings: Sequence[Recording], capacity_ah: float, count: int
) -> tuple[TrainingWindows, Mask]:
    """Draw `count` windows from the drive cycles, and mark those that are held out of training."""
    drives = [
        run for run in recordings if not run.is_slow(capacity_ah) and np.ptp(run.time_s) > _WINDOW_S / 2
    ]
    if not drives:
        raise InputError("Training needs a drive cycle of ten minutes or more; slow OCV runs are not used.")

    # Pulse tests are mostly rest, so recordings count by their time under load. A second more avoids zeros.
    loaded_s = np.array([_time_under_load_s(drive, capacity_ah) for drive in drives]) + 1
    rng = np.random.default_rng(0)
    drive_numbers = rng.choice(len(drives), count, p=loaded_s / loaded_s.sum())

    features = np.empty((count, _WINDOW_TICKS, FEATURE_COUNT))
    soc = np.empty((count, _WINDOW_TICKS))
    for window, number in enumerate(drive_numbers):
        features[window], soc[window] = _draw_window(drives[number], capacity_ah, rng)
    return TrainingWindows(features, soc), _held_out_windows(drive_numbers, len(drives))


def _time_under_load_s(drive: Recording, capacity_ah: float) -> float:
    is_loaded = np.abs(drive.current_a) > _LOADED_C_RATE * capacity_ah
    return float(np.where(drive.logged, drive.step_s, 0.0)[is_loaded].sum())


def _draw_window(drive: Recording, capacity_ah: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return one window's features and SoC. Past the recording's end its last row repeats."""
    # Starts that fall before the recording move to its first row, so that a full cell is seen often enough.
    start_s = rng.uniform(drive.time_s[0] - _WINDOW_S / 3, drive.time_s[-1] - _WINDOW_S / 3)
    first_row = int(np.searchsorted(drive.time_s, start_s))
    tick_times_s = drive.time_s[first_row] + GRU_TICK_S * np.arange(_WINDOW_TICKS)
    tick_rows = np.minimum(np.searchsorted(drive.time_s, tick_times_s), len(drive.time_s) - 1)
    span = slice(first_row, tick_rows[-1] + 1)

    rows = np.zeros((span.stop - first_row, COLUMNS))
    rows[1:, STEP_S] = np.diff(drive.time_s[span])
    rows[:, CURRENT_A] = drive.current_a[span] + rng.normal(0, _CURRENT_BIAS_C_RATE * capacity_ah)
    rows[:, VOLTAGE_V] = drive.voltage_v[span]
    rows[:, TEMPERATURE_C] = drive.temperature_c[span]
    features = running_features(np.zeros(STATE_SIZE), rows, capacity_ah)
    return features[tick_rows - first_row], drive.soc[tick_rows]


def _held_out_windows(drive_numbers: Ints, drive_count: int) -> Mask:
    """Hold out whole recordings if there are enough of them, and else every eighth window."""
    in_held_out_drive = np.asarray(drive_numbers % _HELD_OUT_ONE_IN == _HELD_OUT_RECORDING)
    if drive_count >= 2 * _HELD_OUT_ONE_IN and in_held_out_drive.any():
        return in_held_out_drive
    return np.asarray(np.arange(len(drive_numbers)) % _HELD_OUT_ONE_IN == 0)
