"""The weighted sample of rows that a fit draws from its recordings.

The constants here were chosen by judgement.
"""

from collections.abc import Sequence

import numpy as np

from packsight_models.calibration.lab.recording import Recording
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats, Ints, Mask

_ERROR_CORRELATION_S = 60.0
"""The model errs alike for about this long, so such a span counts as one independent measurement."""
_SLOW_RUN_MEASUREMENTS = 1.5
"""What a whole slow run counts for. It has its own SoC scale, so it only fills in where no drive goes."""
_MIN_ROWS_PER_RECORDING = 300

_TEMPERATURE_KNOT_SPACING_C = 8.0
_MAX_TEMPERATURE_KNOTS = 8
_TEMPERATURE_RANGE_PERCENTILES = (0.5, 99.5)


class FitRows:
    """A random sample of about `max_rows` of the recordings' rows. Each array has a value for each row.

    Attributes:
        recordings: The whole recordings, on the SoC scale of `capacity_ah`.
        weight: The share of an independent measurement that the row counts for.
        recording_index: The recording that the row is from.
        is_representative: Whether the row is of a run under load. If there is no such run, all rows are.
    """

    def __init__(self, recordings: Sequence[Recording], capacity_ah: float, max_rows: int) -> None:
        self.recordings = [recording.rescaled_to(capacity_ah) for recording in recordings]
        self.capacity_ah = capacity_ah
        stride = 1 + sum(len(recording.soc) for recording in recordings) // max_rows
        rng = np.random.default_rng(0)

        self._sampled: list[Ints] = []
        weights = []
        for recording in self.recordings:
            usable = np.flatnonzero((recording.soc >= 0) & np.isfinite(recording.voltage_v))
            sample_size = max(len(usable) // stride, min(len(usable), _MIN_ROWS_PER_RECORDING))
            # Rows are drawn at random, since a drive cycle repeats and a stride could fall in step with it.
            self._sampled.append(np.sort(rng.choice(usable, sample_size, replace=False)))
            measurements = _independent_measurements(recording, len(usable), capacity_ah)
            weights.append(np.full(sample_size, measurements / max(sample_size, 1)))

        self.weight = np.concatenate(weights)
        self.recording_index = np.repeat(np.arange(len(recordings)), [len(rows) for rows in self._sampled])
        is_slow = np.array([run.is_slow(capacity_ah) for run in self.recordings])[self.recording_index]
        self.is_representative: Mask = ~is_slow | is_slow.all()
        self.soc = self._sample([run.soc for run in self.recordings])
        self.voltage_v = self._sample([run.voltage_v for run in self.recordings])
        self.temperature_c = self._sample([run.temperature_c for run in self.recordings])
        self.hysteresis = self._sample([run.hysteresis() for run in self.recordings])

    def currents_a(self, tau_s: Floats) -> Floats:
        """Return the current and each RC branch's current, shaped (rows, 1 + branches)."""
        return self._sample([run.currents_a(tau_s) for run in self.recordings])

    def residual_v(self, profile: CellProfile) -> Floats:
        """Return the measured voltage less that which `profile` predicts."""
        currents_a = self.currents_a(profile.lag_s)
        return self.voltage_v - profile.voltage(self.soc, self.temperature_c, currents_a, self.hysteresis)

    def temperature_knots(self) -> Floats:
        """Return the set points if there are few, or else even steps. A narrow range gets no knots."""
        temperature_c = self.temperature_c[np.isfinite(self.temperature_c) & self.is_representative]
        if not len(temperature_c):
            return np.empty(0)
        low_c, high_c = np.percentile(temperature_c, _TEMPERATURE_RANGE_PERCENTILES)
        if high_c - low_c < _TEMPERATURE_KNOT_SPACING_C / 2:
            return np.empty(0)
        set_points_c = np.unique(temperature_c)
        if len(set_points_c) <= _MAX_TEMPERATURE_KNOTS:
            return set_points_c
        knot_count = 2 + int((high_c - low_c) / _TEMPERATURE_KNOT_SPACING_C)
        return np.linspace(low_c, high_c, min(knot_count, _MAX_TEMPERATURE_KNOTS))

    def _sample(self, by_recording: list[Floats]) -> Floats:
        return np.concatenate(
            [values[rows] for values, rows in zip(by_recording, self._sampled, strict=True)]
        )


def _independent_measurements(recording: Recording, row_count: int, capacity_ah: float) -> float:
    if recording.is_slow(capacity_ah):
        return _SLOW_RUN_MEASUREMENTS
    step_s = min(float(np.median(recording.step_s)), _ERROR_CORRELATION_S)
    return row_count * step_s / _ERROR_CORRELATION_S
