"""A simulated pack: its differing cells, their ageing and faults, and what its BMS believes."""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.timestamps import HOUR_S
from packsight_models.simulator import physics
from packsight_models.simulator.electrodes import TABLE_SOC
from packsight_models.simulator.faults import Fault
from packsight_models.simulator.layouts import DRIVE, IDLE, PACK, SAMPLE, Cells, Log, PackRecord
from packsight_models.simulator.plans import VehiclePlan

UNTIL_FULL = 2.0
"""A target that the BMS's SoC never reaches, so that the charger's cut-off ends the charge."""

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

# Ageing. The loss of lithium inventory (LLI) is a fraction (docs/methods/simulator.md, eq. 1 and 2).
_YEAR_DAYS = 365
_DRIVING_DAYS_A_YEAR = 330
_PACK_ABOVE_CLIMATE_K = 3
"""How much warmer than its climate a pack was, in its life before the simulation."""
_LLI_PER_ROOT_YEAR = 0.022
_LFP_LLI_PER_CYCLE = 5e-5
_NMC_LLI_PER_CYCLE = 9e-5
_KNEE_LLI = 0.13
_KNEE_CURVATURE = 3
_MAX_LLI = 0.45
_RESISTANCE_GROWTH_PER_LLI = 2.5

_FAULT_GROWTH_DAYS = 28
"""A weak cell or a loose joint takes this long to reach its full size."""
_MAX_LEAK_DEFICIT_SOC = 0.25
"""A leak stops here, since no vehicle would stay in service with a cell much further behind."""

_BMS_REST_S = 2 * HOUR_S
"""After a rest this long, the BMS corrects its SoC from the voltage."""
_BMS_MIN_SLOPE_V = 0.25
"""Where the curve is flatter than this, in volts for a full charge, the BMS trusts its count instead."""
_BMS_READING_STD_V = 0.002
_BMS_LEARNS_EVERY_WEEKS = 20
_BMS_CAPACITY_OVER_TRUTH = 1.005
_BMS_CAPACITY_STD = 0.02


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
        self._new_slope_v = np.gradient(self._new_curve.ocv_v, TABLE_SOC)
        self._ocv_v = self._new_curve.ocv_v

        series = plan.design.series
        pack_capacity_ah = plan.design.rated_ah * rng.normal(_NEW_CAPACITY_OVER_RATED, _PACK_CAPACITY_STD)
        self._new_capacity_ah = pack_capacity_ah * rng.normal(1, plan.cell_spread, series)
        self._cell_ageing_pace = rng.lognormal(0, _CELL_AGEING_STD, series)
        self.cells = self._draw_cells()
        self._fault_lli = 0.0
        self._fault_capacity_factor = np.ones(series)

        self._week = int(rng.integers(_BMS_LEARNS_EVERY_WEEKS))
        self.state["bms_soc"] = self.cells.soc.mean()
        self.state["bms_capacity_ah"] = plan.design.rated_ah
        self.age_a_week()
        self._learn_capacity()

    def run(self, phase: int, duration_s: float, c_rate: float, until_bms_soc: float = UNTIL_FULL) -> Log:
        """Idle, drive or charge, sampling at the logging interval. A full or empty pack ends it early."""
        step_s = self._plan.interval_s
        step_count = max(1, int(duration_s / step_s))
        return self._run_steps(phase, step_count, step_s, c_rate, until_bms_soc)

    def sleep(self, until_s: float) -> None:
        """Rest, with nothing logged, until this time. A time that has passed does nothing."""
        duration_s = math.floor(until_s - self.state["time_s"])
        if duration_s < 1:
            return
        log = self._run_steps(
            IDLE, step_count=1, step_s=float(duration_s), c_rate=0.0, until_bms_soc=UNTIL_FULL
        )
        if duration_s >= _BMS_REST_S and not self.state["is_full"]:
            self._correct_bms_soc(log.cell_v[0])

    def age_a_week(self) -> None:
        """Bring the OCV curve, the capacities and the resistances up to date with the pack's age."""
        cell_type = self._plan.cell
        lost_lithium = self._lost_lithium()
        curve = cell_type.electrodes.curve(lost_lithium, lost_lithium * cell_type.lam_per_lli)
        self._ocv_v = curve.ocv_v

        fade = 1 - curve.capacity / self._new_curve.capacity
        aged_capacity_ah = self._new_capacity_ah * (1 - fade * self._cell_ageing_pace)
        self.cells.capacity_ah[:] = aged_capacity_ah * self._fault_capacity_factor

        resistance_growth = 1 + _RESISTANCE_GROWTH_PER_LLI * lost_lithium
        self.state["ohmic_drop_v"] = cell_type.ohmic_drop_v * resistance_growth
        self.state["transfer_drop_v"] = cell_type.transfer_drop_v * resistance_growth

        self._week += 1
        if self._week % _BMS_LEARNS_EVERY_WEEKS == 0:
            self._learn_capacity()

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
            self._fault_lli += fault.between(0.05, 0.1) / _YEAR_DAYS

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

    def _lost_lithium(self) -> float:
        """Return the LLI, which grows with the root of time and with use, and faster past a knee."""
        lli_per_cycle = _LFP_LLI_PER_CYCLE if self._is_lfp else _NMC_LLI_PER_CYCLE
        calendar_lli = _LLI_PER_ROOT_YEAR * math.sqrt(self.state["ageing_days"] / _YEAR_DAYS)
        steady_lli = self._plan.ageing_pace * (calendar_lli + lli_per_cycle * self.state["full_cycles"])
        knee_lli = _KNEE_CURVATURE * max(steady_lli - _KNEE_LLI, 0.0) ** 2
        return float(min(self._fault_lli + steady_lli + knee_lli, _MAX_LLI))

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

    def _correct_bms_soc(self, rested_cell_v: Floats) -> None:
        """Read the SoC off a new cell's curve, where that is steep enough, with no regard to hysteresis."""
        error_v = self._plan.cell.bms_table_error_v + self._rng.normal(0, _BMS_READING_STD_V)
        extremes_v = (rested_cell_v.min() + error_v, rested_cell_v.max() + error_v)
        lowest_soc, highest_soc = np.interp(extremes_v, self._new_curve.ocv_v, TABLE_SOC)
        slopes_v = np.interp((lowest_soc, highest_soc, self.state["bms_soc"]), TABLE_SOC, self._new_slope_v)
        if slopes_v.min() > _BMS_MIN_SLOPE_V:
            pack_soc = lowest_soc / (lowest_soc + 1 - highest_soc)
            self.state["bms_soc"] = min(max(pack_soc, 0.0), physics.MAX_COUNTED_BMS_SOC)

    def _learn_capacity(self) -> None:
        if self._plan.bms_learns:
            error_factor = self._rng.normal(_BMS_CAPACITY_OVER_TRUTH, _BMS_CAPACITY_STD)
            self.state["bms_capacity_ah"] = self.cells.capacity_ah.mean() * error_factor
