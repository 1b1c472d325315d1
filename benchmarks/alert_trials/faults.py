"""Faults of graded size, each worked out from a simple physical model and added to a healthy log.

A model gives the truth at every second. The log gets only what its sensors would see of that: a probe lies
some way from the cell, lags, and reads whole degrees. The severity that is due follows from the truth, so a
fault can be dangerous and yet invisible. The constants are round figures, chosen by judgement.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import lfilter

from benchmarks.alert_trials.hosts import DURATION_S, Host
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import OCV_SOC
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import HOUR_S

SECONDS = np.arange(DURATION_S)
ONSET_RANGE_S = (900, 1800)

PACK_THERMAL_TAU_S = 1800
CELL_THERMAL_TAU_S = 900
CELL_HEAT_CAPACITY_J_PER_K_AH = 18
"""A cell of about 18 g for each Ah, at 1 J/(g K)."""
PROBE_TAU_S = 60
PROBE_COUPLING = (0.3, 0.9)
"""The share of a cell's rise that reaches the nearest probe."""
FAR_PROBE_COUPLING = 0.02

DROP_AT_1C_V = 0.08
RUNAWAY_ONSET_C = 150
RUNAWAY_HEAT_K = 500
RUNAWAY_TAU_S = 20
"""From that temperature a cell's own reactions add this much heat, this fast, and its voltage fails."""
FAILED_CELL_V = 0.3

INSULATION_MONITOR_TAU_S = 20
INSULATION_MONITOR_NOISE = 0.1
SEEPING_S = 1200
OVERLOAD_S = 60
FAST_CHARGE_C_RATE = 0.3


@dataclass
class Trial:
    """A log with a fault, and what is truly so at each second of it. A truth that is None is healthy."""

    host: Host
    rng: np.random.Generator
    signals: dict[str, np.ndarray] = field(init=False)
    onset_s: int = field(init=False)
    hottest_c: np.ndarray | None = None
    cell_v: np.ndarray | None = None
    insulation_ohm_per_v: np.ndarray | None = None
    c_rate: np.ndarray | None = None
    coldest_c: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.signals = {name: values.copy() for name, values in self.host.rows.signals.items()}
        self.onset_s = int(self.rng.uniform(*ONSET_RANGE_S))

    @property
    def has_begun(self) -> np.ndarray:
        return (self.onset_s <= SECONDS).astype(float)

    def rows(self) -> Telemetry:
        return mask_invalid(Telemetry(self.host.rows.time, self.signals))

    def at_rows(self, each_second: np.ndarray) -> np.ndarray:
        return each_second[self.host.elapsed_s.astype(int)]

    def warm_all_probes(self, rise_k: np.ndarray) -> None:
        for name in ("temperature_min_c", "temperature_max_c", "temperature_c", "probe_temperature_c"):
            if name in self.signals:
                # Transposing puts the rows last, for an array of probes as for a single value.
                self.signals[name] = (self.signals[name].T + self.at_rows(rise_k).round()).T

    def warm_one_cell(self, rise_k: np.ndarray) -> None:
        self.hottest_c = self.host.each_second("temperature_max_c") + rise_k
        sensed_k = lagged(rise_k, PROBE_TAU_S)
        self.warm_all_probes(FAR_PROBE_COUPLING * sensed_k)
        self.raise_hottest_probe((self.rng.uniform(*PROBE_COUPLING) - FAR_PROBE_COUPLING) * sensed_k)

    def raise_hottest_probe(self, rise_k: np.ndarray) -> None:
        self.signals["temperature_max_c"] += self.at_rows(rise_k).round()
        if "probe_temperature_c" in self.signals:
            self.signals["probe_temperature_c"][:, 0] = self.signals["temperature_max_c"]

    def shift_one_cell(self, shift_v: np.ndarray) -> None:
        """Change a cell's true voltage, which the pack's voltage shows at its own resolution."""
        self.cell_v = self.host.each_second("voltage_v") / self.host.series + shift_v
        self.shift_cell_reading(shift_v)
        pack_v = self.signals["voltage_v"]
        step_v = np.nanmin(np.diff(np.unique(pack_v)))
        dither_v = self.rng.uniform(-0.5, 0.5, len(pack_v)) * step_v
        self.signals["voltage_v"] = pack_v + step_v * np.round((self.at_rows(shift_v) + dither_v) / step_v)

    def shift_cell_reading(self, shift_v: np.ndarray) -> None:
        signals = self.signals
        reading_v = (signals["voltage_v"] / self.host.series + self.at_rows(shift_v)).round(3)
        if "cell_voltage_v" in signals:
            cell = self.rng.integers(self.host.series)
            signals["cell_voltage_v"][:, cell] += self.at_rows(shift_v).round(3)
            reading_v = signals["cell_voltage_v"][:, cell]
        is_shifted = self.at_rows(shift_v) != 0
        for name, pick in (("cell_voltage_min_v", np.minimum), ("cell_voltage_max_v", np.maximum)):
            signals[name] = np.where(is_shifted, pick(signals[name], reading_v), signals[name])


def lagged(values: np.ndarray, tau_s: float) -> np.ndarray:
    """Pass values, one a second, through a first-order lag that starts from 0."""
    weight = -np.expm1(-1 / tau_s)
    return lfilter([weight], [1, weight - 1], values)


def extended_ocv(host: Host, soc: np.ndarray | float) -> np.ndarray:
    """Return the generic OCV, continued past empty and past full with the slope at each end."""
    ocv_v = generic_ocv(host.chemistry)
    slope = np.diff(ocv_v) / np.diff(OCV_SOC)
    beyond_v = slope[0] * np.minimum(soc, 0) + slope[-1] * np.maximum(np.subtract(soc, 1), 0)
    return np.maximum(np.interp(soc, OCV_SOC, ocv_v) + beyond_v, FAILED_CELL_V)


def failed_cooling(trial: Trial, rise_k: float) -> None:
    pack_rise_k = lagged(rise_k * trial.has_begun, PACK_THERMAL_TAU_S)
    trial.hottest_c = trial.host.each_second("temperature_max_c") + pack_rise_k
    trial.warm_all_probes(pack_rise_k)


def hot_spot(trial: Trial, rise_k: float) -> None:
    trial.warm_one_cell(lagged(rise_k * trial.has_begun, CELL_THERMAL_TAU_S))


def internal_short(trial: Trial, c_rate: float) -> None:
    """A cell drains through a short at this C-rate until it is empty, and all of that energy heats it."""
    host = trial.host
    soc = host.each_second("bms_soc")
    drained = np.cumsum(c_rate * trial.has_begun) / HOUR_S
    is_draining = trial.has_begun * (drained < soc)
    cell_v = extended_ocv(host, soc - drained) - DROP_AT_1C_V * c_rate * is_draining
    heating_k_per_s = is_draining * c_rate * extended_ocv(host, soc - drained) / CELL_HEAT_CAPACITY_J_PER_K_AH
    rise_k = lagged(heating_k_per_s * CELL_THERMAL_TAU_S, CELL_THERMAL_TAU_S)

    has_run_away = np.maximum.accumulate(host.each_second("temperature_max_c") + rise_k >= RUNAWAY_ONSET_C)
    reacted = lagged(has_run_away.astype(float), RUNAWAY_TAU_S)
    rise_k += lagged(RUNAWAY_HEAT_K * np.diff(reacted, prepend=0) * CELL_THERMAL_TAU_S, CELL_THERMAL_TAU_S)
    trial.warm_one_cell(rise_k)
    trial.shift_one_cell(cell_v + reacted * (FAILED_CELL_V - cell_v) - extended_ocv(host, soc))


def cell_collapse(trial: Trial, fall_v: float) -> None:
    """A cell's voltage fails at once, with no heat that a probe could feel."""
    trial.shift_one_cell(-fall_v * trial.has_begun)


def overcharge(trial: Trial, points: float) -> None:
    """One cell is so far ahead of the others that the charge takes it this many points past full."""
    soc = trial.host.each_second("bms_soc")
    _offset_one_cell(trial, soc, 1 + points / 100 - soc.max())


def overdischarge(trial: Trial, points: float) -> None:
    """One cell is so far behind the others that the drive takes it this many points past empty."""
    soc = trial.host.each_second("bms_soc")
    _offset_one_cell(trial, soc, -points / 100 - soc.min())


def _offset_one_cell(trial: Trial, soc: np.ndarray, offset: float) -> None:
    trial.onset_s = 0
    trial.shift_one_cell(extended_ocv(trial.host, soc + offset) - extended_ocv(trial.host, soc))


def insulation_leak(trial: Trial, ohm_per_v: float) -> None:
    """A leak to the chassis opens at once, or seeps in. The monitor lags and is noisy."""
    pack_v = trial.host.each_second("voltage_v")
    opened = np.clip((SECONDS - trial.onset_s) / trial.rng.choice([1, SEEPING_S]), 0, 1) ** 3
    healthy_ms = 1 / trial.host.each_second("insulation_kohm")
    leak_ms = opened * 1000 / (ohm_per_v * pack_v)
    trial.insulation_ohm_per_v = 1000 / (healthy_ms + leak_ms) / pack_v
    sensed_ms = trial.at_rows(healthy_ms + lagged(leak_ms, INSULATION_MONITOR_TAU_S))
    noise = trial.rng.lognormal(0, INSULATION_MONITOR_NOISE, len(sensed_ms))
    trial.signals["insulation_kohm"] = (noise / sensed_ms).round()


def overload(trial: Trial, c_rate: float) -> None:
    """The pack is discharged at this C-rate for a minute, and its voltages sag."""
    host = trial.host
    usual_c_rate = host.each_second("current_a") / host.rated_ah
    extra_c_rate = trial.has_begun * (trial.onset_s + OVERLOAD_S > SECONDS) * (-c_rate - usual_c_rate)
    trial.c_rate = usual_c_rate + extra_c_rate
    trial.cell_v = host.each_second("voltage_v") / host.series + DROP_AT_1C_V * extra_c_rate
    trial.signals["current_a"] += trial.at_rows(extra_c_rate) * host.rated_ah
    sag_v = trial.at_rows(DROP_AT_1C_V * extra_c_rate)
    trial.signals["voltage_v"] += host.series * sag_v
    for name in ("cell_voltage_min_v", "cell_voltage_max_v", "cell_voltage_v"):
        if name in trial.signals:
            trial.signals[name] = (trial.signals[name].T + sag_v).T


def cold_charge(trial: Trial, below_zero_k: float) -> None:
    """The same charge begins with the pack this far below freezing. It warms as the real one did."""
    coldest_c = trial.host.each_second("temperature_min_c")
    change_k = np.full(DURATION_S, -below_zero_k - coldest_c[0])
    trial.onset_s = 0
    trial.coldest_c = coldest_c + change_k
    trial.c_rate = trial.host.each_second("current_a") / trial.host.rated_ah
    trial.warm_all_probes(change_k)


def stuck_probe(trial: Trial, reading_c: float) -> None:
    trial.signals["temperature_max_c"][trial.at_rows(trial.has_begun) > 0] = reading_c
    trial.raise_hottest_probe(np.zeros(DURATION_S))


def offset_probe(trial: Trial, error_k: float) -> None:
    trial.raise_hottest_probe(trial.has_begun * error_k)


def open_tap(trial: Trial, error_v: float) -> None:
    trial.shift_cell_reading(-error_v * trial.has_begun)


@dataclass(frozen=True)
class FaultModel:
    name: str
    """With the meaning of its size."""
    add: Callable[[Trial, float], None]
    sizes: tuple[float, ...]
    """From the mildest to the worst."""
    suits: Callable[[Host], bool] = lambda host: True


def _is_fast_charge(host: Host) -> bool:
    return bool(np.median(host.each_second("current_a")) > FAST_CHARGE_C_RATE * host.rated_ah)


BATTERY_FAULTS = (
    FaultModel("Failed cooling: final rise, K", failed_cooling, (20, 30, 40, 50, 70)),
    FaultModel("Hot spot: final rise of one cell, K", hot_spot, (25, 40, 60, 90, 120)),
    FaultModel("Internal short: its current, C", internal_short, (0.1, 0.2, 0.5, 1, 3, 10)),
    FaultModel("Cell collapse: its fall, V", cell_collapse, (0.5, 1, 1.5, 2.5)),
    FaultModel("Overcharge: points past full", overcharge, (2, 5, 10, 20, 30), lambda host: host.is_charge),
    FaultModel(
        "Overdischarge: points past empty", overdischarge, (0, 2, 5, 10), lambda host: not host.is_charge
    ),
    FaultModel(
        "Insulation leak: Ω/V",
        insulation_leak,
        (800, 450, 200, 80, 20),
        lambda host: "insulation_kohm" in host.rows.signals,
    ),
    # A larger pack's current would be beyond what any sensor reads.
    FaultModel("Overload for a minute: C", overload, (6, 9, 12), lambda host: host.rated_ah <= 200),
    FaultModel("Cold charge: K below 0 °C at its start", cold_charge, (2, 5, 15), _is_fast_charge),
)
SENSOR_FAULTS = (
    FaultModel("Stuck probe: its reading, °C", stuck_probe, (70, 100, 150)),
    FaultModel("Probe with an offset: K", offset_probe, (40, 70)),
    FaultModel("Open voltage tap: its error, V", open_tap, (0.9, 1.5, 2.5)),
)
"""The battery is sound in these. Someone should be told, but a critical alert is a false one."""
