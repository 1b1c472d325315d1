"""Follow each cell's offset, drift, capacity and resistance from day to day, by a Kalman filter on each."""

from dataclasses import dataclass

import numpy as np

from packsight_models.arrays import Floats
from packsight_models.pack.days import Day

OFFSET, SHORTFALL, RESISTANCE, SENSOR, DRIFT = range(5)
# Standard deviations at first, of a day's change, and of sudden ones. The drift is in SoC a day.
_FIRST = np.array([0.03, 0.04, 0.15, 0.0015, 4e-4])
_DAILY = np.array([4e-4, 3e-4, 3e-3, 2e-5, 6e-5])
_SUDDEN = np.array([[0, 0, 0, 0, 0], [0.015, 0, 0, 0, 2e-3], [0.005, 0.025, 0, 0, 0], [0, 0, 0.2, 0, 0]])
# A sudden change is believed once its log-likelihood has added up to this, which one odd day cannot do.
_CONVINCING, _MOST_A_DAY = 4.0, 3.0
# One day's own error: always, for each volt that cells stray from their forecasts, and by a cell's offset.
_DAY_ERROR = np.array([5e-4, 0.002, 0.02, 1e-4, 0.0])
_PER_RESTLESS_V, _FIRST_RESTLESS_V = np.array([1.0, 6.0, 30.0, 1.0, 0.0]), 0.001
_PER_OFFSET = np.array([0.1, 0.7, 3.0, 0.03, 0.0])
# The linear model itself errs by this share of what it finds, and by this much whatever it finds.
_MODEL_SHARE, _MODEL_STD = 0.12, np.array([0.001, 0.002, 0.015, 0.0, 0.0])
_SHORTFALL_PER_MISFIT_V = 12.0
_SENSOR_STEP_V, _STEP_DAYS = 0.03, 4


@dataclass(frozen=True)
class CellStates:
    """Shaped (cells, states), against the median cell, whose capacity is 1 + shortfall times a cell's."""

    time_s: float
    mean: Floats
    covariance: Floats
    faulty: np.ndarray
    """Cells whose sensor was frozen, or is off by a step that the pack's voltage did not take."""
    misfit_v: Floats

    @property
    def std(self) -> Floats:
        own = np.diagonal(self.covariance, axis1=1, axis2=2)
        return np.asarray(np.sqrt(own + (_MODEL_SHARE * self.mean) ** 2 + _MODEL_STD**2))

    @property
    def shortfall_std(self) -> Floats:
        """With what a curve of another shape, as lost lithium gives, can hide or feign."""
        return np.asarray(np.hypot(self.std[:, SHORTFALL], _SHORTFALL_PER_MISFIT_V * self.misfit_v))

    def offset_at(self, soc: float) -> tuple[Floats, Floats]:
        """Each cell's SoC less the median cell's when that is at `soc`, and its standard deviation."""
        along = np.array([1.0, soc - 0.5, 0, 0, 0])
        return self.mean @ along, np.sqrt(along @ self.covariance @ along + _MODEL_STD[OFFSET] ** 2)


class CellTracker:
    def __init__(self, cells: int) -> None:
        self._mean, self._covariance = np.zeros((cells, 5)), np.tile(np.diag(_FIRST**2), (cells, 1, 1))
        self._last: Day | None = None
        self._sensor_step_v, self._signs = np.zeros(cells), np.zeros((len(_SUDDEN), cells))
        self._restless_v, self._misfit_v2, self._days = _FIRST_RESTLESS_V, np.zeros(cells), 0

    def add(self, day: Day) -> CellStates:
        if self._last:
            days, step = (day.time_s - self._last.time_s) / 86400, np.eye(5)
            step[OFFSET, DRIFT], step[DRIFT, DRIFT] = min(days, 30.0), np.exp(-days / 365)
            self._mean = self._mean @ step.T
            self._covariance = step @ self._covariance @ step.T + np.diag(_DAILY**2) * days
        gram = np.pad(day.gram, (0, 1))
        pull = (np.pad(day.moments.T, ((0, 0), (0, 1))) - self._mean @ gram) * np.isfinite(day.variance)[
            :, None
        ]
        surprise_v = pull[:, SENSOR] / gram[SENSOR, SENSOR]
        if self._last:
            self._notice_sensor_steps(self._last, day, surprise_v)
            self._restless_v += 0.2 * (1.4826 * float(np.median(np.abs(surprise_v))) - self._restless_v)
        self._last, self._days = day, self._days + 1
        self._misfit_v2 = self._misfit_v2 + (day.misfit_v2 - self._misfit_v2) / min(self._days, 10)
        faulty = day.frozen | (np.abs(self._sensor_step_v) > _SENSOR_STEP_V)
        precision = np.where(faulty, 0.0, 1 / day.variance)[:, None]
        information = gram * precision[:, :, None]
        damping = np.linalg.inv(np.eye(5) + information * self._day_errors(day)[:, None, :] ** 2)
        information, pull = damping @ information, np.einsum("cij,cj->ci", damping, pull * precision)

        # The ordinary day comes first, and then each sudden change that a cell might have had.
        before = self._covariance + np.eye(5) * _SUDDEN[:, None, None, :] ** 2
        spread = np.eye(5) + before @ information
        after = np.linalg.solve(spread, before)
        change = np.einsum("hcij,cj->hci", after, pull)
        likelihood = ((change * pull).sum(axis=2) - np.linalg.slogdet(spread)[1]) / 2
        self._signs = np.maximum(self._signs + np.minimum(likelihood - likelihood[0], _MOST_A_DAY), 0.0)
        taken = (
            np.where(self._signs.max(axis=0) > _CONVINCING, (self._signs + likelihood).argmax(axis=0), 0),
            np.arange(len(pull)),
        )
        self._signs[:, taken[0] > 0] *= 0.5
        self._mean, self._covariance = (
            self._mean + change[taken],
            (after[taken] + after[taken].transpose(0, 2, 1)) / 2,
        )
        return CellStates(
            day.time_s,
            self._mean - np.median(self._mean, axis=0),
            self._covariance,
            faulty,
            np.sqrt(self._misfit_v2),
        )

    def _day_errors(self, day: Day) -> Floats:
        """What all of a day's rows may share: more in a restless pack, and for a cell far from the others."""
        far = np.abs(self._mean[:, OFFSET] if self._mean.any() else np.nan_to_num(day.deviation_v))
        return np.asarray(
            np.hypot(np.hypot(_DAY_ERROR, self._restless_v * _PER_RESTLESS_V), far[:, None] * _PER_OFFSET)
        )

    def _notice_sensor_steps(self, before: Day, now: Day, surprise_v: Floats) -> None:
        """No cell leaves its forecast by so much so soon; and one that did would move the pack's voltage."""
        moved_v = np.nan_to_num(now.deviation_v - before.deviation_v)
        cell, unexplained_v = int(np.abs(moved_v).argmax()), (now.excess - before.excess) * now.sum_v
        sudden = (
            min(abs(moved_v[cell]), abs(surprise_v[cell])) > _SENSOR_STEP_V
            and now.time_s - before.time_s < _STEP_DAYS * 86400
        )
        if sudden and 0.6 < unexplained_v / moved_v[cell] < 1.6:
            self._sensor_step_v[cell] += moved_v[cell]
        self._sensor_step_v[(np.abs(surprise_v) < 0.3 * np.abs(self._sensor_step_v)) | now.frozen] = 0.0
