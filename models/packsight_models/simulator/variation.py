"""Give simulated vehicles other sensors, BMSs and ageing than the usual ones, which suit the estimators.

A pair of numbers is the range of a uniform draw. docs/methods/simulator-variation.md describes each case.
"""

from dataclasses import dataclass, replace

import numpy as np

from packsight_models.protocol.nameplate import Chemistry
from packsight_models.simulator.ageing import AgeingModes
from packsight_models.simulator.bms import BmsBehaviour, Buffers, FirmwareChange
from packsight_models.simulator.plans import (
    DESIGNS,
    PACK_TYPE_VARIATION_STREAM,
    VEHICLE_VARIATION_STREAM,
    SensorQuality,
    VehiclePlan,
    plan_fleet,
)


@dataclass(frozen=True)
class SensorGrade:
    """A class of sensors. Each vehicle draws its fixed errors with these standard deviations."""

    current_gain_std: float
    current_offset_std_c_rate: float
    voltage_gain_std: float
    cell_voltage_step_v: float
    quality: SensorQuality


SENSOR_GRADES = {
    "good": SensorGrade(
        current_gain_std=0.005,
        current_offset_std_c_rate=0.001,
        voltage_gain_std=0.0002,
        cell_voltage_step_v=0.001,
        quality=SensorQuality(),
    ),
    "fair": SensorGrade(
        current_gain_std=0.01,
        current_offset_std_c_rate=0.002,
        voltage_gain_std=0.001,
        cell_voltage_step_v=0.005,
        quality=SensorQuality(
            current_noise_std_c_rate=0.002,
            current_step_a=0.5,
            cell_offset_std_v=0.0015,
            cell_noise_std_v=0.001,
            pack_gain_std=0.001,
            pack_noise_std_v=0.15,
            pack_step_v=0.5,
        ),
    ),
    "poor": SensorGrade(
        current_gain_std=0.02,
        current_offset_std_c_rate=0.005,
        voltage_gain_std=0.002,
        cell_voltage_step_v=0.01,
        quality=SensorQuality(
            current_noise_std_c_rate=0.005,
            current_step_a=1.0,
            cell_offset_std_v=0.003,
            cell_noise_std_v=0.002,
            pack_gain_std=0.003,
            pack_noise_std_v=0.4,
            pack_step_v=1.0,
        ),
    ),
}
INTERVALS_S = (10.0, 30.0, 60.0, 120.0, 300.0, 900.0)
BMS_KINDS = ("right", "stale", "nameplate", "buffers", "rescaled", "absent")

AGEING_KINDS = {
    "lithium": {"lithium": (0.9, 1.1), "anode": (0.0, 0.2), "cathode": (0.0, 0.2), "resistance": (1, 3)},
    "anode": {"lithium": (0.6, 0.9), "anode": (1.5, 2.5), "cathode": (0.0, 0.3), "resistance": (1, 4)},
    "cathode": {"lithium": (0.9, 1.2), "anode": (0.0, 0.3), "cathode": (1.4, 2.0), "resistance": (1, 4)},
    "resistance": {"lithium": (0.3, 0.6), "anode": (0.0, 0.3), "cathode": (0.0, 0.3), "resistance": (6, 12)},
}
"""The range of each field of `AgeingModes`, by the mode that leads."""
_ODD_AGEING_PROBABILITY = 0.25
"""In a varied fleet, this share of the vehicles draws its own kind of ageing, whatever its type's is."""

_RIGHT_BMS = BmsBehaviour(
    learns_every_weeks=1, learns_weakest_cell=True, learnt_over_truth=1.0, learning_std=0.005
)
_CORRECTS_AT_REST_PROBABILITY = 0.5
_UNNOTICED_FADE = (0.3, 0.7)
_BOTTOM_BUFFER_SOC = (0.03, 0.08)
_TOP_BUFFER_SOC = (0.02, 0.06)
_FIRMWARE_SHARE_OF_DAYS = (0.3, 0.7)


@dataclass(frozen=True)
class Conditions:
    """What is to differ from the usual vehicle. A field that is None stays as it is."""

    sensors: str | None = None
    """One of `SENSOR_GRADES`."""
    interval_s: float | None = None
    bms: str | None = None
    """One of `BMS_KINDS`."""
    ageing: str | None = None
    """One of `AGEING_KINDS`."""


def with_conditions(plan: VehiclePlan, conditions: Conditions, days: int = 0) -> VehiclePlan:
    """Return the plan under other conditions. Vehicles of one design and seed get the same make of BMS.

    Args:
        plan: The vehicle.
        conditions: What is to differ.
        days: The length of the simulation. Only a firmware change needs it, and comes near its middle.
    """
    sensor_rng, ageing_rng = np.random.default_rng([*plan.seed, VEHICLE_VARIATION_STREAM]).spawn(2)
    if conditions.sensors:
        plan = _with_sensors(plan, SENSOR_GRADES[conditions.sensors], sensor_rng)
    if conditions.interval_s:
        plan = replace(plan, interval_s=conditions.interval_s)
    if conditions.bms:
        plan = replace(plan, bms=_draw_bms(plan, conditions.bms, days))
    if conditions.ageing:
        ranges = AGEING_KINDS[conditions.ageing]
        modes = AgeingModes(**{name: ageing_rng.uniform(*bounds) for name, bounds in ranges.items()})
        plan = replace(plan, ageing=modes)
    return plan


def plan_varied_fleet(vehicles: int, seed: int, days: int) -> list[VehiclePlan]:
    """Plan a fleet as `plan_fleet` does, with conditions drawn at random for each pack type."""
    plans = []
    for plan in plan_fleet(vehicles, seed):
        rng = _pack_type_rng(plan, "conditions")
        conditions = Conditions(
            sensors=str(rng.choice(list(SENSOR_GRADES))),
            interval_s=float(rng.choice(INTERVALS_S)),
            bms=str(rng.choice(BMS_KINDS)),
            ageing=draw_ageing_kind(plan),
        )
        plans.append(with_conditions(plan, conditions, days))
    return plans


def draw_ageing_kind(plan: VehiclePlan) -> str:
    """Return the kind of ageing of the vehicle's pack type, or now and then one of the vehicle's own."""
    rng = np.random.default_rng([*plan.seed, VEHICLE_VARIATION_STREAM])
    if rng.random() >= _ODD_AGEING_PROBABILITY:
        rng = _pack_type_rng(plan, "ageing")
    return str(rng.choice(list(AGEING_KINDS)))


def _pack_type_rng(plan: VehiclePlan, purpose: str) -> np.random.Generator:
    """Return random numbers that are the same for all of a fleet's vehicles of this design."""
    fleet_seed, _ = plan.seed
    design_number = list(DESIGNS).index(plan.design.name)
    return np.random.default_rng([fleet_seed, PACK_TYPE_VARIATION_STREAM, design_number, *purpose.encode()])


def _with_sensors(plan: VehiclePlan, grade: SensorGrade, rng: np.random.Generator) -> VehiclePlan:
    return replace(
        plan,
        current_gain=rng.normal(1, grade.current_gain_std),
        current_offset_c_rate=rng.normal(0, grade.current_offset_std_c_rate),
        voltage_gain=rng.normal(1, grade.voltage_gain_std),
        voltage_step_v=grade.cell_voltage_step_v,
        sensors=grade.quality,
    )


def _draw_bms(plan: VehiclePlan, kind: str, days: int) -> BmsBehaviour:
    rng = _pack_type_rng(plan, "bms")
    right = replace(_RIGHT_BMS, corrects_at_rest=rng.random() < _CORRECTS_AT_REST_PROBABILITY)
    match kind:
        case "right":
            return right
        case "stale":
            return BmsBehaviour(
                unnoticed_fade=rng.uniform(*_UNNOTICED_FADE), corrects_at_rest=right.corrects_at_rest
            )
        case "nameplate":
            return replace(right, learns_every_weeks=None)
        case "buffers":
            # LFP must reach full for its BMS to find the SoC. A pack that never does needs its rests.
            is_lfp = plan.design.chemistry is Chemistry.LFP
            bottom_soc = rng.uniform(*_BOTTOM_BUFFER_SOC)
            top_soc = 0.0 if is_lfp else rng.uniform(*_TOP_BUFFER_SOC)
            return replace(right, buffers=Buffers(bottom_soc, top_soc), corrects_at_rest=True)
        case "rescaled":
            day = int(days * rng.uniform(*_FIRMWARE_SHARE_OF_DAYS))
            buffers = Buffers(bottom_soc=rng.uniform(*_BOTTOM_BUFFER_SOC))
            return replace(right, firmware_change=FirmwareChange(day, buffers))
        case "absent":
            return replace(right, is_logged=False)
    raise ValueError(f"A BMS is one of {', '.join(BMS_KINDS)}, not {kind!r}.")
