"""A vehicle's days: trips, charges and nights, of which only some are logged."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.signals import Telemetry
from packsight_models.simulator import physics
from packsight_models.simulator.faults import LoggedFault
from packsight_models.simulator.pack import SimulatedPack
from packsight_models.simulator.plans import VehiclePlan
from packsight_models.simulator.sensors import Sensors

_DAY_S, _HOUR_S = 86400.0, 3600.0
_SPAN_DAYS = 28
_STANDBY_C_RATE = -0.003
_DAY_OFF_SHARE, _DROPOUT_SHARE, _OUTAGE_SHARE = 0.12, 0.06, 0.008


@dataclass(frozen=True)
class SimulatedPeriod:
    """Some weeks of telemetry, as sent, with the truth at each row."""

    telemetry: Telemetry
    soc: Floats
    capacity_ah: Floats
    """The charge between the first cell's empty and the first cell's full."""
    cell_capacity_ah: Floats
    """Each cell's, at the span's end."""
    cell_soc: Floats
    cell_resistance: Floats
    fault_began_s: float | None


def simulate_vehicle(plan: VehiclePlan, start: np.datetime64, days: int) -> Iterator[SimulatedPeriod]:
    """The same plan, start and days always give the same spans."""
    start_s = float(start.astype("datetime64[s]").astype(np.int64))
    vehicle = _Vehicle(plan, start_s)
    for day in range(days):
        if day % 7 == 6:
            vehicle.pack.age_a_week()
        if plan.fault and day >= plan.fault.day:
            vehicle.pack.suffer(plan.fault, day - plan.fault.day)
            vehicle.mute = plan.fault.name == "modem"
        vehicle.live_a_day(start_s + day * _DAY_S)
        if vehicle.log and ((day + 1) % _SPAN_DAYS == 0 or day + 1 == days):
            yield vehicle.take_span(start_s + days * _DAY_S)


class _Vehicle:
    def __init__(self, plan: VehiclePlan, start_s: float) -> None:
        self._habits, self._draw = plan.habits, np.random.default_rng([*plan.seed, 2])
        self.pack, self._sensors = SimulatedPack(plan, start_s, self._draw), Sensors(plan, self._draw)
        self.log: list[tuple[Floats, Floats]] = []
        self._silent_until_s = 0.0
        self._first_day, self.mute = True, False
        self._fault = plan.fault and LoggedFault(
            plan.fault, start_s, plan.design.rated_ah, plan.design.series
        )

    def live_a_day(self, midnight_s: float) -> None:
        draw, habits, state = self._draw, self._habits, self.pack.state
        season = -math.cos(2 * math.pi * (midnight_s / _DAY_S - 20) / 365.25)
        state["ambient_c"] = habits.climate_c + 10 * season + draw.normal(0, 2.5)
        if not self._first_day:
            if draw.random() < _OUTAGE_SHARE:
                self._silent_until_s = midnight_s + draw.uniform(1, 6) * _DAY_S
            if draw.random() < _DAY_OFF_SHARE:
                return
        depth = habits.daily_depth * draw.lognormal(0, 0.25)
        trips = int(draw.integers(2, 5))
        if habits.top_up_soc:
            trips = max(trips, math.ceil(depth / habits.top_up_soc / 0.8))
        for trip in range(trips):
            self.pack.sleep(midnight_s + (6.5 + 11 * trip / trips + draw.uniform(0, 1)) * _HOUR_S)
            if state["bms_soc"] < 0.12 + depth / trips:
                self._charge(fast=True)
            c_rate = draw.uniform(0.15, 0.3)
            self._session(physics.DRIVE, depth / trips / c_rate * _HOUR_S, c_rate)
            if habits.top_up_soc and state["bms_soc"] < habits.plug_in_below:
                self._charge(fast=draw.random() < habits.fast_share)
        if not habits.top_up_soc and state["bms_soc"] < max(habits.plug_in_below, 0.1 + habits.daily_depth):
            self.pack.sleep(state["time_s"] + draw.uniform(0.1, 3) * _HOUR_S)
            self._charge(fast=draw.random() < habits.fast_share)

    def take_span(self, end_s: float) -> SimulatedPeriod:
        samples, cell_v = (np.concatenate(parts) for parts in zip(*self.log, strict=True))
        self.log = []
        rows = int(np.searchsorted(samples[:, physics.TIME_S], end_s))
        samples, cells = samples[:rows], self.pack.cells
        telemetry = self._sensors.report(samples, cell_v[:rows])
        if self._fault:
            self._fault.apply(samples[:, physics.TIME_S], telemetry)
        return SimulatedPeriod(
            telemetry,
            samples[:, physics.TRUE_SOC],
            samples[:, physics.CAPACITY],
            cells[physics.CAPACITY_AH].copy(),
            cells[physics.SOC].copy(),
            cells[physics.RESISTANCE].copy(),
            self._fault.began_s if self._fault else None,
        )

    def _charge(self, fast: bool) -> None:
        draw, habits = self._draw, self._habits
        if habits.top_up_soc:
            c_rate = draw.uniform(0.7, 1.1) if fast else habits.charger_c_rate
            target = self.pack.state["bms_soc"] + habits.top_up_soc * draw.uniform(0.7, 0.95)
            self._session(physics.CHARGE, 8 * _HOUR_S, c_rate, target)
        elif fast:
            self._session(physics.CHARGE, draw.uniform(0.4, 1.0) * _HOUR_S, draw.uniform(0.7, 1.1), 0.85)
        else:
            target = 2.0 if draw.random() < habits.full_share else habits.charge_to
            self._session(physics.CHARGE, 8 * _HOUR_S, habits.charger_c_rate, target)

    def _session(self, phase: int, lasting_s: float, c_rate: float, until_bms_soc: float = 2.0) -> None:
        """From key-on to key-off, with a short wait at either end."""
        draw, pack = self._draw, self.pack
        parts = [
            pack.run(physics.IDLE, draw.uniform(30, 120), _STANDBY_C_RATE),
            pack.run(phase, lasting_s, c_rate, until_bms_soc),
            pack.run(
                physics.IDLE, draw.uniform(30, 420 if phase == physics.CHARGE else 150), _STANDBY_C_RATE
            ),
        ]
        unlogged = draw.random() < self._habits.unlogged_share and not self._first_day
        self._first_day = False
        if unlogged or self.mute or pack.state["time_s"] < self._silent_until_s:
            return
        if draw.random() < _DROPOUT_SHARE:
            lost_from = int(draw.integers(len(parts[1][0])))
            lost = slice(lost_from, lost_from + int(draw.integers(3, 40)))
            parts[1] = np.delete(parts[1][0], lost, axis=0), np.delete(parts[1][1], lost, axis=0)
        self.log += parts
