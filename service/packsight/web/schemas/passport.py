"""The body of a battery passport, whose names are those of the Battery Pass data model 1.2.1."""

from typing import Literal

from pydantic import Field

from packsight.web.schemas.common import ResponseBody
from packsight_compute.reports.passport_fields import BatteryCondition, TechnicalProperties


class Passport(ResponseBody):
    """A battery passport. What was not declared is estimated from telemetry, and is no certified figure."""

    version: Literal[1]
    """The version of this document's layout."""
    vehicle: str
    """The vehicle's id."""
    simulated: bool
    """Whether its data come from the simulator."""
    technical_properties: TechnicalProperties = Field(alias="batteryTechicalProperties")
    """The maker's figures that are known."""
    condition: BatteryCondition = Field(alias="batteryCondition")
    """The battery's present state."""
    intervals: dict[str, tuple[float, float]]
    """The 90% interval of each figure that has one, by the figure's name and in its unit."""
    declared: list[str]
    """The fields that the operator declared, each as `section.name`."""
    missing: list[str]
    """The fields that the data model requires and nothing has given. A valid passport has none."""
    notes: list[str]
    """The units and limits of the figures."""
