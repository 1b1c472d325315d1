"""Follow each cell's offset, drift, capacity and resistance from day to day, by a Kalman filter on each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.numerics.compilation import kernel
from packsight_models.numerics.statistics import nan_median
from packsight_models.pack.daily_fits import DailyCellFit

OFFSET, CAPACITY_DEFICIT, RESISTANCE, SENSOR, DRIFT = range(5)
# Standard deviations at first, of a day's change, and of sudden ones. The drift is in SoC a day.
_FIRST = np.array([0.03, 0.04, 0.15, 0.0015, 4e-4])
_DAILY = np.array([4e-4, 3e-4, 3e-3, 2e-5, 6e-5])
_SUDDEN = np.array([[0, 0, 0, 0, 0], [0.015, 0, 0, 0, 2e-3], [0.005, 0.025, 0, 0, 0], [0, 0, 0.2, 0, 0]])
# A sudden change is believed once its log-likelihood has added up to this, which one odd day cannot do.
_CONVINCING, _MOST_A_DAY = 4.0, 3.0
# One day's own error: always, for each volt that cells stray from their forecasts, and by a cell's offset.
_DAY_ERROR = np.array([5e-4, 0.002, 0.02, 1e-4])
_PER_RESTLESS_V, _FIRST_RESTLESS_V = np.array([1.0, 6.0, 30.0, 1.0]), 0.001
_PER_OFFSET = np.array([0.1, 0.7, 3.0, 0.03])
# The linear model itself errs by this share of what it finds, and by this much whatever it finds.
_MODEL_SHARE, _MODEL_STD = 0.12, np.array([0.001, 0.002, 0.015, 0.0, 0.0])
_SHORTFALL_PER_MISFIT_V = 12.0
_SENSOR_STEP_V, _STEP_DAYS = 0.03, 4
_IDENTITY = np.eye(DRIFT)[:, :, None]
_DAILY_VARIANCE = np.diag(_DAILY**2)[:, :, None]
_SUDDEN_VARIANCE = (np.eye(5) * _SUDDEN[:, None] ** 2)[..., None]


@dataclass(frozen=True)
class CellStates:
    """Shaped (cells, states), or with days before those.

    They are against the median cell, whose capacity is 1 + shortfall times a cell's.
    """

    mean: Floats
    covariance: Floats
    faulty: np.ndarray
    """Cells whose sensor was frozen, or is off by a step that the pack's voltage did not take."""
    misfit_v: Floats

    @property
    def std(self) -> Floats:
        own = np.diagonal(self.covariance, axis1=-2, axis2=-1)
        return np.asarray(np.sqrt(own + (_MODEL_SHARE * self.mean) ** 2 + _MODEL_STD**2))

    @property
    def shortfall_std(self) -> Floats:
        """With what a curve of another shape, as lost lithium gives, can hide or feign."""
        return np.asarray(np.hypot(self.std[..., CAPACITY_DEFICIT], _SHORTFALL_PER_MISFIT_V * self.misfit_v))

    def offset_at(self, soc: float) -> tuple[Floats, Floats]:
        """Each cell's SoC less the median cell's when that is at `soc`, and its standard deviation."""
        along, p = soc - 0.5, self.covariance
        variance = p[..., OFFSET, OFFSET] + 2 * along * p[..., OFFSET, CAPACITY_DEFICIT]
        variance += along**2 * p[..., CAPACITY_DEFICIT, CAPACITY_DEFICIT] + _MODEL_STD[OFFSET] ** 2
        return self.mean[..., OFFSET] + along * self.mean[..., CAPACITY_DEFICIT], np.sqrt(variance)


@dataclass(frozen=True)
class CellTrackerState:
    """All that a `CellTracker` carries from one day to the next. The cells are on each array's last axis."""

    mean: Floats
    covariance: Floats
    sensor_step_v: Floats
    """The step that each cell's voltage sensor is believed to have taken."""
    change_scores: Floats
    """The summed log-likelihood ratio of each kind of sudden change, shaped (kinds, cells)."""
    misfit_v2: Floats
    faulty: Mask
    day_count: Ints
    innovation_std_v: Floats
    """How far the pack's cells have lately been from their predicted voltages."""
    last_time_s: Floats
    last_sum_excess: Floats
    """The last day's sum of cell voltages over the pack's voltage, less 1."""
    last_deviation_v: Floats


class CellTracker:
    """All that it remembers is arrays, with the cells last."""

    def __init__(self, cells: int) -> None:
        self._mean: Floats = np.zeros((5, cells))
        self._covariance = np.diag(_FIRST**2)[:, :, None].repeat(cells, axis=2)
        self._sensor_step_v: Floats = np.zeros(cells)
        self._signs: Floats = np.zeros((len(_SUDDEN), cells))
        self._misfit_v2: Floats = np.zeros(cells)
        self._faulty: Mask = np.zeros(cells, bool)
        self._days, self._restless_v = np.array(0), np.array(_FIRST_RESTLESS_V)
        self._last_s, self._last_excess = np.array(np.nan), np.array(np.nan)
        self._last_v: Floats = np.zeros(cells)

    def snapshot(self) -> CellTrackerState:
        """Return a copy of the tracker's state, which later days do not change."""
        return CellTrackerState(
            mean=self._mean.copy(),
            covariance=self._covariance.copy(),
            sensor_step_v=self._sensor_step_v.copy(),
            change_scores=self._signs.copy(),
            misfit_v2=self._misfit_v2.copy(),
            faulty=self._faulty.copy(),
            day_count=self._days.copy(),
            innovation_std_v=self._restless_v.copy(),
            last_time_s=self._last_s.copy(),
            last_sum_excess=self._last_excess.copy(),
            last_deviation_v=self._last_v.copy(),
        )

    def restore(self, state: CellTrackerState) -> None:
        """Continue from a state that `snapshot` returned."""
        self._mean = state.mean.copy()
        self._covariance = state.covariance.copy()
        self._sensor_step_v = state.sensor_step_v.copy()
        self._signs = state.change_scores.copy()
        self._misfit_v2 = state.misfit_v2.copy()
        self._faulty = state.faulty.copy()
        self._days = state.day_count.copy()
        self._restless_v = state.innovation_std_v.copy()
        self._last_s = state.last_time_s.copy()
        self._last_excess = state.last_sum_excess.copy()
        self._last_v = state.last_deviation_v.copy()

    @property
    def now(self) -> CellStates | None:
        return _states(self._mean, self._covariance, self._faulty, self._misfit_v2) if self._days else None

    def add(self, days: Sequence[DailyCellFit]) -> CellStates:
        """The states after each of the days, of which there must be one."""
        after = []
        for day in days:
            self._add(day)
            after.append((self._mean, self._covariance, self._faulty, self._misfit_v2))
        return _states(*map(np.array, zip(*after, strict=True)))

    def _add(self, day: DailyCellFit) -> None:
        if self._days:
            self._forecast((day.time_s - float(self._last_s)) / 86400)
        pull = (day.moments - day.gram @ self._mean[:DRIFT]) * np.isfinite(day.variance)
        surprise_v = pull[SENSOR] / day.gram[SENSOR, SENSOR]
        if self._days:
            self._notice_sensor_steps(day, surprise_v)
            self._restless_v += 0.2 * (1.4826 * nan_median(np.abs(surprise_v)) - self._restless_v)
        self._last_s[...], self._last_excess[...], self._last_v = day.time_s, day.excess, day.deviation_v
        self._days += 1
        self._misfit_v2 = self._misfit_v2 + (day.misfit_v2 - self._misfit_v2) / min(int(self._days), 10)
        self._faulty = day.frozen | (np.abs(self._sensor_step_v) > _SENSOR_STEP_V)
        self._update(*self._evidence(day, pull))

    def _forecast(self, days: float) -> None:
        step = np.eye(5)
        step[OFFSET, DRIFT], step[DRIFT, DRIFT] = min(days, 30.0), math.exp(-days / 365)
        moved = step @ (step @ self._covariance.reshape(5, -1)).reshape(5, 5, -1)
        self._mean, self._covariance = step @ self._mean, moved + days * _DAILY_VARIANCE

    def _evidence(self, day: DailyCellFit, pull: Floats) -> tuple[Floats, Floats]:
        """The day's information and pull, less what all of its rows may err by together.

        That is more in a restless pack, and for a cell far from the others.
        """
        far = self._mean[OFFSET] if self._mean.any() else np.nan_to_num(day.deviation_v)
        shared = _DAY_ERROR**2 + (self._restless_v * _PER_RESTLESS_V) ** 2
        error = np.sqrt(shared[:, None] + (_PER_OFFSET[:, None] * far) ** 2)
        precision, both = ~self._faulty / day.variance, error * error[:, None]
        damping = _IDENTITY + day.gram[:, :, None] * precision * both
        _invert(damping[None], np.empty((1, len(far))))
        return (_IDENTITY - damping) / both, (damping * (error * pull * precision)).sum(axis=1) / error

    def _update(self, information: Floats, pull: Floats) -> None:
        # The ordinary day comes first, and then each sudden change that a cell might have had.
        after, (log_before, log_after) = (
            self._covariance + _SUDDEN_VARIANCE,
            np.empty((2, *self._signs.shape)),
        )
        _invert(after, log_before)
        after[:, :DRIFT, :DRIFT] += information
        _invert(after, log_after)
        change = np.einsum("hijc,jc->hic", after[:, :, :DRIFT], pull)
        likelihood = ((change[:, :DRIFT] * pull).sum(axis=1) - log_before - log_after) / 2
        self._signs = np.maximum(self._signs + np.minimum(likelihood - likelihood[0], _MOST_A_DAY), 0.0)
        for cell in np.flatnonzero(self._signs.max(axis=0) > _CONVINCING):
            if taken := (self._signs[:, cell] + likelihood[:, cell]).argmax():
                change[0, :, cell], after[0, :, :, cell] = change[taken, :, cell], after[taken, :, :, cell]
                self._signs[:, cell] *= 0.5
        self._mean, self._covariance = self._mean + change[0], (after[0] + after[0].transpose(1, 0, 2)) / 2

    def _notice_sensor_steps(self, now: DailyCellFit, surprise_v: Floats) -> None:
        """No cell leaves its forecast by so much so soon; and one that did would move the pack's voltage."""
        moved_v = now.deviation_v - self._last_v
        cell = int(np.fmax(np.abs(moved_v), 0.0).argmax())
        large = abs(moved_v[cell]) > _SENSOR_STEP_V and abs(surprise_v[cell]) > _SENSOR_STEP_V
        sudden = large and now.time_s - self._last_s < _STEP_DAYS * 86400
        if sudden and 0.6 < (now.excess - self._last_excess) * now.sum_v / moved_v[cell] < 1.6:
            self._sensor_step_v[cell] += moved_v[cell]
        self._sensor_step_v[(np.abs(surprise_v) < 0.3 * np.abs(self._sensor_step_v)) | now.frozen] = 0.0


def _states(mean: Floats, covariance: Floats, faulty: np.ndarray, misfit_v2: Floats) -> CellStates:
    centred = mean - nan_median(mean)[..., None]
    return CellStates(
        np.moveaxis(centred, -1, -2), np.moveaxis(covariance, -1, -3), faulty, np.sqrt(misfit_v2)
    )


@kernel
def _invert(matrices: Floats, log_determinant: Floats) -> None:
    """In place, by Gauss and Jordan. They are positive definite, and shaped (any, size, size, cells)."""
    count, size, _, cells = matrices.shape
    factor, pivot_row, product = np.empty(cells), np.empty((size, cells)), np.empty(cells)
    for h in range(count):
        product[:] = 1.0
        for k in range(size):
            for c in range(cells):
                product[c] *= matrices[h, k, k, c]
                factor[c] = 1 / matrices[h, k, k, c]
                matrices[h, k, k, c] = 1.0
            for j in range(size):
                for c in range(cells):
                    pivot_row[j, c] = matrices[h, k, j, c] = matrices[h, k, j, c] * factor[c]
            for i in range(size):
                if i != k:
                    for c in range(cells):
                        factor[c], matrices[h, i, k, c] = matrices[h, i, k, c], 0.0
                    for j in range(size):
                        for c in range(cells):
                            matrices[h, i, j, c] -= factor[c] * pivot_row[j, c]
        for c in range(cells):
            log_determinant[h, c] = math.log(product[c])
