"""Put the trained SoC models behind the interface that all estimators share."""

import math

import numpy as np

from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats, Mask, forward_fill
from packsight_models.numerics.compilation import kernel
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.soc.baselines.learned import gaussian
from packsight_models.soc.baselines.learned.features import (
    PRESENT_V,
    STATE_SIZE,
    running_features,
    standardise,
)
from packsight_models.soc.baselines.learned.inference import initial_gru_state, predict_gru, predict_stateless
from packsight_models.soc.baselines.learned.stored import SocModel
from packsight_models.soc.interface import (
    COUNTED_S,
    CURRENT_A,
    GUESS_STD,
    JUMP_VARIANCE,
    STEP_S,
    STRAIN_UE,
    TEMPERATURE_C,
    VOLTAGE_V,
    Estimator,
    SocState,
)
from packsight_models.soc.onboard.two_state import (
    SOC_STD_PER_ROOT_S,
    clip,
    counted_soc_step,
    inflate_for_correlation,
)

# The Kalman filter around the dense network. These were chosen by judgement.
_NETWORK_ERROR_CORRELATION_S = 400.0
"""The network's error stays alike for about this long, which is the span of its slowest feature."""
_COUNT_STD_PER_ROOT_S = 2 * SOC_STD_PER_ROOT_S
"""Random walk of the coulomb count."""
_MAX_SOC_VARIANCE = 1.0

# Where each value lies in that filter's state, which follows the features'. This layout is a stored format.
_SOC = 0
_SOC_VARIANCE = 1


class Dense(Estimator):
    """A dense network on the running features, and the base of the other learned estimators.

    Of the profile it uses only the capacity, which turns the current into a C-rate.
    """

    name = "dense"
    kind = "dense"
    """The kind of `SocModel` that the estimator runs from."""

    def __init__(self, profile: CellProfile, trained: SocModel, longest_step_s: float = MAX_STEP_S) -> None:
        super().__init__(profile, longest_step_s)
        self.trained = trained

    def first_values(self, soc: float) -> Floats:
        return np.zeros(STATE_SIZE)

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        features = running_features(state.values[:STATE_SIZE], rows, self.profile.capacity_ah)
        # The first guess stands until there has been a voltage.
        soc[:] = state.soc
        has_features = np.isfinite(features[:, PRESENT_V])
        if has_features.any():
            standardised = standardise(features[has_features], self.trained.weights)
            soc[has_features] = self._predict(state, standardised, rows[has_features, STEP_S])

    def _predict(self, state: SocState, features: Floats, step_s: Floats) -> Floats:
        return predict_stateless(self.kind, self.trained.weights, features)


class SupportVectors(Dense):
    """Support-vector regression on the running features."""

    name = "svr"
    kind = "svr"


class Anfis(Dense):
    """An adaptive neuro-fuzzy inference system (ANFIS) on the running features."""

    name = "anfis"
    kind = "anfis"


class Recurrent(Dense):
    """A gated recurrent unit (GRU) on the running features."""

    name = "gru"
    kind = "gru"

    def first_values(self, soc: float) -> Floats:
        return np.append(np.zeros(STATE_SIZE), initial_gru_state(self.trained.weights))

    def _predict(self, state: SocState, features: Floats, step_s: Floats) -> Floats:
        return predict_gru(self.trained.weights, state.values[STATE_SIZE:], features, step_s)


class GaussianProcess(Dense):
    """A Gaussian process that reads each sample alone, with the state's capacity as one of its inputs."""

    name = "gp"
    kind = "gp"

    def first_values(self, soc: float) -> Floats:
        return np.zeros(1)

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        inputs = gaussian.make_inputs(
            current_a=rows[:, CURRENT_A],
            voltage_v=rows[:, VOLTAGE_V],
            capacity_ah=state.capacity_ah,
            temperature_c=rows[:, TEMPERATURE_C],
            strain_ue=rows[:, STRAIN_UE],
            rated_ah=self.profile.capacity_ah,
        )
        predicted_soc, predicted_std = gaussian.predict(self.trained.weights, inputs)
        no_voltage = np.isnan(rows[:, VOLTAGE_V])
        previous_std = GUESS_STD if math.isnan(state.soc_std) else state.soc_std
        soc[:] = _hold_where(no_voltage, predicted_soc, state.soc)
        std[:] = _hold_where(no_voltage, predicted_std, previous_std)


def _hold_where(hold: Mask, values: Floats, previous: float) -> Floats:
    """Repeat the last value in the rows marked `hold`. `previous` is the value before the first row."""
    with_holes = np.where(hold, np.nan, values)
    return forward_fill(np.append(previous, with_holes))[1:]


class FilteredDense(Dense):
    """A Kalman filter that counts charge, with the dense network's SoC as its measurement."""

    name = "dense-kf"

    def first_values(self, soc: float) -> Floats:
        return np.append(np.zeros(STATE_SIZE), [soc, GUESS_STD**2])

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        super().advance(state, rows, soc, std)
        _filter_network_soc(state.values[STATE_SIZE:], rows, state.capacity_ah, self.trained.error, soc, std)


@kernel
def _filter_network_soc(
    state: Floats, rows: Floats, capacity_ah: float, network_rmse: float, soc: Floats, std_out: Floats
) -> None:
    """Replace the network's `soc` by its filtered value (docs/methods/soc-learned.md, eq. 4 to 5)."""
    for k in range(len(rows)):
        row = rows[k]
        estimate = state[_SOC] + counted_soc_step(row, capacity_ah)
        variance = state[_SOC_VARIANCE] + _COUNT_STD_PER_ROOT_S**2 * row[COUNTED_S] + row[JUMP_VARIANCE]
        variance = min(variance, _MAX_SOC_VARIANCE)

        if not math.isnan(row[VOLTAGE_V]):
            noise_variance = inflate_for_correlation(
                network_rmse**2, row[STEP_S], _NETWORK_ERROR_CORRELATION_S
            )
            gain = variance / (variance + noise_variance)
            estimate += gain * (soc[k] - estimate)
            variance *= 1 - gain

        state[_SOC] = clip(estimate, 0.0, 1.0)
        state[_SOC_VARIANCE] = variance
        soc[k] = state[_SOC]
        std_out[k] = math.sqrt(variance)
