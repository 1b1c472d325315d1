"""Follow each cell's SoC offset, drift, capacity and resistance from day to day with Kalman filters."""

import math
from collections.abc import Sequence
from copy import copy, deepcopy
from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.numerics.compilation import kernel
from packsight_models.numerics.statistics import MAD_TO_STD, nan_median
from packsight_models.pack.daily_fits import DailyCellFit
from packsight_models.protocol.timestamps import DAY_S

# A cell's states, each against the median cell (docs/methods/cells.md, eq. 1).
OFFSET = 0
"""Its offset of SoC when the median cell is half full."""
CAPACITY_DEFICIT = 1
"""The median cell's capacity over its own, less 1."""
RESISTANCE = 2
"""Its resistance over the median cell's, less 1."""
SENSOR = 3
"""The offset of its voltage sensor, in volts."""
DRIFT = 4
"""The change of its offset in a day."""
_STATES = 5
_MEASURED_STATES = 4
"""A day's voltages measure all the states before `DRIFT`."""

# The remaining constants were chosen by judgement, and tried on simulated packs. Arrays follow the states.
_INITIAL_STD = np.array([0.03, 0.04, 0.15, 0.0015, 4e-4])
_DAILY_CHANGE_STD = np.array([4e-4, 3e-4, 3e-3, 2e-5, 6e-5])
_SUDDEN_CHANGE_STD = np.array(
    [
        [0, 0, 0, 0, 0],  # No change.
        [0.015, 0, 0, 0, 2e-3],  # A leak begins.
        [0.005, 0.025, 0, 0, 0],  # Capacity is lost.
        [0, 0, 0.2, 0, 0],  # The resistance jumps.
    ]
)

_CHANGE_SCORE_THRESHOLD = 4.0
_MAX_DAILY_CHANGE_SCORE = 3.0
"""A sudden change is accepted once its log-likelihood ratios pass the threshold, which takes two days."""

_MAX_DRIFT_DAYS = 30.0
"""The drift is extrapolated over at most this much of a gap in the data."""

_DRIFT_DECAY_DAYS = 365
"""The time constant with which the drift returns to 0."""

# The error that all of a day's rows share has three parts.
_DAY_ERROR_STD = np.array([5e-4, 0.002, 0.02, 1e-4])
"""The part that is always there."""
_DAY_ERROR_PER_INNOVATION_V = np.array([1.0, 6.0, 30.0, 1.0])
"""The part for each volt by which the pack's cells have lately missed their predictions."""
_DAY_ERROR_PER_OFFSET = np.array([0.1, 0.7, 3.0, 0.03])
"""The part that grows with the cell's own offset of SoC."""

_INITIAL_INNOVATION_STD_V = 0.001
_INNOVATION_SMOOTHING = 0.2
"""The weight of a new day in the running size of the innovations."""

_MODEL_RELATIVE_STD = 0.12
_MODEL_STD = np.array([0.001, 0.002, 0.015, 0.0, 0.0])
"""The linear model's own error is that fraction of each state, and this much whatever the state."""

_MAX_SECOND_ORDER_STD = 0.025
"""The capacity deficit also errs by its own square, which the linear model leaves out, up to this much."""

_SENSOR_STEP_V = 0.03
_SENSOR_STEP_DAYS = 4
"""No real cell leaves its predicted voltage by that much within this many days."""

_MIN_UNCONFIRMED_STEP = 0.6
_MAX_UNCONFIRMED_STEP = 1.6
"""A step is the sensor's if the cells' sum leaves the pack's voltage by a fraction of it in this range."""

_SENSOR_RECOVERY_FRACTION = 0.3
"""A sensor has recovered once its innovation is below this fraction of its step."""

_IDENTITY = np.eye(_MEASURED_STATES)[:, :, None]
_DAILY_COVARIANCE = np.diag(_DAILY_CHANGE_STD**2)[:, :, None]
_SUDDEN_COVARIANCE = (np.eye(_STATES) * _SUDDEN_CHANGE_STD[:, None] ** 2)[..., None]


@dataclass(frozen=True)
class CellStates:
    """The cells' states against the median cell. Each array may have a first axis of days."""

    mean: Floats
    """Shaped (cells, states)."""
    covariance: Floats
    """Shaped (cells, states, states)."""
    faulty: Mask
    """The cells whose sensor was frozen, or is off by a step that the pack's voltage did not take."""

    @property
    def std(self) -> Floats:
        """Each state's standard deviation, including the linear model's own error."""
        filter_variance = np.diagonal(self.covariance, axis1=-2, axis2=-1)
        variance = filter_variance + (_MODEL_RELATIVE_STD * self.mean) ** 2 + _MODEL_STD**2
        second_order_std = np.minimum(self.mean[..., CAPACITY_DEFICIT] ** 2, _MAX_SECOND_ORDER_STD)
        variance[..., CAPACITY_DEFICIT] += second_order_std**2
        return np.asarray(np.sqrt(variance))

    def on_day(self, day: int) -> "CellStates":
        """Select one day from states that have an axis of days."""
        return CellStates(self.mean[day], self.covariance[day], self.faulty[day])

    def offset_at(self, soc: float) -> tuple[Floats, Floats]:
        """Return each cell's SoC less the median cell's when that is at `soc`, and its standard deviation."""
        above_half = soc - 0.5
        offset = self.mean[..., OFFSET] + above_half * self.mean[..., CAPACITY_DEFICIT]
        covariance = self.covariance
        variance = (
            covariance[..., OFFSET, OFFSET] + 2 * above_half * covariance[..., OFFSET, CAPACITY_DEFICIT]
        )
        variance += (
            above_half**2 * covariance[..., CAPACITY_DEFICIT, CAPACITY_DEFICIT] + _MODEL_STD[OFFSET] ** 2
        )
        return offset, np.sqrt(variance)


@dataclass
class CellTrackerState:
    """All that a `CellTracker` carries from one day to the next. The cells are on each array's last axis."""

    mean: Floats
    covariance: Floats
    sensor_step_v: Floats
    """The step that each cell's voltage sensor is believed to have taken."""
    change_scores: Floats
    """The summed log-likelihood ratio of each kind of sudden change, shaped (kinds, cells)."""
    faulty: Mask
    day_count: Ints
    innovation_std_v: Floats
    """How far the pack's cells have lately been from their predicted voltages."""
    last_time_s: Floats
    last_sum_excess: Floats
    """The last day's sum of cell voltages over the pack's voltage, less 1."""
    last_deviation_v: Floats


class CellTracker:
    """A Kalman filter for each cell of one pack, which takes a step for each day."""

    def __init__(self, cells: int) -> None:
        self._state = CellTrackerState(
            mean=np.zeros((_STATES, cells)),
            covariance=np.diag(_INITIAL_STD**2)[:, :, None].repeat(cells, axis=2),
            sensor_step_v=np.zeros(cells),
            change_scores=np.zeros((len(_SUDDEN_CHANGE_STD), cells)),
            faulty=np.zeros(cells, bool),
            day_count=np.array(0),
            innovation_std_v=np.array(_INITIAL_INNOVATION_STD_V),
            last_time_s=np.array(np.nan),
            last_sum_excess=np.array(np.nan),
            last_deviation_v=np.zeros(cells),
        )

    def snapshot(self) -> CellTrackerState:
        """Return a copy of the tracker's state, which later days do not change."""
        return deepcopy(self._state)

    def restore(self, state: CellTrackerState) -> None:
        """Continue from a state that `snapshot` returned."""
        self._state = deepcopy(state)

    @property
    def now(self) -> CellStates | None:
        """The states after the last day, or None before the first."""
        state = self._state
        if not state.day_count:
            return None
        return _against_median_cell(state.mean, state.covariance, state.faulty)

    def add(self, days: Sequence[DailyCellFit]) -> CellStates:
        """Take one or more days in time order, and return the states after each of them."""
        history = []
        for day in days:
            self._add_day(day)
            # A day replaces the three arrays that are read below, so a shallow copy keeps them.
            history.append(copy(self._state))
        return _against_median_cell(
            mean=np.array([state.mean for state in history]),
            covariance=np.array([state.covariance for state in history]),
            faulty=np.array([state.faulty for state in history]),
        )

    def _add_day(self, day: DailyCellFit) -> None:
        state = self._state
        if state.day_count:
            self._predict((day.time_s - float(state.last_time_s)) / DAY_S)
        residual_moments = day.moments - day.gram @ state.mean[:_MEASURED_STATES]
        residual_moments[:, ~np.isfinite(day.variance)] = 0.0
        # The sensor's regressor is 1, so this is the day's weighted mean residual.
        innovation_v = residual_moments[SENSOR] / day.gram[SENSOR, SENSOR]
        if state.day_count:
            self._detect_sensor_steps(day, innovation_v)
            day_std_v = MAD_TO_STD * nan_median(np.abs(innovation_v))
            state.innovation_std_v += _INNOVATION_SMOOTHING * (day_std_v - state.innovation_std_v)

        state.last_time_s[...] = day.time_s
        state.last_sum_excess[...] = day.sum_excess
        state.last_deviation_v = day.deviation_v
        state.day_count += 1
        state.faulty = day.frozen | (np.abs(state.sensor_step_v) > _SENSOR_STEP_V)
        self._update(*self._information_of_day(day, residual_moments))

    def _predict(self, days: float) -> None:
        state = self._state
        transition = np.eye(_STATES)
        transition[OFFSET, DRIFT] = min(days, _MAX_DRIFT_DAYS)
        transition[DRIFT, DRIFT] = math.exp(-days / _DRIFT_DECAY_DAYS)
        state.mean = transition @ state.mean
        left_product = (transition @ state.covariance.reshape(_STATES, -1)).reshape(_STATES, _STATES, -1)
        state.covariance = transition @ left_product + days * _DAILY_COVARIANCE

    def _information_of_day(self, day: DailyCellFit, residual_moments: Floats) -> tuple[Floats, Floats]:
        """Return the day's information matrix and vector, weakened by the error that its rows share."""
        state = self._state
        offset = state.mean[OFFSET] if state.mean.any() else np.nan_to_num(day.deviation_v)
        pack_variance = _DAY_ERROR_STD**2 + (state.innovation_std_v * _DAY_ERROR_PER_INNOVATION_V) ** 2
        error_std = np.sqrt(pack_variance[:, None] + (_DAY_ERROR_PER_OFFSET[:, None] * offset) ** 2)
        error_products = error_std * error_std[:, None]
        precision = np.where(state.faulty, 0.0, 1 / day.variance)
        damping = _IDENTITY + day.gram[:, :, None] * precision * error_products
        _invert_in_place(damping[None], np.empty((1, len(offset))))
        information = (_IDENTITY - damping) / error_products
        information_vector = (damping * (error_std * residual_moments * precision)).sum(axis=1) / error_std
        return information, information_vector

    def _update(self, information: Floats, information_vector: Floats) -> None:
        """Update each cell under each hypothesis of a sudden change, of which the first is no change."""
        state = self._state
        measured = slice(_MEASURED_STATES)
        covariances = state.covariance + _SUDDEN_COVARIANCE
        log_det_prior = np.empty(state.change_scores.shape)
        log_det_information = np.empty(state.change_scores.shape)
        _invert_in_place(covariances, log_det_prior)
        covariances[:, measured, measured] += information
        _invert_in_place(covariances, log_det_information)
        corrections = np.einsum("hijc,jc->hic", covariances[:, :, measured], information_vector)
        explained = (corrections[:, measured] * information_vector).sum(axis=1)
        log_likelihood = (explained - log_det_prior - log_det_information) / 2

        day_scores = np.minimum(log_likelihood - log_likelihood[0], _MAX_DAILY_CHANGE_SCORE)
        state.change_scores = np.maximum(state.change_scores + day_scores, 0.0)
        correction = corrections[0]
        covariance = covariances[0]
        for cell in np.flatnonzero(state.change_scores.max(axis=0) > _CHANGE_SCORE_THRESHOLD):
            hypothesis = (state.change_scores[:, cell] + log_likelihood[:, cell]).argmax()
            if hypothesis:
                correction[:, cell] = corrections[hypothesis, :, cell]
                covariance[:, :, cell] = covariances[hypothesis, :, :, cell]
                state.change_scores[:, cell] /= 2
        state.mean = state.mean + correction
        state.covariance = (covariance + covariance.transpose(1, 0, 2)) / 2

    def _detect_sensor_steps(self, day: DailyCellFit, innovation_v: Floats) -> None:
        """Blame the sensor for a sudden step in one cell's voltage that the pack's voltage did not take."""
        state = self._state
        change_v = day.deviation_v - state.last_deviation_v
        cell = int(np.fmax(np.abs(change_v), 0.0).argmax())
        is_large = abs(change_v[cell]) > _SENSOR_STEP_V and abs(innovation_v[cell]) > _SENSOR_STEP_V
        if is_large and day.time_s - state.last_time_s < _SENSOR_STEP_DAYS * DAY_S:
            unconfirmed_v = (day.sum_excess - state.last_sum_excess) * day.sum_v
            if _MIN_UNCONFIRMED_STEP < unconfirmed_v / change_v[cell] < _MAX_UNCONFIRMED_STEP:
                state.sensor_step_v[cell] += change_v[cell]
        recovered = np.abs(innovation_v) < _SENSOR_RECOVERY_FRACTION * np.abs(state.sensor_step_v)
        state.sensor_step_v[recovered | day.frozen] = 0.0


def _against_median_cell(mean: Floats, covariance: Floats, faulty: Mask) -> CellStates:
    centred = mean - nan_median(mean)[..., None]
    return CellStates(
        mean=np.moveaxis(centred, -1, -2),
        covariance=np.moveaxis(covariance, -1, -3),
        faulty=faulty,
    )


@kernel
def _invert_in_place(matrices: Floats, log_determinant: Floats) -> None:
    """Invert positive definite matrices by Gauss-Jordan elimination (docs/methods/cells.md, eq. 4 to 5).

    `matrices` is shaped (hypotheses, size, size, cells), and `log_determinant`, which receives that of each
    matrix before its inversion, (hypotheses, cells). With the cells innermost, the compiler vectorises.
    """
    hypotheses, size, _, cells = matrices.shape
    factor = np.empty(cells)
    pivot_row = np.empty((size, cells))
    determinant = np.empty(cells)
    for h in range(hypotheses):
        determinant[:] = 1.0
        for k in range(size):
            for c in range(cells):
                determinant[c] *= matrices[h, k, k, c]
                factor[c] = 1 / matrices[h, k, k, c]
                matrices[h, k, k, c] = 1.0
            for j in range(size):
                for c in range(cells):
                    scaled = matrices[h, k, j, c] * factor[c]
                    pivot_row[j, c] = scaled
                    matrices[h, k, j, c] = scaled
            for i in range(size):
                if i != k:
                    for c in range(cells):
                        factor[c] = matrices[h, i, k, c]
                        matrices[h, i, k, c] = 0.0
                    for j in range(size):
                        for c in range(cells):
                            matrices[h, i, j, c] -= factor[c] * pivot_row[j, c]
        for c in range(cells):
            log_determinant[h, c] = math.log(determinant[c])
