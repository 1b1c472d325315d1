"""Draw a fleet: its kinds of pack, and each vehicle's age, habits and flaws."""

from dataclasses import dataclass, replace

import numpy as np

from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.simulator.electrodes import Electrodes
from packsight_models.simulator.faults import FAULTS, NOT_FOR_BUSES, Fault


@dataclass(frozen=True)
class PackDesign:
    """A kind of pack, and the work that its vehicles do."""

    name: str
    chemistry: Chemistry
    series: int
    rated_ah: float
    reports_cells: bool
    km_per_full_charge: float
    daily_depth: float
    """The share of the rated capacity that a usual day takes."""


DESIGNS = {
    design.name: design
    for design in (
        PackDesign("car", Chemistry.NMC, 96, 150.0, True, 340.0, 0.28),
        PackDesign("van", Chemistry.LFP, 108, 200.0, True, 280.0, 0.34),
        PackDesign("bus", Chemistry.LFP, 168, 540.0, False, 270.0, 0.48),
    )
}
_MIX = ("car", "van", "car", "bus")


@dataclass(frozen=True)
class CellType:
    """What the packs of one design share. Drops are at 1C and 25 degC."""

    electrodes: Electrodes
    ohmic_drop_v: float
    transfer_drop_v: float
    diffusion_soc: float
    """How far the particles' surface runs ahead of their mean at 1C."""
    hysteresis_v: float
    hysteresis_soc: float
    material_share: float
    """Active material lost for each part of lithium lost."""
    bms_table_error_v: float


@dataclass(frozen=True)
class UsageProfile:
    daily_depth: float
    plug_in_below: float
    charge_to: float
    """On the days that it does not charge to full."""
    full_share: float
    charger_c_rate: float
    fast_share: float
    unlogged_share: float
    climate_c: float
    top_up_soc: float | None = None
    """If set, it charges after every trip, and never by more than this."""


@dataclass(frozen=True)
class VehiclePlan:
    id: str
    seed: tuple[int, int]
    design: PackDesign
    cell: CellType
    habits: UsageProfile
    age_years: float
    ageing_pace: float
    current_gain: float
    current_offset_c: float
    bms_learns: bool
    """If not, the BMS counts with the rated capacity for life."""
    leaky_cell: int | None
    """A cell, from 1, that discharges itself faster than the balancer makes up for."""
    interval_s: float = 30.0
    cell_spread: float = 0.004
    """Of the new cells' capacities, as a standard deviation."""
    voltage_step_v: float = 0.001
    cells_lag: bool = False
    """Whether some of a row's cells were read a sample earlier."""
    fault: Fault | None = None

    @property
    def spec(self) -> PackSpec:
        return PackSpec(self.design.rated_ah, self.design.chemistry, self.design.series)


def plan_fleet(vehicles: int, seed: int) -> list[VehiclePlan]:
    """Each seed draws other cells too, so that no one curve can be learnt. More vehicles only add to it."""
    cells = {
        name: _cell_type(d, np.random.default_rng([seed, 0, k]))
        for k, (name, d) in enumerate(DESIGNS.items())
    }
    names = (_MIX[number % len(_MIX)] for number in range(vehicles))
    return [_vehicle(number, seed, DESIGNS[name], cells[name]) for number, name in enumerate(names, 1)]


def with_fault(plan: VehiclePlan, name: str, days: int) -> VehiclePlan:
    """The fault begins in the middle half of the days. One that the vehicle cannot show becomes a leak."""
    draw = np.random.default_rng([*plan.seed, 3, list(FAULTS).index(name)])
    name = "leak" if name in NOT_FOR_BUSES and not plan.design.reports_cells else name
    day = 0 if name in ("unbalanced", "fast_ageing") else int(days * draw.uniform(0.25, 0.75))
    fault = Fault(name, day, int(draw.integers(plan.design.series)) + 1, draw.random())
    return replace(plan, fault=fault, leaky_cell=None)


def _cell_type(design: PackDesign, draw: np.random.Generator) -> CellType:
    if design.chemistry is Chemistry.LFP:
        electrodes = Electrodes(
            design.chemistry, draw.uniform(1.05, 1.25), draw.uniform(0.88, 0.94), 2.8, 3.45
        )
        hysteresis_v, hysteresis_soc = draw.uniform(0.008, 0.018), draw.uniform(0.05, 0.15)
    else:
        limits_v = draw.uniform(3.1, 3.35), draw.uniform(4.14, 4.19)
        electrodes = Electrodes(
            design.chemistry, draw.uniform(0.72, 0.85), draw.uniform(0.85, 0.89), *limits_v
        )
        hysteresis_v, hysteresis_soc = draw.uniform(0.002, 0.007), draw.uniform(0.02, 0.08)
    return CellType(
        electrodes,
        ohmic_drop_v=draw.uniform(0.04, 0.08),
        transfer_drop_v=draw.uniform(0.025, 0.05),
        diffusion_soc=draw.uniform(0.02, 0.05),
        hysteresis_v=hysteresis_v,
        hysteresis_soc=hysteresis_soc,
        material_share=draw.uniform(0.2, 0.8),
        bms_table_error_v=draw.normal(0, 0.003),
    )


def _vehicle(number: int, seed: int, design: PackDesign, cell: CellType) -> VehiclePlan:
    draw = np.random.default_rng([seed, 1, number])
    is_lfp = design.chemistry is Chemistry.LFP
    habits = UsageProfile(
        daily_depth=design.daily_depth * draw.uniform(0.65, 1.3),
        plug_in_below=draw.uniform(0.35, 0.75),
        charge_to=draw.uniform(0.78, 0.92),
        full_share=draw.uniform(0.3, 0.9) if is_lfp else draw.uniform(0.05, 0.5),
        charger_c_rate=draw.uniform(0.2, 0.4),
        fast_share=draw.uniform(0.0, 0.3),
        unlogged_share=draw.uniform(0.03, 0.3),
        climate_c=draw.uniform(9, 24),
    )
    leaky_cell = int(draw.integers(design.series)) + 1
    return VehiclePlan(
        f"{design.name}-{number:03d}",
        (seed, number),
        design,
        cell,
        habits,
        age_years=draw.uniform(0.1, 6.0),
        ageing_pace=draw.lognormal(0, 0.22),
        current_gain=draw.normal(1, 0.005),
        current_offset_c=draw.normal(0, 0.001),
        bms_learns=draw.random() > 0.25,
        leaky_cell=leaky_cell if draw.random() < 0.1 else None,
    )
