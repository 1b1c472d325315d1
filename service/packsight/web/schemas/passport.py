"""The body of a battery passport, whose names are those of the Battery Pass data model 1.2."""

from datetime import datetime
from typing import Literal

from pydantic import ConfigDict
from pydantic.alias_generators import to_camel

from packsight.web.schemas.common import ResponseBody


class _PassportBody(ResponseBody):
    """The data model spells its names in camel case."""

    model_config = ConfigDict(alias_generator=to_camel)


class _Dated(_PassportBody):
    last_update: datetime
    """The time of the latest data behind this entry."""


class CapacityThroughput(_Dated):
    capacity_throughput_value: float
    """The discharge that was logged, in Ah."""


class EnergyThroughput(_Dated):
    energy_throughput_value: float
    """The discharge that was logged, in kWh."""


class RemainingCapacity(_Dated):
    remaining_capacity_value: float
    """The present capacity, in Ah."""


class CapacityFade(_Dated):
    capacity_fade_value: float
    """The capacity lost, in percent of the rated capacity."""


class RemainingEnergy(_Dated):
    remaining_energy_value: float
    """The present energy, in kWh."""


class StateOfCertifiedEnergy(_Dated):
    state_of_certified_energy_value: float
    """The present energy, in percent of the rated energy."""


class NumberOfFullCycles(_Dated):
    number_of_full_cycles_value: float
    """The number of equivalent full cycles."""


class StateOfCharge(_Dated):
    state_of_charge_value: float
    """The latest SoC, in percent."""


class InternalResistanceIncrease(_Dated):
    internal_resistance_increase_value: float
    """The growth since the first month of data, in percent."""
    battery_component: Literal["pack"]
    """The part of the battery that the figure is for."""


class TemperatureInformation(_Dated):
    time_extreme_high_temp: float
    """The minutes logged above 45 °C."""
    time_extreme_low_temp: float
    """The minutes logged below 0 °C."""
    time_extreme_high_temp_charging: float
    """The minutes logged above 45 °C while charging."""
    time_extreme_low_temp_charging: float
    """The minutes logged below 0 °C while charging."""


class NegativeEvent(_Dated):
    negative_event: str
    """The title and message of a critical alert."""


class BatteryCondition(_PassportBody):
    """The condition fields that telemetry can estimate. What is unknown is null."""

    capacity_throughput: CapacityThroughput | None
    """The charge throughput."""
    energy_throughput: EnergyThroughput | None
    """The energy throughput."""
    remaining_capacity: RemainingCapacity | None
    """The present capacity."""
    capacity_fade: CapacityFade | None
    """The capacity lost."""
    remaining_energy: RemainingEnergy | None
    """The present energy."""
    state_of_certified_energy: StateOfCertifiedEnergy | None
    """The state of certified energy."""
    number_of_full_cycles: NumberOfFullCycles | None
    """The number of equivalent full cycles."""
    state_of_charge: StateOfCharge | None
    """The latest SoC."""
    internal_resistance_increase: list[InternalResistanceIncrease] | None
    """The growth of the internal resistance, with one entry for the whole pack."""
    temperature_information: TemperatureInformation | None
    """The time spent at extreme temperatures."""
    negative_events: list[NegativeEvent]
    """The vehicle's critical alerts."""


class Passport(_PassportBody):
    """A battery passport's condition fields. They are estimates from telemetry, not certified figures."""

    version: Literal[1]
    """The version of this document's layout."""
    vehicle: str
    """The vehicle's id."""
    simulated: bool
    """Whether its data come from the simulator."""
    battery_condition: BatteryCondition
    """The figures."""
    intervals: dict[str, tuple[float, float]]
    """The 90% interval of each figure that has one, by the figure's name and in its unit."""
    notes: list[str]
    """The units and limits of the figures."""
