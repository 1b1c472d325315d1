"""Draw the plan of a simulated fleet: its kinds of pack, and each vehicle's age, habits and flaws.

Arguments are drawn in the order in which they are written, so reordering them changes every simulated fleet.
"""

from dataclasses import dataclass, replace

import numpy as np

from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.simulator.ageing import AgeingModes
from packsight_models.simulator.bms import BmsBehaviour
from packsight_models.simulator.electrodes import Electrodes
from packsight_models.simulator.faults import FAULTS, FROM_FIRST_DAY, NOT_FOR_BUSES, Fault

# Each use of a seed has its own stream of random numbers, so that one does not disturb another.
_CELL_TYPE_STREAM = 0
_VEHICLE_STREAM = 1
SIMULATION_STREAM = 2
_FAULT_STREAM = 3
PACK_TYPE_VARIATION_STREAM = 4
VEHICLE_VARIATION_STREAM = 5

_CURRENT_GAIN_STD = 0.005
"""The capacity estimate assumes the same figure (docs/methods/simulator.md)."""
_CURRENT_OFFSET_STD_C_RATE = 0.001
_NAMEPLATE_BMS_PROBABILITY = 0.25
_NAMEPLATE_BMS = BmsBehaviour(learns_every_weeks=None)
_LEAKY_CELL_PROBABILITY = 0.1
_RESISTANCE_GROWTH_PER_LLI = 2.5


@dataclass(frozen=True)
class PackDesign:
    """A kind of pack, and the work that its vehicles do."""

    name: str
    chemistry: Chemistry
    series: int
    rated_ah: float
    reports_cells: bool
    """If not, it reports only its lowest and highest cell."""
    km_per_full_charge: float
    daily_depth: float
    """The share of the rated capacity that a usual day takes."""


_CAR = PackDesign(
    "car",
    Chemistry.NMC,
    series=96,
    rated_ah=150.0,
    reports_cells=True,
    km_per_full_charge=340.0,
    daily_depth=0.28,
)
_VAN = PackDesign(
    "van",
    Chemistry.LFP,
    series=108,
    rated_ah=200.0,
    reports_cells=True,
    km_per_full_charge=280.0,
    daily_depth=0.34,
)
_BUS = PackDesign(
    "bus",
    Chemistry.LFP,
    series=168,
    rated_ah=540.0,
    reports_cells=False,
    km_per_full_charge=270.0,
    daily_depth=0.48,
)
DESIGNS = {design.name: design for design in (_CAR, _VAN, _BUS)}
_FLEET_PATTERN = (_CAR, _VAN, _CAR, _BUS)


@dataclass(frozen=True)
class CellType:
    """What the packs of one design share. The drops are a new cell's, at 1C and 25 °C."""

    electrodes: Electrodes
    ohmic_drop_v: float
    transfer_drop_v: float
    """The charge-transfer overpotential, were it linear in the current."""
    diffusion_soc: float
    """How far the particles' surface runs ahead of their mean at 1C."""
    hysteresis_v: float
    """Half the gap between the charge and discharge branches."""
    hysteresis_soc: float
    """The change of SoC that takes the cell 63% of the way to the other branch."""
    lam_per_lli: float
    """The active material that each electrode usually loses for each part of lithium lost."""
    bms_table_error_v: float
    """The error of the OCV table in the BMS."""


@dataclass(frozen=True)
class UsageProfile:
    """How one vehicle is driven, charged and logged."""

    daily_depth: float
    """The share of the rated capacity that its usual day takes."""
    plug_in_below_soc: float
    charge_to_soc: float
    """Where a slow charge stops, if it does not go to full."""
    full_charge_probability: float
    charger_c_rate: float
    fast_charge_probability: float
    unlogged_probability: float
    """The share of trips and charges that leave no telemetry."""
    climate_c: float
    """The mean ambient temperature over a year."""
    top_up_soc: float | None = None
    """If set, it charges between trips and not at night, and never by more than this."""


@dataclass(frozen=True)
class SensorQuality:
    """The sensors' errors, as standard deviations, and their resolutions. Offsets and gains stay for life."""

    current_noise_std_c_rate: float = 0.0006
    current_step_a: float = 0.1
    cell_offset_std_v: float = 0.0007
    cell_noise_std_v: float = 0.0006
    pack_gain_std: float = 0.0004
    pack_noise_std_v: float = 0.05
    pack_step_v: float = 0.1


@dataclass(frozen=True)
class VehiclePlan:
    """Everything that decides one simulated vehicle's telemetry."""

    id: str
    seed: tuple[int, int]
    """The fleet's seed, and the vehicle's number in it."""
    design: PackDesign
    cell: CellType
    habits: UsageProfile
    age_years: float
    ageing_pace: float
    """How fast it wears, relative to a typical pack."""
    ageing: AgeingModes
    current_gain: float
    """The current sensor's reading over the truth."""
    current_offset_c_rate: float
    bms: BmsBehaviour
    leaky_cell: int | None
    """A cell, from 1, that discharges itself faster than the balancer makes up for."""
    interval_s: float = 30.0
    """The time from one logged row to the next."""
    sensors: SensorQuality = SensorQuality()
    voltage_gain: float = 1.0
    """The reading over the truth, of the reference that all of its voltage sensors share."""
    cell_spread: float = 0.004
    """The standard deviation of the new cells' capacities, as a share of their mean."""
    voltage_step_v: float = 0.001
    """The resolution of the cell voltages."""
    cells_lag: bool = False
    """Whether some of a row's cells were read a sample earlier."""
    fault: Fault | None = None

    @property
    def spec(self) -> PackSpec:
        """The pack's nameplate."""
        return PackSpec(self.design.rated_ah, self.design.chemistry, self.design.series)


def plan_fleet(vehicles: int, seed: int) -> list[VehiclePlan]:
    """Plan a fleet of cars, vans and buses. A larger fleet of the same seed begins with the same vehicles.

    Each seed also draws other cell types, so that no estimator can be tuned to one curve.
    """
    cell_types = {
        design.name: _draw_cell_type(design, np.random.default_rng([seed, _CELL_TYPE_STREAM, index]))
        for index, design in enumerate(DESIGNS.values())
    }
    plans = []
    for index in range(vehicles):
        design = _FLEET_PATTERN[index % len(_FLEET_PATTERN)]
        plans.append(_draw_vehicle(index + 1, seed, design, cell_types[design.name]))
    return plans


def with_fault(plan: VehiclePlan, name: str, days: int) -> VehiclePlan:
    """Return the plan with one fault, of random size and in a random cell, and with no leaky cell besides.

    Args:
        plan: The vehicle.
        name: One of `FAULTS`. A fault that the vehicle cannot show becomes a leak.
        days: The length of the simulation. Most faults begin in its middle half.
    """
    rng = np.random.default_rng([*plan.seed, _FAULT_STREAM, list(FAULTS).index(name)])
    if name in NOT_FOR_BUSES and not plan.design.reports_cells:
        name = "leak"
    first_day = 0 if name in FROM_FIRST_DAY else int(days * rng.uniform(0.25, 0.75))
    fault = Fault(name, day=first_day, cell=_draw_cell_number(plan.design, rng), size=rng.random())
    return replace(plan, fault=fault, leaky_cell=None)


def _draw_cell_number(design: PackDesign, rng: np.random.Generator) -> int:
    return int(rng.integers(design.series)) + 1


def _draw_cell_type(design: PackDesign, rng: np.random.Generator) -> CellType:
    if design.chemistry is Chemistry.LFP:
        electrodes = Electrodes(
            design.chemistry,
            anode_capacity=rng.uniform(1.05, 1.25),
            lithium_inventory=rng.uniform(0.88, 0.94),
            empty_v=2.8,
            full_v=3.45,
        )
        hysteresis_v = rng.uniform(0.008, 0.018)
        hysteresis_soc = rng.uniform(0.05, 0.15)
    else:
        electrodes = Electrodes(
            design.chemistry,
            empty_v=rng.uniform(3.1, 3.35),
            full_v=rng.uniform(4.14, 4.19),
            anode_capacity=rng.uniform(0.72, 0.85),
            lithium_inventory=rng.uniform(0.85, 0.89),
        )
        hysteresis_v = rng.uniform(0.002, 0.007)
        hysteresis_soc = rng.uniform(0.02, 0.08)
    return CellType(
        electrodes,
        ohmic_drop_v=rng.uniform(0.04, 0.08),
        transfer_drop_v=rng.uniform(0.025, 0.05),
        diffusion_soc=rng.uniform(0.02, 0.05),
        hysteresis_v=hysteresis_v,
        hysteresis_soc=hysteresis_soc,
        lam_per_lli=rng.uniform(0.2, 0.8),
        bms_table_error_v=rng.normal(0, 0.003),
    )


def _draw_habits(design: PackDesign, rng: np.random.Generator) -> UsageProfile:
    # LFP packs are charged to full more often, since that is where their BMS can find the SoC.
    full_charge_range = (0.3, 0.9) if design.chemistry is Chemistry.LFP else (0.05, 0.5)
    return UsageProfile(
        daily_depth=design.daily_depth * rng.uniform(0.65, 1.3),
        plug_in_below_soc=rng.uniform(0.35, 0.75),
        charge_to_soc=rng.uniform(0.78, 0.92),
        full_charge_probability=rng.uniform(*full_charge_range),
        charger_c_rate=rng.uniform(0.2, 0.4),
        fast_charge_probability=rng.uniform(0.0, 0.3),
        unlogged_probability=rng.uniform(0.03, 0.3),
        climate_c=rng.uniform(9, 24),
    )


def _draw_vehicle(number: int, seed: int, design: PackDesign, cell_type: CellType) -> VehiclePlan:
    rng = np.random.default_rng([seed, _VEHICLE_STREAM, number])
    habits = _draw_habits(design, rng)
    possible_leaky_cell = _draw_cell_number(design, rng)
    return VehiclePlan(
        id=f"{design.name}-{number:03d}",
        seed=(seed, number),
        design=design,
        cell=cell_type,
        habits=habits,
        age_years=rng.uniform(0.1, 6.0),
        ageing_pace=rng.lognormal(0, 0.22),
        ageing=AgeingModes(
            lithium=1.0,
            anode=cell_type.lam_per_lli,
            cathode=cell_type.lam_per_lli,
            resistance=_RESISTANCE_GROWTH_PER_LLI,
        ),
        current_gain=rng.normal(1, _CURRENT_GAIN_STD),
        current_offset_c_rate=rng.normal(0, _CURRENT_OFFSET_STD_C_RATE),
        bms=BmsBehaviour() if rng.random() > _NAMEPLATE_BMS_PROBABILITY else _NAMEPLATE_BMS,
        leaky_cell=possible_leaky_cell if rng.random() < _LEAKY_CELL_PROBABILITY else None,
    )
