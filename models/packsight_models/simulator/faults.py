"""Faults to give a simulated vehicle. Those of cells change the physics, and the rest what is logged."""

from dataclasses import dataclass

import numpy as np

from packsight_models.alert_rules.findings import AlertKind
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.signals import Telemetry

# Each fault, and the alert that should find it.
FAULTS = {
    "leak": AlertKind.CELL_DRIFT,
    "weak_cell": AlertKind.CELL_CAPACITY,
    "loose_joint": AlertKind.CELL_RESISTANCE,
    "unbalanced": AlertKind.CELL_OFFSET,
    "runaway": AlertKind.THERMAL_EVENT,
    "cooling": AlertKind.OVER_TEMPERATURE,
    "overcharge": AlertKind.OVER_VOLTAGE,
    "deep_discharge": AlertKind.UNDER_VOLTAGE,
    "overload": AlertKind.OVER_CURRENT,
    "frozen_charge": AlertKind.COLD_CHARGING,
    "wet": AlertKind.INSULATION,
    "open_probe": AlertKind.SENSOR_FAULT,
    "open_tap": AlertKind.SENSOR_FAULT,
    "frozen_tap": AlertKind.SENSOR_FAULT,
    "gauge": AlertKind.SOC_MISMATCH,
    "fast_ageing": AlertKind.FAST_FADE,
    "modem": AlertKind.SILENT,
}
# A bus reports only its extreme cells, and 8C of its pack is more than a current sensor can read.
NOT_FOR_BUSES = ("weak_cell", "loose_joint", "unbalanced", "frozen_tap", "overload")
_DAY_S = 86400.0


@dataclass(frozen=True)
class Fault:
    name: str
    day: int
    cell: int
    """From 1."""
    size: float
    """From 0, the mildest that should be found, to 1."""

    def between(self, mildest: float, worst: float) -> float:
        return mildest + self.size * (worst - mildest)


class LoggedFault:
    """Rewrites the log from the fault's day on. `began_s` is the time of the first row that it touched."""

    def __init__(self, fault: Fault, start_s: float, rated_ah: float, series: int) -> None:
        self._fault, self._from_s = fault, start_s + fault.day * _DAY_S
        self._rated_ah, self._series = rated_ah, series
        self._frozen_v: float | None = None
        self.began_s: float | None = None

    def apply(self, time_s: Floats, rows: Telemetry) -> None:
        fault, signals, since = self._fault, rows.signals, time_s >= self._from_s
        if not since.any():
            return
        days, c_rate = (time_s - self._from_s) / _DAY_S * since, signals["current_a"] / self._rated_ah
        match fault.name:
            case "wet":
                signals["insulation_kohm"][:] = (
                    signals["insulation_kohm"] * np.exp(-days / fault.between(4, 1)) + 20 * since
                ).round()
            case "gauge":
                signals["bms_soc"][:] = (
                    (signals["bms_soc"] - np.minimum(days / 3, 1) * fault.between(0.22, 0.35))
                    .clip(0)
                    .round(2)
                )
            case "open_probe":
                signals["temperature_max_c"][since] = round(fault.between(70, 150))
            case "open_tap":
                self._move_cell(rows, since, -fault.between(1.3, 3.0), pack_too=False)
            case "frozen_tap":
                cell_v = signals["cell_voltage_v"][:, fault.cell - 1]
                self._frozen_v = self._frozen_v or float(cell_v[since].max())
                cell_v[since] = self._frozen_v
            case "runaway" | "cooling" | "deep_discharge" | "overload" if self.began_s is None:
                self._once(time_s, rows, since & (np.convolve(c_rate, np.ones(9), "same") < -0.5))
                return
            case "overcharge" | "frozen_charge" if self.began_s is None:
                self._once(time_s, rows, since & (c_rate > 0.1) & (np.abs(np.diff(c_rate, prepend=0)) < 0.02))
                return
        self.began_s = self.began_s or self._from_s

    def _once(self, time_s: Floats, rows: Telemetry, fitting: np.ndarray) -> None:
        """Over the first twenty minutes that are logged without a break, and that fit."""
        fault, signals, step_s = self._fault, rows.signals, np.diff(time_s, prepend=0)
        count = round(1200 / np.median(step_s))
        whole = np.convolve(fitting & (step_s < 120), np.ones(count), "valid") == count
        if not whole.any():
            return
        own = np.arange(count) + whole.argmax()
        self.began_s, ramp = float(time_s[own[0]]), np.minimum(np.linspace(0, 1.4, count), 1)
        mean_v = np.median(signals["voltage_v"][own]) / self._series
        lfp = mean_v < 3.47
        match fault.name:
            case "runaway":
                signals["temperature_max_c"][own] = round(fault.between(85, 160))
                self._move_cell(rows, own, -fault.between(0.8, 2.5), pack_too=True)
            case "cooling":
                rise_c = ramp * (fault.between(58, 72) - signals["temperature_max_c"][own])
                for name in ("temperature_min_c", "temperature_max_c"):
                    signals[name][own] += rise_c.round()
            case "overcharge":
                self._move_cell(
                    rows, own, ramp * (fault.between(0.03, 0.2) + (3.8 if lfp else 4.3) - mean_v), True
                )
            case "deep_discharge":
                self._move_cell(
                    rows, own, ramp * ((2.4 if lfp else 2.8) - fault.between(0.1, 0.5) - mean_v), True
                )
            case "overload":
                signals["current_a"][own[:3]] = -round(fault.between(8.5, 10) * self._rated_ah)
                signals["voltage_v"][own[:3]] = (0.88 * signals["voltage_v"][own[:3]]).round(1)
                for name in {"cell_voltage_v", "cell_voltage_min_v", "cell_voltage_max_v"} & set(signals):
                    signals[name][own[:3]] = (0.88 * signals[name][own[:3]]).round(3)
            case "frozen_charge":
                signals["temperature_min_c"][own] = -round(fault.between(3, 15))
                signals["temperature_max_c"][own] = signals["temperature_min_c"][own] + 3
                signals["current_a"][own] = np.maximum(signals["current_a"][own], round(0.4 * self._rated_ah))

    def _move_cell(self, rows: Telemetry, own: np.ndarray, by_v: Floats | float, pack_too: bool) -> None:
        signals = rows.signals
        low_v = signals["cell_voltage_min_v"][own]
        moved_v = np.where(low_v > 0, (low_v + by_v).round(3), np.nan)
        signals["cell_voltage_max_v"][own] = np.fmax(signals["cell_voltage_max_v"][own], moved_v)
        signals["cell_voltage_min_v"][own] = np.fmin(low_v, moved_v)
        signals["voltage_v"][own] = (signals["voltage_v"][own] + pack_too * by_v).round(1)
        if "cell_voltage_v" in signals:
            signals["cell_voltage_v"][own, self._fault.cell - 1] = moved_v
