"""The faults that a simulated vehicle can be given.

Faults of the cells change the physics, in `SimulatedPack.advance_fault`. The others only rewrite the
telemetry, here. Their sizes were chosen by judgement, so that even the mildest should raise its alert.
"""

from dataclasses import dataclass

import numpy as np

from packsight_models.alert_rules.findings import AlertKind
from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import DAY_S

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
"""Each fault, and the alert that should find it. A fault's place in this order is part of its random seed."""
NOT_FOR_BUSES = ("weak_cell", "loose_joint", "unbalanced", "frozen_tap", "overload")
"""A bus reports only its extreme cells, and 8C of its pack is more than a current sensor can read."""
FROM_FIRST_DAY = ("unbalanced", "fast_ageing")

# An event happens once, in the first long enough trip or charge after the fault's day.
_DRIVING_EVENTS = ("runaway", "cooling", "deep_discharge", "overload")
_CHARGING_EVENTS = ("overcharge", "frozen_charge")
_EVENT_S = 1200
_EVENT_MAX_STEP_S = 120
"""An event is placed only where no row is further than this from the one before."""
_EVENT_RAMP_END = 1.4
"""A gradual event would reach this many times its size by its end, but levels off at 1."""
_DRIVING_WINDOW_ROWS = 9
_DRIVING_SUM_C_RATE = -0.5
"""The vehicle is driving where the C-rates of that many rows add up to less than this."""
_CHARGING_MIN_C_RATE = 0.1
_CHARGING_MAX_C_RATE_STEP = 0.02

_LFP_BELOW_V = 3.47
"""A pack whose mean cell voltage is below this is taken for LFP."""
_LFP_OVERCHARGED_V = 3.8
_NMC_OVERCHARGED_V = 4.3
_LFP_OVERDISCHARGED_V = 2.4
_NMC_OVERDISCHARGED_V = 2.8
_OVERLOAD_ROWS = 3
_OVERLOAD_VOLTAGE_FACTOR = 0.88
_FROZEN_CHARGE_C_RATE = 0.4
_FROZEN_PROBE_SPREAD_K = 3
_WET_INSULATION_KOHM = 20
"""The insulation of a wet pack decays towards this."""
_GAUGE_DRIFT_DAYS = 3


@dataclass(frozen=True)
class Fault:
    name: str
    """One of `FAULTS`."""
    day: int
    """The day of the simulation, from 0, on which it begins."""
    cell: int
    """The cell that it affects, from 1."""
    size: float
    """From 0 for the mildest that should be found, to 1 for the worst."""

    def between(self, mildest: float, worst: float) -> float:
        """Return the value that corresponds to this fault's size."""
        return mildest + self.size * (worst - mildest)


class LoggedFault:
    """Rewrites a vehicle's telemetry from the fault's day on.

    `began_s` is the Unix time of an event's first row, or of the first midnight of a lasting fault. It is
    None until then.
    """

    def __init__(self, fault: Fault, start_s: float, rated_ah: float, series: int) -> None:
        self._fault = fault
        self._onset_s = start_s + fault.day * DAY_S
        self._rated_ah = rated_ah
        self._series = series
        self._frozen_v: float | None = None
        self.began_s: float | None = None

    def apply(self, time_s: Floats, telemetry: Telemetry) -> None:
        """Rewrite the next period's telemetry in place. `time_s` is its rows' Unix times."""
        after_onset = time_s >= self._onset_s
        if not after_onset.any():
            return
        if self._fault.name not in _DRIVING_EVENTS + _CHARGING_EVENTS:
            self._apply_lasting_fault(time_s, telemetry, after_onset)
            self.began_s = self._onset_s
        elif self.began_s is None:
            rows = _first_unbroken_rows(time_s, after_onset & self._suits_event(telemetry))
            if rows is not None:
                self._apply_event(telemetry, rows)
                self.began_s = float(time_s[rows[0]])

    def _apply_lasting_fault(self, time_s: Floats, telemetry: Telemetry, after_onset: Mask) -> None:
        fault = self._fault
        signals = telemetry.signals
        days = (time_s[after_onset] - self._onset_s) / DAY_S
        match fault.name:
            case "wet":
                decay_days = fault.between(4, 1)
                decayed_kohm = signals["insulation_kohm"][after_onset] * np.exp(-days / decay_days)
                signals["insulation_kohm"][after_onset] = (decayed_kohm + _WET_INSULATION_KOHM).round()
            case "gauge":
                soc_error = np.minimum(days / _GAUGE_DRIFT_DAYS, 1) * fault.between(0.22, 0.35)
                signals["bms_soc"][after_onset] = (
                    (signals["bms_soc"][after_onset] - soc_error).clip(0).round(2)
                )
            case "open_probe":
                signals["temperature_max_c"][after_onset] = round(fault.between(70, 150))
            case "open_tap":
                self._shift_cell_reading(telemetry, after_onset, -fault.between(1.3, 3.0))
            case "frozen_tap":
                cell_v = signals["cell_voltage_v"][:, fault.cell - 1]
                self._frozen_v = self._frozen_v or float(cell_v[after_onset].max())
                cell_v[after_onset] = self._frozen_v

    def _suits_event(self, telemetry: Telemetry) -> Mask:
        """Mark the rows of driving, or of steady charging, whichever the event needs."""
        c_rate = telemetry.signals["current_a"] / self._rated_ah
        if self._fault.name in _DRIVING_EVENTS:
            return np.convolve(c_rate, np.ones(_DRIVING_WINDOW_ROWS), "same") < _DRIVING_SUM_C_RATE
        is_steady = np.abs(np.diff(c_rate, prepend=0)) < _CHARGING_MAX_C_RATE_STEP
        return np.asarray((c_rate > _CHARGING_MIN_C_RATE) & is_steady)

    def _apply_event(self, telemetry: Telemetry, rows: Ints) -> None:
        fault = self._fault
        signals = telemetry.signals
        ramp = np.minimum(np.linspace(0, _EVENT_RAMP_END, len(rows)), 1)
        mean_cell_v = np.median(signals["voltage_v"][rows]) / self._series
        is_lfp = mean_cell_v < _LFP_BELOW_V
        match fault.name:
            case "runaway":
                signals["temperature_max_c"][rows] = round(fault.between(85, 160))
                self._shift_cell_and_pack(telemetry, rows, -fault.between(0.8, 2.5))
            case "cooling":
                rise_k = (ramp * (fault.between(58, 72) - signals["temperature_max_c"][rows])).round()
                signals["temperature_min_c"][rows] += rise_k
                signals["temperature_max_c"][rows] += rise_k
            case "overcharge":
                peak_v = fault.between(0.03, 0.2) + (_LFP_OVERCHARGED_V if is_lfp else _NMC_OVERCHARGED_V)
                self._shift_cell_and_pack(telemetry, rows, ramp * (peak_v - mean_cell_v))
            case "deep_discharge":
                trough_v = (_LFP_OVERDISCHARGED_V if is_lfp else _NMC_OVERDISCHARGED_V) - fault.between(
                    0.1, 0.5
                )
                self._shift_cell_and_pack(telemetry, rows, ramp * (trough_v - mean_cell_v))
            case "overload":
                self._overload(telemetry, rows[:_OVERLOAD_ROWS])
            case "frozen_charge":
                coldest_c = -round(fault.between(3, 15))
                signals["temperature_min_c"][rows] = coldest_c
                signals["temperature_max_c"][rows] = coldest_c + _FROZEN_PROBE_SPREAD_K
                min_current_a = round(_FROZEN_CHARGE_C_RATE * self._rated_ah)
                signals["current_a"][rows] = np.maximum(signals["current_a"][rows], min_current_a)

    def _overload(self, telemetry: Telemetry, rows: Ints) -> None:
        signals = telemetry.signals
        signals["current_a"][rows] = -round(self._fault.between(8.5, 10) * self._rated_ah)
        signals["voltage_v"][rows] = (_OVERLOAD_VOLTAGE_FACTOR * signals["voltage_v"][rows]).round(1)
        for name in ("cell_voltage_v", "cell_voltage_min_v", "cell_voltage_max_v"):
            if name in signals:
                signals[name][rows] = (_OVERLOAD_VOLTAGE_FACTOR * signals[name][rows]).round(3)

    def _shift_cell_and_pack(self, telemetry: Telemetry, rows: Ints, shift_v: Floats | float) -> None:
        """Shift the faulty cell's true voltage, which the pack's voltage follows."""
        self._shift_cell_reading(telemetry, rows, shift_v)
        pack_v = telemetry.signals["voltage_v"]
        pack_v[rows] = (pack_v[rows] + shift_v).round(1)

    def _shift_cell_reading(self, telemetry: Telemetry, rows: Ints | Mask, shift_v: Floats | float) -> None:
        """Make the faulty cell read the lowest cell's voltage plus `shift_v`, and update the extremes."""
        signals = telemetry.signals
        lowest_v = signals["cell_voltage_min_v"][rows]
        # A waking BMS's zero is no voltage to shift.
        shifted_v = np.where(lowest_v > 0, (lowest_v + shift_v).round(3), np.nan)
        signals["cell_voltage_max_v"][rows] = np.fmax(signals["cell_voltage_max_v"][rows], shifted_v)
        signals["cell_voltage_min_v"][rows] = np.fmin(lowest_v, shifted_v)
        if "cell_voltage_v" in signals:
            signals["cell_voltage_v"][rows, self._fault.cell - 1] = shifted_v


def _first_unbroken_rows(time_s: Floats, suitable: Mask) -> Ints | None:
    """Return the first `_EVENT_S` of suitable rows that were logged without a break, if there are any."""
    step_s = np.diff(time_s, prepend=0)
    row_count = round(_EVENT_S / np.median(step_s))
    usable = suitable & (step_s < _EVENT_MAX_STEP_S)
    can_start = np.convolve(usable, np.ones(row_count), "valid") == row_count
    if not can_start.any():
        return None
    return np.asarray(can_start.argmax() + np.arange(row_count))
