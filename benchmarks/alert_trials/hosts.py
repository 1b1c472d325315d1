"""Cut healthy stretches out of real and simulated logs, to which faults are then added."""

from dataclasses import dataclass, replace

import numpy as np

from packsight_compute.analysis.pack_types import find_layout
from packsight_ingest.store import Store
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.signals import Telemetry, concatenate
from packsight_models.protocol.timestamps import unix_seconds
from packsight_models.simulator.plans import plan_fleet
from packsight_models.simulator.vehicle import simulate_vehicle

REAL_VEHICLES = ("car1", "scut1", "scut9")
"""The real vehicles that log every 10 s or faster, for long enough at a time."""

DURATION_S = 5400
MAX_GAP_S = 600
MIN_SOC_CHANGE = 0.08
"""A stretch is a charge or a drive if the SoC moves this far in it."""
STRETCHES_PER_KIND = 2
SIMULATED_DAYS = 8


@dataclass(frozen=True)
class Host:
    """One stretch of a healthy log."""

    vehicle: str
    is_real: bool
    chemistry: Chemistry
    series: int
    rated_ah: float
    rows: Telemetry

    @property
    def elapsed_s(self) -> np.ndarray:
        time_s = unix_seconds(self.rows.time)
        return time_s - time_s[0]

    @property
    def interval_s(self) -> float:
        return float(np.median(np.diff(self.elapsed_s)))

    @property
    def is_charge(self) -> bool:
        soc = self.each_second("bms_soc")
        return bool(soc[-1] > soc[0])

    def each_second(self, signal: str) -> np.ndarray:
        """Return a signal at every second of the stretch, as the truth that a fault starts from."""
        values = self.rows.signals[signal]
        is_known = np.isfinite(values)
        return np.interp(np.arange(DURATION_S), self.elapsed_s[is_known], values[is_known])


def real_hosts(store: Store, rng: np.random.Generator) -> list[Host]:
    hosts = []
    for vehicle_id in REAL_VEHICLES:
        layout = find_layout(store, store.vehicle(vehicle_id))
        whole = Host(
            vehicle_id, True, layout.chemistry, layout.series, layout.nominal_ah, store.read(vehicle_id)
        )
        hosts += stretches(whole, rng)
    return hosts


def simulated_hosts(seed: int, rng: np.random.Generator) -> list[Host]:
    """Simulate two cars, a van and a bus with a row every second."""
    hosts = []
    for plan in plan_fleet(4, seed):
        periods = simulate_vehicle(replace(plan, interval_s=1.0), np.datetime64("2024-06-01"), SIMULATED_DAYS)
        rows = concatenate([mask_invalid(period.telemetry) for period in periods])
        design = plan.design
        hosts += stretches(Host(plan.id, False, design.chemistry, design.series, design.rated_ah, rows), rng)
    return hosts


def stretches(whole: Host, rng: np.random.Generator) -> list[Host]:
    """Choose a few charges and a few drives at random. No two of them overlap."""
    elapsed_s = whole.elapsed_s
    soc = whole.rows.signals["bms_soc"]
    gaps_so_far = np.cumsum(np.diff(elapsed_s, prepend=0) > MAX_GAP_S)
    stop = np.minimum(np.searchsorted(elapsed_s, elapsed_s + DURATION_S), len(elapsed_s) - 1)
    is_unbroken = (gaps_so_far[stop] == gaps_so_far) & (elapsed_s[stop] - elapsed_s >= DURATION_S)

    chosen = []
    for direction in (1, -1):
        can_start = is_unbroken & (direction * (soc[stop] - soc) >= MIN_SOC_CHANGE)
        for _ in range(STRETCHES_PER_KIND):
            if can_start.any():
                start = rng.choice(np.flatnonzero(can_start))
                chosen.append(replace(whole, rows=whole.rows.rows(np.arange(start, stop[start]))))
                can_start &= np.abs(elapsed_s - elapsed_s[start]) > DURATION_S
    return chosen
