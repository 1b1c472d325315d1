"""A simulated pack: its differing cells, with their ageing and their faults."""

import math

import numpy as np

from packsight_models.protocol.nameplate import Chemistry
from packsight_models.simulator import physics
from packsight_models.simulator.ageing import Degradation
from packsight_models.simulator.bms import UNTIL_FULL, Bms
from packsight_models.simulator.faults import Fault
from packsight_models.simulator.layouts import DRIVE, IDLE, PACK, SAMPLE, Cells, Log, PackRecord
from packsight_models.simulator.plans import VehiclePlan

_MAX_STEP_S = 30.0
"""The physics takes several steps between rows that are further apart than this."""

# The charger's limit above the cell's full voltage, and the voltage from which the balancer works.
_LFP_CHARGE_MARGIN_V = 0.1
_NMC_CHARGE_MARGIN_V = 0.012
_LFP_BALANCE_ABOVE_V = 3.38
_NMC_BALANCE_ABOVE_V = 3.95

# New cells. Each _STD is a share of the mean, except that of the SoC.
_NEW_CAPACITY_OVER_RATED = 1.02
_PACK_CAPACITY_STD = 0.005
_CELL_AGEING_STD = 0.05
_CELL_RESISTANCE_STD = 0.04
_INITIAL_SOC_RANGE = (0.6, 0.8)
_CELL_SOC_STD = 0.002
_LEAK_PER_DAY = 0.0002
_CELL_LEAK_STD = 0.1
_LEAKY_CELL_EXTRA_PER_DAY = (0.0004, 0.0007)

# Ageing. The wear is the share of lithium that a usual cell has lost (docs/methods/simulator.md, eq. 1).
_YEAR_DAYS = 365
_DRIVING_DAYS_A_YEAR = 330
_PACK_ABOVE_CLIMATE_K = 3
"""How much warmer than its climate a pack was, in its life before the simulation."""
_WEAR_PER_ROOT_YEAR = 0.022
_LFP_WEAR_PER_CYCLE = 5e-5
_NMC_WEAR_PER_CYCLE = 9e-5
_KNEE_WEAR = 0.13
_KNEE_CURVATURE = 3
_MAX_WEAR = 0.45

_FAULT_GROWTH_DAYS = 28
"""A weak cell or a loose joint takes this long to reach its full size."""
_MAX_LEAK_DEFICIT_SOC = 0.25
"""A leak stops here, since no vehicle would stay in service with a cell much further behind."""


class SimulatedPack:
    """One vehicle's pack. `state` is its `PACK` record, and `cells` holds what differs between its cells."""

    def __init__(self, plan: VehiclePlan, time_s: float, rng: np.random.Generator) -> None:
        self._plan = plan
        self._rng = rng
        self._is_lfp = plan.design.chemistry is Chemistry.LFP
        # A kernel can change a record in place only as part of an array.
        self._records = np.zeros(1, PACK)
        self.state: PackRecord = self._records[0]
        self._set_parameters()
        self._set_history(time_s)

        self._new_curve = plan.cell.electrodes.curve()
        self._ocv_v = self._new_curve.ocv_v
        self.degradation = Degradation(0.0, 0.0, 0.0, 0.0)
        self.steps_per_row = math.ceil(plan.interval_s / _MAX_STEP_S)

        series = plan.design.series
        pack_capacity_ah = plan.design.rated_ah * rng.normal(_NEW_CAPACITY_OVER_RATED, _PACK_CAPACITY_STD)
        self._new_capacity_ah = pack_capacity_ah * rng.normal(1, plan.cell_spread, series)
        self._cell_ageing_pace = rng.lognormal(0, _CELL_AGEING_STD, series)
        self.cells = self._draw_cells()
        self._fault_wear = 0.0
        self._fault_capacity_factor = np.ones(series)

        self.bms = Bms(plan.bms, self.state, self._new_curve.ocv_v, plan.cell.bms_table_error_v, rng)
        self.state["bms_soc"] = self.cells.soc.mean()
        self.state["bms_capacity_ah"] = plan.design.rated_ah
        self.age_a_week()
        self.bms.learn_capacity(self.cells.capacity_ah, self._new_capacity_ah)

    def run(self, phase: int, duration_s: float, c_rate: float, until_shown_soc: float = UNTIL_FULL) -> Log:
        """Idle, drive or charge, sampling at every step. A full or empty pack ends it early."""
        step_s = self._plan.interval_s / self.steps_per_row
        step_count = max(1, int(duration_s / step_s))
        log = self._run_steps(phase, step_count, step_s, c_rate, self.bms.charge_limit_soc(until_shown_soc))
        log.samples["bms_soc"] = self.bms.as_shown(log.samples["bms_soc"])
        return log

    def sleep(self, until_s: float) -> None:
        """Rest, with nothing logged, until this time. A time that has passed does nothing."""
        duration_s = math.floor(until_s - self.state["time_s"])
        if duration_s < 1:
            return
        log = self._run_steps(
            IDLE, step_count=1, step_s=float(duration_s), c_rate=0.0, until_bms_soc=UNTIL_FULL
        )
        self.bms.wake(duration_s, log.cell_v[0])

    def age_a_week(self) -> None:
        """Bring the OCV curve, the capacities and the resistances up to date with the pack's age."""
        cell_type = self._plan.cell
        self.degradation = self._plan.ageing.degradation(self._wear(), cell_type.electrodes)
        lost_lithium, lost_anode, lost_cathode, resistance_growth = self.degradation
        curve = cell_type.electrodes.curve(lost_lithium, lost_anode, lost_cathode)
        self._ocv_v = curve.ocv_v

        fade = 1 - curve.capacity / self._new_curve.capacity
        aged_capacity_ah = self._new_capacity_ah * (1 - fade * self._cell_ageing_pace)
        self.cells.capacity_ah[:] = aged_capacity_ah * self._fault_capacity_factor

        self.state["ohmic_drop_v"] = cell_type.ohmic_drop_v * (1 + resistance_growth)
        self.state["transfer_drop_v"] = cell_type.transfer_drop_v * (1 + resistance_growth)
        self.bms.pass_a_week(self.cells.capacity_ah, self._new_capacity_ah)

    def advance_fault(self, fault: Fault, days_since_onset: int) -> None:
        """Apply one day of a fault of the cells. `LoggedFault` applies the other kinds."""
        cells = self.cells
        index = fault.cell - 1
        is_growing = days_since_onset < _FAULT_GROWTH_DAYS
        if fault.name == "leak":
            cells.leak_per_day[index] = _LEAK_PER_DAY
            if np.median(cells.soc) - cells.soc[index] <= _MAX_LEAK_DEFICIT_SOC:
                cells.leak_per_day[index] += fault.between(0.002, 0.006)
        elif fault.name == "unbalanced" and days_since_onset == 0:
            cells.soc[index] -= fault.between(0.1, 0.15)
        elif fault.name == "weak_cell" and is_growing:
            self._fault_capacity_factor[index] -= fault.between(0.09, 0.2) / _FAULT_GROWTH_DAYS
        elif fault.name == "loose_joint" and is_growing:
            cells.resistance_factor[index] += fault.between(0.5, 1.5) / _FAULT_GROWTH_DAYS
        elif fault.name == "fast_ageing":
            self._fault_wear += fault.between(0.05, 0.1) / _YEAR_DAYS

    def _set_parameters(self) -> None:
        plan = self._plan
        state = self.state
        state["rated_ah"] = plan.design.rated_ah
        state["km_per_ah"] = plan.design.km_per_full_charge / plan.design.rated_ah
        state["diffusion_soc"] = plan.cell.diffusion_soc
        state["hysteresis_v"] = plan.cell.hysteresis_v
        state["hysteresis_soc"] = plan.cell.hysteresis_soc
        charge_margin_v = _LFP_CHARGE_MARGIN_V if self._is_lfp else _NMC_CHARGE_MARGIN_V
        state["charge_limit_v"] = plan.cell.electrodes.full_v + charge_margin_v
        state["balance_above_v"] = _LFP_BALANCE_ABOVE_V if self._is_lfp else _NMC_BALANCE_ABOVE_V
        state["current_gain"] = plan.current_gain
        state["current_offset_c_rate"] = plan.current_offset_c_rate

    def _set_history(self, time_s: float) -> None:
        """Give the pack the wear of the years before the simulation starts."""
        plan = self._plan
        state = self.state
        state["time_s"] = time_s
        state["temperature_c"] = plan.habits.climate_c
        ageing_rate = physics.calendar_ageing_rate(plan.habits.climate_c + _PACK_ABOVE_CLIMATE_K)
        state["ageing_days"] = _YEAR_DAYS * plan.age_years * ageing_rate
        state["full_cycles"] = _DRIVING_DAYS_A_YEAR * plan.age_years * plan.habits.daily_depth
        state["odometer_km"] = state["full_cycles"] * plan.design.km_per_full_charge

    def _draw_cells(self) -> Cells:
        rng = self._rng
        series = self._plan.design.series
        cells = Cells(
            soc=rng.uniform(*_INITIAL_SOC_RANGE) + rng.normal(0, _CELL_SOC_STD, series),
            capacity_ah=self._new_capacity_ah.copy(),
            resistance_factor=rng.lognormal(0, _CELL_RESISTANCE_STD, series),
            leak_per_day=_LEAK_PER_DAY * rng.lognormal(0, _CELL_LEAK_STD, series),
        )
        if self._plan.leaky_cell:
            cells.leak_per_day[self._plan.leaky_cell - 1] += rng.uniform(*_LEAKY_CELL_EXTRA_PER_DAY)
        return cells

    def _wear(self) -> float:
        """Return the wear, which grows with the root of time and with use, and faster past a knee."""
        wear_per_cycle = _LFP_WEAR_PER_CYCLE if self._is_lfp else _NMC_WEAR_PER_CYCLE
        calendar_wear = _WEAR_PER_ROOT_YEAR * math.sqrt(self.state["ageing_days"] / _YEAR_DAYS)
        steady_wear = self._plan.ageing_pace * (calendar_wear + wear_per_cycle * self.state["full_cycles"])
        knee_wear = _KNEE_CURVATURE * max(steady_wear - _KNEE_WEAR, 0.0) ** 2
        return float(min(self._fault_wear + steady_wear + knee_wear, _MAX_WEAR))

    def _run_steps(
        self, phase: int, step_count: int, step_s: float, c_rate: float, until_bms_soc: float
    ) -> Log:
        samples = np.empty(step_count, SAMPLE)
        cell_v = np.empty((step_count, self._plan.design.series), np.float32)
        shock_count = physics.LOAD_SUBSTEPS * step_count if phase == DRIVE else 0
        shocks = self._rng.standard_normal(shock_count)
        steps_taken = physics.run_phase(
            self._records,
            self.cells,
            self._ocv_v,
            phase,
            c_rate,
            until_bms_soc,
            step_s,
            shocks,
            samples,
            cell_v,
        )
        return Log(samples[:steps_taken], cell_v[:steps_taken])
