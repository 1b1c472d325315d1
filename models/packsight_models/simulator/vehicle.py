"""Simulate a vehicle's days: its trips, charges and nights, of which only some are logged.

A pair of numbers is the range of a uniform draw. Changing the order of the draws changes every simulated
fleet.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import DAY_S, HOUR_S, unix_time_s
from packsight_models.simulator.ageing import Degradation
from packsight_models.simulator.bms import UNTIL_FULL
from packsight_models.simulator.faults import LoggedFault
from packsight_models.simulator.layouts import CHARGE, DRIVE, IDLE, SAMPLE, Log
from packsight_models.simulator.pack import SimulatedPack
from packsight_models.simulator.plans import SIMULATION_STREAM, VehiclePlan
from packsight_models.simulator.sensors import Sensors

_PERIOD_DAYS = 28
"""Telemetry is handed over this often, to bound memory."""

_COLDEST_DAY_OF_YEAR = 20
_SEASONAL_SWING_K = 10
_DAILY_WEATHER_STD_K = 2.5

_DAY_OFF_PROBABILITY = 0.12
_DAILY_DEPTH_LOG_STD = 0.25
_MIN_TRIPS = 2
_MAX_TRIPS = 4
_FIRST_TRIP_HOUR = 6.5
_WORKING_HOURS = 11
_TRIP_C_RATE = (0.15, 0.3)
_TRIP_RESERVE_SOC = 0.12
"""A driver who would end a trip below this goes to a fast charger first."""
_NEXT_DAY_RESERVE_SOC = 0.1
"""A driver who would end the next day below this plugs in for the night."""
_PLUG_IN_DELAY_HOURS = (0.1, 3.0)

_MAX_CHARGE_S = 8 * HOUR_S
_FAST_C_RATE = (0.7, 1.1)
_FAST_CHARGE_HOURS = (0.4, 1.0)
_FAST_CHARGE_UNTIL_SOC = 0.85
_MAX_TRIP_OVER_TOP_UP = 0.8
"""A vehicle that only tops up makes trips short enough for one top-up to refill."""
_TOP_UP_SHARE_OF_LIMIT = (0.7, 0.95)

_STANDBY_C_RATE = -0.003
_WAIT_BEFORE_S = (30, 120)
_WAIT_AFTER_DRIVE_S = (30, 150)
_WAIT_AFTER_CHARGE_S = (30, 420)

_DROPOUT_PROBABILITY = 0.06
"""This share of the logged sessions loses some consecutive rows."""
_MIN_DROPOUT_ROWS = 3
_MAX_DROPOUT_ROWS = 39
_OUTAGE_PROBABILITY = 0.008
"""On this share of days, the logger begins to send nothing for some days."""
_OUTAGE_DAYS = (1, 6)


@dataclass(frozen=True)
class SimulatedPeriod:
    """Some weeks of telemetry, as the vehicle sent it, with the truth behind it."""

    telemetry: Telemetry
    soc: Floats
    """The pack's true SoC at each row."""
    capacity_ah: Floats
    """At each row, the charge between the first cell's empty and the first cell's full."""
    cell_capacity_ah: Floats
    """This and the next two have a value for each cell, at the period's end."""
    cell_soc: Floats
    cell_resistance: Floats
    """The cell's resistance over that of its type."""
    ageing: Degradation
    """What ageing has done to the pack's typical cell, at the period's end."""
    usable_share: float
    """The share of the capacity between the dashboard's 0% and 100%, at the period's end."""
    fault_began_s: float | None
    """The Unix time at which the plan's fault began, once it has."""


def simulate_vehicle(plan: VehiclePlan, start: np.datetime64, days: int) -> Iterator[SimulatedPeriod]:
    """Simulate one vehicle. The same plan, start and days always give the same telemetry.

    Args:
        plan: The vehicle, from `plan_fleet`.
        start: The midnight, in UTC, at which its first day begins.
        days: How many days to simulate.

    Yields:
        The telemetry of four weeks at a time. Weeks in which nothing was logged yield nothing.
    """
    start_s = unix_time_s(start.astype("datetime64[s]"))
    end_s = start_s + days * DAY_S
    vehicle = _Vehicle(plan, start_s)
    for day in range(days):
        if (day + 1) % 7 == 0:
            vehicle.pack.age_a_week()
        if plan.fault and day >= plan.fault.day:
            vehicle.pack.advance_fault(plan.fault, day - plan.fault.day)
            vehicle.modem_has_failed = plan.fault.name == "modem"
        vehicle.pack.bms.begin_day(day)
        vehicle.simulate_day(start_s + day * DAY_S)
        period_ends = (day + 1) % _PERIOD_DAYS == 0 or day + 1 == days
        if period_ends and vehicle.logs:
            yield vehicle.take_period(end_s)


class _Vehicle:
    """A pack with its driver and its logger. A session is one trip or charge, from key-on to key-off."""

    def __init__(self, plan: VehiclePlan, start_s: float) -> None:
        self._habits = plan.habits
        self._rng = np.random.default_rng([*plan.seed, SIMULATION_STREAM])
        self.pack = SimulatedPack(plan, start_s, self._rng)
        self._sensors = Sensors(plan, self._rng)
        self._fault: LoggedFault | None = None
        if plan.fault:
            self._fault = LoggedFault(plan.fault, start_s, plan.design.rated_ah, plan.design.series)
        self.logs: list[Log] = []
        self.modem_has_failed = False
        self._outage_until_s = 0.0
        # The first session always takes place and is logged, so that even a single day gives telemetry.
        self._has_had_a_session = False

    def simulate_day(self, midnight_s: float) -> None:
        self.pack.state["ambient_c"] = self._draw_ambient_c(midnight_s)
        if self._has_had_a_session:
            if self._rng.random() < _OUTAGE_PROBABILITY:
                self._outage_until_s = midnight_s + self._rng.uniform(*_OUTAGE_DAYS) * DAY_S
            if self._rng.random() < _DAY_OFF_PROBABILITY:
                return
        self._make_trips(midnight_s)
        if not self._habits.top_up_soc:
            self._plug_in_if_low()

    def take_period(self, end_s: float) -> SimulatedPeriod:
        """Hand over what has been logged since the last call, leaving out any rows from `end_s` on."""
        samples, cell_v = _joined(self.logs)
        self.logs = []
        row_count = int(np.searchsorted(samples["time_s"], end_s))
        samples = samples[:row_count]

        telemetry = self._sensors.report(Log(samples, cell_v[:row_count]))
        if self._fault:
            self._fault.apply(samples["time_s"], telemetry)
        cells = self.pack.cells
        return SimulatedPeriod(
            telemetry=telemetry,
            soc=samples["true_soc"],
            capacity_ah=samples["true_capacity_ah"],
            cell_capacity_ah=cells.capacity_ah.copy(),
            cell_soc=cells.soc.copy(),
            cell_resistance=cells.resistance_factor.copy(),
            ageing=self.pack.degradation,
            usable_share=self.pack.bms.buffers.usable_share,
            fault_began_s=self._fault.began_s if self._fault else None,
        )

    def _draw_ambient_c(self, midnight_s: float) -> float:
        season = -math.cos(2 * math.pi * (midnight_s / DAY_S - _COLDEST_DAY_OF_YEAR) / 365.25)
        return self._habits.climate_c + _SEASONAL_SWING_K * season + self._rng.normal(0, _DAILY_WEATHER_STD_K)

    def _make_trips(self, midnight_s: float) -> None:
        habits = self._habits
        day_depth = habits.daily_depth * self._rng.lognormal(0, _DAILY_DEPTH_LOG_STD)
        trip_count = int(self._rng.integers(_MIN_TRIPS, _MAX_TRIPS + 1))
        if habits.top_up_soc:
            trip_count = max(trip_count, math.ceil(day_depth / habits.top_up_soc / _MAX_TRIP_OVER_TOP_UP))
        trip_depth = day_depth / trip_count

        for trip in range(trip_count):
            departure_hour = _FIRST_TRIP_HOUR + _WORKING_HOURS * trip / trip_count + self._rng.uniform(0, 1)
            self.pack.sleep(midnight_s + departure_hour * HOUR_S)
            if self.pack.bms.shown_soc < _TRIP_RESERVE_SOC + trip_depth:
                self._charge(fast=True)
            c_rate = self._rng.uniform(*_TRIP_C_RATE)
            self._run_session(DRIVE, trip_depth / c_rate * HOUR_S, c_rate)
            if habits.top_up_soc and self.pack.bms.shown_soc < habits.plug_in_below_soc:
                self._charge(fast=self._rng.random() < habits.fast_charge_probability)

    def _plug_in_if_low(self) -> None:
        habits = self._habits
        if self.pack.bms.shown_soc < max(
            habits.plug_in_below_soc, _NEXT_DAY_RESERVE_SOC + habits.daily_depth
        ):
            delay_s = self._rng.uniform(*_PLUG_IN_DELAY_HOURS) * HOUR_S
            self.pack.sleep(self.pack.state["time_s"] + delay_s)
            self._charge(fast=self._rng.random() < habits.fast_charge_probability)

    def _charge(self, fast: bool) -> None:
        rng = self._rng
        habits = self._habits
        duration_s = _MAX_CHARGE_S
        if habits.top_up_soc:
            c_rate = rng.uniform(*_FAST_C_RATE) if fast else habits.charger_c_rate
            target_soc = self.pack.bms.shown_soc + habits.top_up_soc * rng.uniform(*_TOP_UP_SHARE_OF_LIMIT)
        elif fast:
            duration_s = rng.uniform(*_FAST_CHARGE_HOURS) * HOUR_S
            c_rate = rng.uniform(*_FAST_C_RATE)
            target_soc = _FAST_CHARGE_UNTIL_SOC
        else:
            c_rate = habits.charger_c_rate
            target_soc = UNTIL_FULL if rng.random() < habits.full_charge_probability else habits.charge_to_soc
        self._run_session(CHARGE, duration_s, c_rate, target_soc)

    def _run_session(
        self, phase: int, duration_s: float, c_rate: float, until_shown_soc: float = UNTIL_FULL
    ) -> None:
        """Drive or charge, with a short wait at either end, and log it unless the logger fails."""
        rng = self._rng
        wait_after_s = _WAIT_AFTER_CHARGE_S if phase == CHARGE else _WAIT_AFTER_DRIVE_S
        before = self.pack.run(IDLE, rng.uniform(*_WAIT_BEFORE_S), _STANDBY_C_RATE)
        during = self.pack.run(phase, duration_s, c_rate, until_shown_soc)
        after = self.pack.run(IDLE, rng.uniform(*wait_after_s), _STANDBY_C_RATE)

        is_unlogged = rng.random() < self._habits.unlogged_probability and self._has_had_a_session
        self._has_had_a_session = True
        if is_unlogged or self.modem_has_failed or self.pack.state["time_s"] < self._outage_until_s:
            return
        if rng.random() < _DROPOUT_PROBABILITY:
            during = self._with_dropout(during)
        samples, cell_v = _joined([before, during, after])
        logged = slice(None, None, self.pack.steps_per_row)
        self.logs.append(Log(samples[logged], cell_v[logged]))

    def _with_dropout(self, log: Log) -> Log:
        first_row = int(self._rng.integers(len(log.samples)))
        row_count = int(self._rng.integers(_MIN_DROPOUT_ROWS, _MAX_DROPOUT_ROWS + 1))
        lost = slice(first_row, first_row + row_count)
        return Log(np.delete(log.samples, lost), np.delete(log.cell_v, lost, axis=0))


def _joined(logs: list[Log]) -> Log:
    samples = np.concatenate([log.samples for log in logs], dtype=SAMPLE)
    return Log(samples, np.concatenate([log.cell_v for log in logs]))
