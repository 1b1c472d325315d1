"""A simulated pack: its differing cells, their ageing, and what its BMS believes."""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.simulator import physics
from packsight_models.simulator.electrodes import TABLE_SOC
from packsight_models.simulator.faults import Fault
from packsight_models.simulator.physics import CAPACITY_AH, LEAK_PER_DAY, RESISTANCE, SOC
from packsight_models.simulator.plans import VehiclePlan

_CORRECTS_AFTER_S = 2 * 3600.0
# On a flatter stretch of the curve than this, in volts for a full charge, the BMS trusts its count.
_TELLING_SLOPE_V = 0.25
_LEARNS_EVERY_WEEKS = 20


class SimulatedPack:
    def __init__(self, plan: VehiclePlan, time_s: float, draw: np.random.Generator) -> None:
        self._plan, self._draw = plan, draw
        design, cell = plan.design, plan.cell
        self._records = np.zeros(1, physics.PACK)
        self.state = state = self._records[0]
        for name in ("diffusion_soc", "hysteresis_v", "hysteresis_soc"):
            state[name] = getattr(cell, name)
        is_lfp = design.chemistry is Chemistry.LFP
        state["charge_limit_v"] = cell.electrodes.full_v + (0.1 if is_lfp else 0.012)
        state["balance_above_v"] = 3.38 if is_lfp else 3.95
        state["rated_ah"], state["km_per_ah"] = design.rated_ah, design.km_per_full_charge / design.rated_ah
        state["current_gain"], state["current_offset_c"] = plan.current_gain, plan.current_offset_c
        state["time_s"], state["temperature_c"] = time_s, plan.habits.climate_c
        state["heat_days"] = 365 * plan.age_years * math.exp((plan.habits.climate_c + 3 - 20) / 22)
        state["cycles"] = 330 * plan.age_years * plan.habits.daily_depth
        state["odometer_km"] = state["cycles"] * design.km_per_full_charge

        self._new_ocv_v, self._new_charge = cell.electrodes.curve()
        self._new_slope_v = np.gradient(self._new_ocv_v, TABLE_SOC)
        self._new_ah = (
            design.rated_ah * draw.normal(1.02, 0.005) * draw.normal(1, plan.cell_spread, design.series)
        )
        self._cell_pace = draw.lognormal(0, 0.05, design.series)
        self.cells = np.empty((4, design.series))
        self.cells[SOC] = draw.uniform(0.6, 0.8) + draw.normal(0, 0.002, design.series)
        self.cells[RESISTANCE] = draw.lognormal(0, 0.04, design.series)
        self.cells[LEAK_PER_DAY] = 0.0002 * draw.lognormal(0, 0.1, design.series)
        if plan.leaky_cell:
            self.cells[LEAK_PER_DAY, plan.leaky_cell - 1] += draw.uniform(0.0004, 0.0007)
        self._lost_to_fault, self._weak = 0.0, np.ones(design.series)
        self._weeks = int(draw.integers(_LEARNS_EVERY_WEEKS))
        state["bms_soc"], state["bms_ah"] = self.cells[SOC].mean(), design.rated_ah
        self.age_a_week()
        self._learn_capacity()

    def age_a_week(self) -> None:
        """Lithium goes with the root of time and with use, and faster once much is gone."""
        plan, state = self._plan, self.state
        per_cycle = 5e-5 if plan.design.chemistry is Chemistry.LFP else 9e-5
        lost = plan.ageing_pace * (0.022 * math.sqrt(state["heat_days"] / 365) + per_cycle * state["cycles"])
        lost = min(self._lost_to_fault + lost + 3 * max(lost - 0.13, 0.0) ** 2, 0.45)
        self._ocv_v, charge = plan.cell.electrodes.curve(lost, lost * plan.cell.material_share)
        self.cells[CAPACITY_AH] = (
            self._new_ah * (1 - (1 - charge / self._new_charge) * self._cell_pace) * self._weak
        )
        for name in ("ohmic_drop_v", "transfer_drop_v"):
            state[name] = getattr(plan.cell, name) * (1 + 2.5 * lost)
        self._weeks += 1
        if self._weeks % _LEARNS_EVERY_WEEKS == 0:
            self._learn_capacity()

    def suffer(self, fault: Fault, days: int) -> None:
        """Called on each day from the fault's on. Capacity and resistance go over four weeks."""
        cell, growing = fault.cell - 1, 0 <= days < 28
        if fault.name == "leak":
            # No vehicle would stay in service with a cell much further behind than this.
            behind = np.median(self.cells[SOC]) - self.cells[SOC, cell] > 0.25
            self.cells[LEAK_PER_DAY, cell] = 0.0002 + (not behind) * fault.between(0.002, 0.006)
        elif fault.name == "unbalanced" and not days:
            self.cells[SOC, cell] -= fault.between(0.1, 0.15)
        elif fault.name == "weak_cell" and growing:
            self._weak[cell] -= fault.between(0.09, 0.2) / 28
        elif fault.name == "loose_joint" and growing:
            self.cells[RESISTANCE, cell] += fault.between(0.5, 1.5) / 28
        elif fault.name == "fast_ageing":
            self._lost_to_fault += fault.between(0.05, 0.1) / 365

    def run(
        self, phase: int, lasting_s: float, c_rate: float, until_bms_soc: float = 2.0
    ) -> tuple[Floats, Floats]:
        """The samples and cell voltages of a phase, which a full or empty pack ends early."""
        step_s = self._plan.interval_s
        return self._steps(phase, max(1, int(lasting_s / step_s)), step_s, c_rate, until_bms_soc)

    def sleep(self, until_s: float) -> None:
        """After a long rest the BMS reads its SoC off the curve of a new cell, where that is steep enough."""
        lasting_s = math.floor(until_s - self.state["time_s"])
        if lasting_s < 1:
            return
        cell_v = self._steps(physics.IDLE, 1, float(lasting_s), 0.0, 2.0)[1][0]
        if lasting_s < _CORRECTS_AFTER_S or self.state["is_full"]:
            return
        error_v = self._plan.cell.bms_table_error_v + self._draw.normal(0, 0.002)
        lowest, highest = np.interp(
            (cell_v.min() + error_v, cell_v.max() + error_v), self._new_ocv_v, TABLE_SOC
        )
        read = lowest / (lowest + 1 - highest)
        slopes = np.interp((lowest, highest, self.state["bms_soc"]), TABLE_SOC, self._new_slope_v)
        if slopes.min() > _TELLING_SLOPE_V:
            self.state["bms_soc"] = min(max(read, 0.0), 0.994)

    def _steps(
        self, phase: int, steps: int, step_s: float, c_rate: float, until: float
    ) -> tuple[Floats, Floats]:
        samples, cell_v = np.empty((steps, 7)), np.empty((steps, self.cells.shape[1]), np.float32)
        shocks = self._draw.standard_normal(4 * steps if phase == physics.DRIVE else 0)
        taken = physics.run_phase(
            self._records, self.cells, self._ocv_v, phase, c_rate, until, step_s, shocks, samples, cell_v
        )
        return samples[:taken], cell_v[:taken]

    def _learn_capacity(self) -> None:
        if self._plan.bms_learns:
            self.state["bms_ah"] = self.cells[CAPACITY_AH].mean() * self._draw.normal(1.005, 0.02)
