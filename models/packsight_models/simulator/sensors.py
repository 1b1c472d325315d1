"""What a vehicle reports of its pack: noisy, rounded, and at times an invalid code."""

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.compilation import kernel
from packsight_models.protocol.signals import TIME_DTYPE, Telemetry
from packsight_models.simulator import physics
from packsight_models.simulator.plans import VehiclePlan

_PROBES = 4
_NOISE_POOL = 1 << 14
_WAKES_WITH_ZEROS, _INVALID_SHARE = 0.05, 0.002


class Sensors:
    def __init__(self, plan: VehiclePlan, draw: np.random.Generator) -> None:
        self._plan, self._draw = plan, draw
        self._cell_offset_v = draw.normal(0, 0.0007, plan.design.series)
        self._pack_gain = draw.normal(1, 0.0004)
        self._probe_offset_c = draw.normal(0, 1.0, _PROBES)
        # Rows take their noise from anywhere in one pool, which is many times quicker than fresh draws.
        self._noise_v = draw.normal(0, 0.0006, _NOISE_POOL + plan.design.series)

    def report(self, samples: Floats, cell_v: Floats) -> Telemetry:
        """`cell_v` is overwritten."""
        draw, rows, design = self._draw, len(samples), self._plan.design
        pack_v = cell_v.sum(axis=1, dtype=float) * self._pack_gain + draw.normal(0, 0.05, rows)
        if self._plan.cells_lag:
            late = (draw.random(cell_v.shape) < 0.3) & (np.diff(samples[:, physics.TIME_S], prepend=0) < 60)[
                :, None
            ]
            cell_v[late] = np.roll(cell_v, 1, axis=0)[late]
        noise_from = draw.integers(_NOISE_POOL, size=rows)
        _measure(cell_v, self._cell_offset_v, self._noise_v, noise_from, round(1 / self._plan.voltage_step_v))
        probes_c = np.round(samples[:, physics.TEMPERATURE_C, None] + self._probe_offset_c) + 0.0
        signals: dict[str, Floats] = {
            "current_a": np.round(
                samples[:, physics.CURRENT_A] + draw.normal(0, 0.0006 * design.rated_ah, rows), 1
            ),
            "voltage_v": np.round(pack_v, 1),
            "bms_soc": np.round(samples[:, physics.BMS_SOC], 2),
            "temperature_min_c": probes_c.min(axis=1),
            "temperature_max_c": probes_c.max(axis=1),
            "cell_voltage_min_v": np.round(cell_v.min(axis=1).astype(float), 3),
            "cell_voltage_max_v": np.round(cell_v.max(axis=1).astype(float), 3),
            "odometer_km": np.round(samples[:, physics.ODOMETER_KM], 1),
            "insulation_kohm": np.round(4000 + 500 * np.sin(samples[:, physics.TIME_S] / 2e5), -2),
        }
        time_s = samples[:, physics.TIME_S]
        waking = (np.diff(time_s, prepend=-np.inf) > 600) & (draw.random(rows) < _WAKES_WITH_ZEROS)
        signals["cell_voltage_min_v"][waking] = cell_v[waking] = 0.0
        signals["temperature_min_c"][waking] = -40.0
        signals["cell_voltage_max_v"][draw.random(rows) < _INVALID_SHARE] = 65.535
        signals["voltage_v"][draw.random(rows) < _INVALID_SHARE / 10] = 6553.5
        if design.reports_cells:
            signals["cell_voltage_v"] = cell_v
        else:
            signals["lowest_cell"] = np.where(waking, 0.0, cell_v.argmin(axis=1) + 1.0)
        return Telemetry((time_s * 1e6).round().astype(np.int64).astype(TIME_DTYPE), signals)


@kernel
def _measure(cell_v: Floats, offset_v: Floats, noise_v: Floats, noise_from: Ints, steps_a_volt: int) -> None:
    for row in range(len(cell_v)):
        noise = noise_v[noise_from[row] :]
        for c in range(cell_v.shape[1]):
            cell_v[row, c] = np.rint(steps_a_volt * (cell_v[row, c] + offset_v[c] + noise[c])) / steps_a_volt
