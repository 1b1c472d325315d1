"""Turn a simulated pack's true values into what a vehicle reports: noisy, rounded, and at times invalid."""

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.numerics.compilation import kernel
from packsight_models.protocol.signals import TIME_DTYPE, Telemetry
from packsight_models.simulator.layouts import Log
from packsight_models.simulator.plans import VehiclePlan

_PROBE_OFFSET_STD_K = 1.0
_TEMPERATURE_PROBES = 4

_NOISE_POOL_SIZE = 2**14
"""Each row takes its cells' noise from anywhere in one pool, which is many times quicker than fresh draws."""

_STALE_CELL_PROBABILITY = 0.3
"""With `cells_lag`, this share of the cells' readings is a sample old."""
_MAX_STALE_S = 60.0

_INSULATION_KOHM = 4000
_INSULATION_SWING_KOHM = 500
_INSULATION_SWING_S_PER_RADIAN = 2e5

_ASLEEP_AFTER_S = 600.0
"""A row after a longer silence is the first of a waking BMS."""
_WAKING_ZEROS_PROBABILITY = 0.05
_INVALID_CELL_PROBABILITY = 0.002
_INVALID_PACK_PROBABILITY = _INVALID_CELL_PROBABILITY / 10
# What a raw 0 or 65535 becomes once it is scaled.
_ZERO_CODE_C = -40.0
_INVALID_CELL_V = 65.535
_INVALID_PACK_V = 6553.5


class Sensors:
    """One vehicle's sensors."""

    def __init__(self, plan: VehiclePlan, rng: np.random.Generator) -> None:
        self._plan = plan
        self._rng = rng
        quality = plan.sensors
        self._cell_offset_v = rng.normal(0, quality.cell_offset_std_v, plan.design.series)
        self._pack_voltage_gain = rng.normal(1, quality.pack_gain_std)
        self._probe_offset_k = rng.normal(0, _PROBE_OFFSET_STD_K, _TEMPERATURE_PROBES)
        self._noise_pool_v = rng.normal(0, quality.cell_noise_std_v, _NOISE_POOL_SIZE + plan.design.series)

    def report(self, log: Log) -> Telemetry:
        """Return the telemetry that is sent for a log. To save a copy, `log.cell_v` is overwritten."""
        samples, cell_v = log
        time_s = samples["time_s"]
        design = self._plan.design
        quality = self._plan.sensors

        cell_v *= self._plan.voltage_gain
        pack_noise_v = self._rng.normal(0, quality.pack_noise_std_v, len(samples))
        pack_v = cell_v.sum(axis=1, dtype=float) * self._pack_voltage_gain + pack_noise_v
        self._measure_cells(time_s, cell_v)
        current_noise_a = self._rng.normal(
            0, quality.current_noise_std_c_rate * design.rated_ah, len(samples)
        )
        # Adding zero turns a rounded -0 into 0.
        probes_c = np.round(samples["temperature_c"][:, None] + self._probe_offset_k) + 0.0
        insulation_swing_kohm = _INSULATION_SWING_KOHM * np.sin(time_s / _INSULATION_SWING_S_PER_RADIAN)
        signals: dict[str, Floats] = {
            "current_a": _rounded(samples["current_a"] + current_noise_a, quality.current_step_a),
            "voltage_v": _rounded(pack_v, quality.pack_step_v),
            "bms_soc": np.round(samples["bms_soc"], 2),
            "temperature_min_c": probes_c.min(axis=1),
            "temperature_max_c": probes_c.max(axis=1),
            "cell_voltage_min_v": np.round(cell_v.min(axis=1).astype(float), 3),
            "cell_voltage_max_v": np.round(cell_v.max(axis=1).astype(float), 3),
            "odometer_km": np.round(samples["odometer_km"], 1),
            "insulation_kohm": np.round(_INSULATION_KOHM + insulation_swing_kohm, -2),
        }

        if not self._plan.bms.is_logged:
            del signals["bms_soc"]

        sends_zeros = self._add_invalid_codes(time_s, signals)
        if design.reports_cells:
            cell_v[sends_zeros] = 0.0
            signals["cell_voltage_v"] = cell_v
        else:
            signals["lowest_cell"] = np.where(sends_zeros, 0.0, cell_v.argmin(axis=1) + 1.0)
        time_us = (time_s * 1e6).round().astype(np.int64)
        return Telemetry(time_us.astype(TIME_DTYPE), signals)

    def _measure_cells(self, time_s: Floats, cell_v: Floats) -> None:
        """Replace the cells' true voltages by their readings."""
        if self._plan.cells_lag:
            follows_closely = np.diff(time_s, prepend=0) < _MAX_STALE_S
            is_stale = (self._rng.random(cell_v.shape) < _STALE_CELL_PROBABILITY) & follows_closely[:, None]
            cell_v[is_stale] = np.roll(cell_v, 1, axis=0)[is_stale]
        noise_starts = self._rng.integers(_NOISE_POOL_SIZE, size=len(time_s))
        steps_per_volt = round(1 / self._plan.voltage_step_v)
        quantise_cell_voltages(cell_v, self._cell_offset_v, self._noise_pool_v, noise_starts, steps_per_volt)

    def _add_invalid_codes(self, time_s: Floats, signals: dict[str, Floats]) -> Mask:
        """Put a BMS's invalid codes into some rows. Return the rows in which it woke and sent zeros."""
        rows = len(time_s)
        is_waking = np.diff(time_s, prepend=-np.inf) > _ASLEEP_AFTER_S
        sends_zeros = is_waking & (self._rng.random(rows) < _WAKING_ZEROS_PROBABILITY)
        signals["cell_voltage_min_v"][sends_zeros] = 0.0
        signals["temperature_min_c"][sends_zeros] = _ZERO_CODE_C
        signals["cell_voltage_max_v"][self._rng.random(rows) < _INVALID_CELL_PROBABILITY] = _INVALID_CELL_V
        signals["voltage_v"][self._rng.random(rows) < _INVALID_PACK_PROBABILITY] = _INVALID_PACK_V
        return np.asarray(sends_zeros)


def _rounded(values: Floats, step: float) -> Floats:
    # Dividing by a whole number gives the nearest float to 0.3, which multiplying by 0.1 does not.
    steps_per_unit = 1 / step
    return np.asarray(np.rint(values * steps_per_unit) / steps_per_unit)


@kernel
def quantise_cell_voltages(
    cell_v: Floats, offset_v: Floats, noise_pool_v: Floats, noise_starts: Ints, steps_per_volt: int
) -> None:
    """Add each cell's offset and noise, and round, in place (docs/methods/simulator.md, eq. 3)."""
    for row in range(len(cell_v)):
        noise_v = noise_pool_v[noise_starts[row] :]
        for cell in range(cell_v.shape[1]):
            sensed_v = cell_v[row, cell] + offset_v[cell] + noise_v[cell]
            cell_v[row, cell] = np.rint(steps_per_volt * sensed_v) / steps_per_volt
