"""The bodies of the routes for vehicles' nameplates and pack types' settings."""

from datetime import datetime

from packsight.web.schemas.common import RequestBody, ResponseBody
from packsight_models.protocol.nameplate import Chemistry


class Nameplate(RequestBody):
    """What to record about a vehicle. A field that is left out stays as it is."""

    rated_ah: float | None = None
    """The pack's rated capacity in Ah, which is the baseline of SoH."""
    chemistry: Chemistry | None = None
    """The cells' chemistry."""
    series: int | None = None
    """The number of cells in series."""
    pack_type: str | None = None
    """The name of the pack type. Vehicles of one type share a cell profile and settings."""
    group: str | None = None
    """The vehicle's group, such as its depot. Empty text takes it out of its group."""
    in_service: str | None = None
    """The date from which its warranty runs, in ISO 8601. The vehicle must have telemetry already."""


class Vehicle(ResponseBody):
    """A vehicle and its nameplate. A figure that has not been stated is null."""

    id: str
    """The vehicle's id."""
    rated_ah: float | None
    """The pack's rated capacity, in Ah."""
    chemistry: Chemistry | None
    """The cells' chemistry."""
    series: int | None
    """The number of cells in series."""
    pack_type: str | None
    """The name of the pack type."""
    group: str | None
    """The vehicle's group."""
    last_heard: datetime | None
    """When its last batch arrived, or null if it has sent none."""


class PackTypeChange(RequestBody):
    """Changes to a pack type's settings. A field that is left out stays as it is."""

    soc_method: str | None = None
    """The SoC method, such as `smoother` or `ekf`. A learned one is set with `packsight pack-type`."""
    end_of_life_soh: float | None = None
    """The SoH that life forecasts run to, as a fraction from 0.3 to under 1."""
    warranty: list[tuple[float, float, float]] | None = None
    """The warranty's terms, each as [years, km, SoH as a fraction]. They replace the old ones."""
    limits: dict[str, float | None] | None = None
    """Alert limits by name, such as `{"hot_c": 50}`. A limit of null goes back to its default."""
    balancer_a: tuple[float, float] | None = None
    """The nominal balancing current of a flagged cell and of each other cell, in A. [0, 0] clears them."""
    leader_cell: int | None = None
    """The only cell that the balancing current ratio method filters, counted from 1. 0 clears it."""
    cell_voltage_limits_v: tuple[float, float] | None = None
    """The voltages at which the BMS takes a cell for empty and for full, in V. [0, 0] clears them."""
    current_gain_std: float | None = None
    """The standard deviation of the current sensors' gain error, as a fraction."""


class WarrantyTerm(ResponseBody):
    """A SoH that is promised until an age or a distance, whichever comes first."""

    years: float
    """The age at which the term ends, in years."""
    km: float
    """The distance at which the term ends, in km."""
    soh: float
    """The promised SoH, as a fraction."""


class PackType(ResponseBody):
    """A pack type's settings."""

    name: str
    """The name of the pack type."""
    soc_method: str
    """The SoC method that the analysis uses."""
    end_of_life_soh: float
    """The SoH that life forecasts run to, as a fraction."""
    warranty: list[WarrantyTerm]
    """The warranty's terms."""
    limits: dict[str, float]
    """Every alert limit in force. One whose name gives no unit is a fraction."""
    balancer_a: tuple[float, float] | None
    """The nominal balancing current of a flagged cell and of each other cell, in A, or null."""
    leader_cell: int | None
    """The only cell that the balancing current ratio method filters, or null."""
    cell_voltage_limits_v: tuple[float, float] | None
    """The voltages of an empty and a full cell, in V, or null for the chemistry's usual ones."""
    current_gain_std: float
    """The standard deviation of the current sensors' gain error, as a fraction."""
