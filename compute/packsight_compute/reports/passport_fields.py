"""Describe the fields of a battery passport that an operator may declare.

Their names, types and units are those of `PerformanceAndDurability` in the Battery Pass data model 1.2.1.
"""

from datetime import UTC, datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, AnyUrl, BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel

TECHNICAL_PROPERTIES = "batteryTechicalProperties"
"""The data model spells it so."""
CONDITION = "batteryCondition"


def _in_utc_unless_stated(time: datetime) -> datetime:
    return time if time.tzinfo else time.replace(tzinfo=UTC)


_Time = Annotated[datetime, AfterValidator(_in_utc_unless_stated)]
_Number = Annotated[float, Field(strict=True)]
_Amount = Annotated[float, Field(strict=True, ge=0)]
_Count = Annotated[int, Field(strict=True, ge=0)]
_Percent = Annotated[float, Field(strict=True, ge=0, le=100)]
_Celsius = Annotated[float, Field(strict=True, ge=-100, le=200)]
_Component = Literal["pack", "module", "cell"]


class _Fields(BaseModel):
    model_config = ConfigDict(
        alias_generator=to_camel, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )


class _Dated(_Fields):
    last_update: _Time
    """When the figure was measured, or the time of the latest data behind it."""


class PowerCapability(_Fields):
    at_soc: _Percent = Field(alias="atSoC")
    """The SoC at which the power was measured, in percent."""
    power_capability_at: _Amount
    """The power at that SoC. The data model gives its unit as percent."""


class DatedPowerCapability(PowerCapability):
    measured: _Time = Field(alias="rPCLastUpdated")
    """When the power was measured."""


class InitialResistance(_Fields):
    ohmic_resistance: _Amount
    """The resistance when new, in ohms."""
    battery_component: _Component
    """The part of the battery that the figure is for."""


class TemperatureRange(_Fields):
    minimum: _Celsius
    """The lowest temperature, in °C."""
    maximum: _Celsius
    """The highest temperature, in °C."""


class TechnicalProperties(_Fields):
    """What the maker states of the battery. The data model requires all of it but `cRate`."""

    rated_capacity: _Amount | None = None
    """The rated capacity, in Ah."""
    rated_energy: _Amount | None = None
    """The certified usable energy, in kWh."""
    nominal_voltage: _Amount | None = None
    """The nominal voltage, in V."""
    minimum_voltage: _Amount | None = None
    """The lowest rated voltage, in V."""
    maximum_voltage: _Amount | None = None
    """The highest rated voltage, in V."""
    rated_maximum_power: _Amount | None = None
    """The highest permitted power, in kW."""
    original_power_capability: list[PowerCapability] | None = None
    """The power when new, at each of some SoCs."""
    power_capability_ratio: _Amount | None = None
    """The nominal power over the energy, in percent."""
    power_fade: _Number | None = None
    """The power lost, in percent."""
    c_rate: _Amount | None = None
    """The nominal C-rate."""
    initial_internal_resistance: list[InitialResistance] | None = None
    """The resistance when new, by component."""
    initial_self_discharge: _Amount | None = None
    """The self-discharge when new, in percent a month."""
    roundtrip_efficiency: _Percent | None = None
    """The round-trip energy efficiency when new, in percent."""
    half_life_efficiency: _Percent | None = Field(None, alias="roundTripEfficiencyat50PerCentCycleLife")
    """That efficiency at half of the cycle life, in percent."""
    round_trip_efficiency_fade: _Number | None = None
    """The efficiency lost, in percent."""
    expected_lifetime: _Count | None = None
    """The expected life, in whole years."""
    expected_number_of_cycles: _Count | None = None
    """The expected life, in cycles."""
    lifetime_reference_test: AnyUrl | None = None
    """The address of the test that the expected life refers to."""
    c_rate_life_cycle_test: _Amount | None = None
    """The C-rate of that test."""
    capacity_threshold_for_exhaustion: _Percent | None = None
    """The state of certified energy at which the battery's life ends, in percent."""
    temperature_range_idle_state: TemperatureRange | None = None
    """The temperatures that the battery withstands when it is not in use."""


class CapacityThroughput(_Dated):
    capacity_throughput_value: _Amount
    """The discharge that was logged, in Ah."""


class EnergyThroughput(_Dated):
    energy_throughput_value: _Number
    """The discharge that was logged, in kWh."""


class RemainingCapacity(_Dated):
    remaining_capacity_value: _Amount
    """The present capacity, in Ah."""


class CapacityFade(_Dated):
    capacity_fade_value: _Number
    """The capacity lost, in percent of the rated capacity."""


class RemainingEnergy(_Dated):
    remaining_energy_value: _Amount
    """The present energy, in kWh."""


class StateOfCertifiedEnergy(_Dated):
    state_of_certified_energy_value: _Amount
    """The present energy, in percent of the rated energy."""


class NumberOfFullCycles(_Dated):
    number_of_full_cycles_value: _Count
    """The number of equivalent full cycles."""


class StateOfCharge(_Dated):
    state_of_charge_value: _Number
    """The latest SoC, in percent."""


class InternalResistanceIncrease(_Dated):
    internal_resistance_increase_value: _Number
    """The growth in percent. An estimate counts from the first month of data."""
    battery_component: _Component
    """The part of the battery that the figure is for."""


class TemperatureInformation(_Dated):
    time_extreme_high_temp: _Amount
    """The minutes logged above 45 °C."""
    time_extreme_low_temp: _Amount
    """The minutes logged below 0 °C."""
    time_extreme_high_temp_charging: _Amount
    """The minutes logged above 45 °C while charging."""
    time_extreme_low_temp_charging: _Amount
    """The minutes logged below 0 °C while charging."""


class NegativeEvent(_Dated):
    negative_event: str
    """The title and message of a critical alert, or an event such as an accident."""


class RemainingPowerCapability(_Dated):
    remaining_power_capability_value: DatedPowerCapability
    """The present power."""


class EvolutionOfSelfDischarge(_Dated):
    evolution_of_self_discharge_value: _Number
    """The change of the self-discharge since the battery was new, in percent."""


class CurrentSelfDischargingRate(_Dated):
    current_self_discharging_rate_value: _Amount
    """The present self-discharge, in percent."""


class RemainingRoundTripEnergyEfficiency(_Dated):
    remaining_round_trip_energy_efficiency_value: _Percent
    """The present round-trip energy efficiency, in percent."""


class BatteryCondition(_Fields):
    """The state of one battery. The data model requires all of it. What is unknown is null."""

    capacity_throughput: CapacityThroughput | None = None
    """The charge throughput."""
    energy_throughput: EnergyThroughput | None = None
    """The energy throughput."""
    remaining_capacity: RemainingCapacity | None = None
    """The present capacity."""
    capacity_fade: CapacityFade | None = None
    """The capacity lost."""
    remaining_energy: RemainingEnergy | None = None
    """The present energy."""
    state_of_certified_energy: StateOfCertifiedEnergy | None = None
    """The state of certified energy."""
    number_of_full_cycles: NumberOfFullCycles | None = None
    """The number of equivalent full cycles."""
    state_of_charge: StateOfCharge | None = None
    """The latest SoC."""
    internal_resistance_increase: list[InternalResistanceIncrease] | None = None
    """The growth of the internal resistance. An estimate has one entry, for the whole pack."""
    temperature_information: TemperatureInformation | None = None
    """The time spent at extreme temperatures."""
    negative_events: list[NegativeEvent] = Field(default_factory=list)
    """The vehicle's critical alerts, and the events that were declared."""
    remaining_power_capability: RemainingPowerCapability | None = None
    """The present power, which is never estimated."""
    evolution_of_self_discharge: EvolutionOfSelfDischarge | None = None
    """The change of the self-discharge, which is never estimated."""
    current_self_discharging_rate: CurrentSelfDischargingRate | None = None
    """The present self-discharge, which is never estimated."""
    remaining_round_trip_energy_efficiency: RemainingRoundTripEnergyEfficiency | None = None
    """The present efficiency, which is never estimated."""


class PackTypeDeclaration(_Fields):
    """What an operator declares for the passports of all the vehicles of a pack type."""

    technical_properties: TechnicalProperties | None = Field(None, alias="batteryTechicalProperties")
    """Any of the maker's figures."""


class VehicleDeclaration(PackTypeDeclaration):
    """What an operator declares for one vehicle's passport. It overrides what is declared for its type."""

    battery_condition: BatteryCondition | None = None
    """Any measured figures. Each is used only where Packsight has no estimate."""


def field_names(model: type[BaseModel]) -> list[str]:
    """Return a model's fields as a passport spells them."""
    return [field.alias or name for name, field in model.model_fields.items()]
