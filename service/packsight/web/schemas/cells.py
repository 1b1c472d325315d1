"""The bodies that describe a pack's cells and their balance."""

from typing import Literal

from packsight.web.schemas.common import Estimate, ResponseBody


class CellHealth(ResponseBody):
    """One cell compared with the pack's median cell. What the data cannot tell is null."""

    number: int
    """The cell's number, counted from 1."""
    deviation_mv: float | None
    """Its voltage minus the median cell's at low current, over the last days with data, in mV."""
    capacity: Estimate | None
    """Its relative difference in capacity: -0.05 means that it holds 5% less."""
    soc_offset: Estimate | None
    """Its difference in SoC with the pack at 90%, as a fraction."""
    resistance: Estimate | None
    """Its relative difference in resistance: 0.2 means 20% more."""
    self_discharge: Estimate | None
    """The SoC that it loses in 30 days beyond what the balancer makes up, as a fraction."""
    leakage_current_ma: Estimate | None
    """The same loss as a steady current, in mA."""
    bcr: float | None
    """Its balancing current ratio."""
    fusion_weight: float | None
    """Its fusion weight in the balancing current ratio method."""
    soh: float | None
    """Its capacity over rated capacity, by the balancing current ratio method alone."""


class SocSpread(ResponseBody):
    """The smallest SoC difference that would explain the highest and the lowest cell voltage."""

    soc: Estimate
    """The difference, as a fraction."""
    growth: Estimate | None
    """Its growth in 30 days at similar SoC and current, or null."""
    lowest_cell: int | None
    """The cell that is most often the lowest, or null if the vehicle does not say."""
    lowest_share: float | None
    """The fraction of the readings in which that cell is the lowest."""


class CellLeak(ResponseBody):
    """A cell that is losing charge against the others, and how fast."""

    cell: int | None
    """The cell's number, or null if the vehicle reports only its extremes and does not name its lowest."""
    self_discharge: Estimate
    """The SoC that it loses in 30 days beyond what the balancer makes up, as a fraction."""
    leakage_current_ma: Estimate
    """The same loss as a steady current, in mA."""


class PackHealth(ResponseBody):
    """How well a pack's cells match, and what repairs would give back."""

    route: Literal["bcr", "cell_voltages", "extremes"]
    """What was used: balancing currents, each cell's voltage, or only the highest and lowest."""
    why_not_bcr: str | None
    """Why the balancing currents could not be used, or null."""
    limiting_cell: int | None
    """The cell that is empty first, or null."""
    first_full_cell: int | None
    """The cell that is full first, or null."""
    rebalancing_gain: Estimate | None
    """What rebalancing would give back, as a fraction of the present capacity, or null."""
    replacing_gain: dict[str, Estimate]
    """What replacing the worst cells would give back, in the same unit, by the number replaced."""
    spread: SocSpread | None
    """The spread of SoC between the extreme cells, or null."""
    leaks: list[CellLeak]
    """The cells that are losing charge, the fastest first."""
