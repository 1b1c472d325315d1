"""The trained models behind the estimators' interface."""

import math

import numpy as np

from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats, forward_fill
from packsight_models.numerics.compilation import kernel
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.soc.baselines.learned.features import MEMORY_SIZE, features
from packsight_models.soc.baselines.learned.gaussian import gaussian_inputs, predict
from packsight_models.soc.baselines.learned.inference import read_directly, read_recurrently
from packsight_models.soc.baselines.learned.stored import SocModel, standardised
from packsight_models.soc.interface import (
    COUNTED_S,
    CURRENT_A,
    GUESS_STD,
    JUMP,
    JUMP_VARIANCE,
    MEAN_A,
    STEP_S,
    STRAIN_UE,
    TEMPERATURE_C,
    VOLTAGE_V,
    Estimator,
    SocState,
)
from packsight_models.soc.onboard.two_state import SOC_STD_PER_ROOT_S

# A network errs alike for about this long.
_SHARED_S = 400.0


class Dense(Estimator):
    """Of the profile it uses only the capacity, which turns the current into a C-rate."""

    name = kind = "dense"

    def __init__(self, profile: CellProfile, trained: SocModel, longest_step_s: float = MAX_STEP_S) -> None:
        super().__init__(profile, longest_step_s)
        self.trained = trained

    def first_values(self, soc: float) -> Floats:
        return np.zeros(MEMORY_SIZE)

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        found = features(state.values[:MEMORY_SIZE], rows, self.profile.capacity_ah)
        seen = np.isfinite(found[:, 0])
        soc[:] = state.soc
        if seen.any():
            soc[seen] = self.read(state, standardised(found[seen], self.trained.weights), rows[seen, STEP_S])

    def read(self, state: SocState, x: Floats, step_s: Floats) -> Floats:
        return read_directly(self.kind, self.trained.weights, x)


class SupportVectors(Dense):
    name = kind = "svr"


class Anfis(Dense):
    name = kind = "anfis"


class Recurrent(Dense):
    name = kind = "gru"

    def first_values(self, soc: float) -> Floats:
        return np.zeros(MEMORY_SIZE + 1 + len(self.trained.weights["w_out"]))

    def read(self, state: SocState, x: Floats, step_s: Floats) -> Floats:
        return read_recurrently(self.trained.weights, state.values[MEMORY_SIZE:], x, step_s)


class GaussianProcess(Dense):
    """Reads each sample alone, given the state's capacity."""

    name = kind = "gp"

    def first_values(self, soc: float) -> Floats:
        return np.zeros(1)

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        signals = (
            rows[:, CURRENT_A],
            rows[:, VOLTAGE_V],
            state.capacity_ah,
            rows[:, TEMPERATURE_C],
            rows[:, STRAIN_UE],
        )
        found = predict(self.trained.weights, gaussian_inputs(*signals, self.profile.capacity_ah))
        before = state.soc, GUESS_STD if math.isnan(state.soc_std) else state.soc_std
        for out, was, values in zip((soc, std), before, found, strict=True):
            out[:] = forward_fill(np.append(was, np.where(np.isnan(rows[:, VOLTAGE_V]), np.nan, values)))[1:]


class FilteredDense(Dense):
    """The dense network's reading as the measurement of a Kalman filter that counts charge."""

    name = "dense-kf"

    def first_values(self, soc: float) -> Floats:
        return np.append(np.zeros(MEMORY_SIZE), [soc, GUESS_STD**2])

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        super().advance(state, rows, soc, std)
        _filter(state.values[MEMORY_SIZE:], rows, state.capacity_ah, self.trained.error, soc, std)


@kernel
def _filter(own: Floats, rows: Floats, capacity_ah: float, error: float, soc: Floats, std: Floats) -> None:
    for k in range(len(rows)):
        s = own[0] + rows[k, MEAN_A] * rows[k, COUNTED_S] / 3600 / capacity_ah + rows[k, JUMP]
        variance = min(
            own[1] + (2 * SOC_STD_PER_ROOT_S) ** 2 * rows[k, COUNTED_S] + rows[k, JUMP_VARIANCE], 1.0
        )
        if not math.isnan(rows[k, VOLTAGE_V]):
            gain = variance / (variance + error**2 * _SHARED_S / min(max(rows[k, STEP_S], 0.1), _SHARED_S))
            s, variance = s + gain * (soc[k] - s), (1 - gain) * variance
        own[0], own[1] = min(max(s, 0.0), 1.0), variance
        soc[k], std[k] = own[0], math.sqrt(variance)
