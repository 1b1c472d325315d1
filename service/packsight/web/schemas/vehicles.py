"""The bodies of the routes for vehicles' nameplates and pack types' settings."""

from datetime import datetime
from typing import Any, Literal

from packsight.web.schemas.common import RequestBody, ResponseBody
from packsight_compute.inventory.vehicle_records import WorkshopTest
from packsight_compute.results.schema import CapacityPoint
from packsight_ingest.formats import DateOrder
from packsight_ingest.readers.sheet import DecimalMark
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
    """The name of the pack type. Vehicles of one type share a cell profile. Empty text clears it."""
    group: str | None = None
    """The vehicle's group, such as its depot. Empty text takes it out of its group."""
    in_service: str | None = None
    """The date from which its warranty runs, in ISO 8601."""


class ListOptions(RequestBody):
    """How to read a table of vehicles, where its content does not tell."""

    decimal: DecimalMark | None = None
    """The decimal mark, for numbers such as 1,234."""
    encoding: str | None = None
    """The text encoding, such as `cp1252` or `gbk`."""
    sheet: str | None = None
    """The workbook's sheet to read."""
    timezone: str | None = None
    """The zone of dates that name none, such as `Europe/London`."""
    date_order: DateOrder | None = None
    """The order of day, month and year in dates such as 01/02/2024."""


class RegisteredVehicles(ResponseBody):
    """What became of a table of vehicles."""

    added: list[str]
    """The ids of the vehicles that were new to the fleet."""
    updated: list[str]
    """The ids of those that it had already."""


class VehicleChange(RequestBody):
    """A step in a vehicle's life. A field that is left out stays as it is."""

    id: str | None = None
    """Its new id. Its rows, records, alerts, tokens and agent go with it."""
    retired: str | None = None
    """When it leaves service, in ISO 8601. Null puts it back in service."""


class NewPack(RequestBody):
    """A pack that was fitted to a vehicle in place of its last one."""

    time: str
    """When it was fitted, in ISO 8601."""
    from_vehicle: str | None = None
    """The vehicle that it came from. Its history, workshop tests and nameplate then come with it."""
    taken_out: str | None = None
    """When it left that vehicle, if that was before `time`."""


class PackChange(ResponseBody):
    """A recorded change of a vehicle's pack."""

    time: datetime
    """When the new pack was fitted."""
    from_vehicle: str | None
    """The vehicle that it came from, or null if it has no history in the fleet."""
    taken_out: datetime | None
    """When it left that vehicle."""
    former_capacity_ah: CapacityPoint | None
    """The old pack's last capacity, or null if it had none when the change was recorded."""


class Vehicle(ResponseBody):
    """A vehicle with its nameplate and records. A figure that has not been stated is null."""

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
    in_service: datetime | None
    """When it entered service."""
    tests: list[WorkshopTest]
    """Its workshop capacity tests, oldest first."""
    retired: datetime | None
    """When it left service, or will."""
    pack_changes: list[PackChange]
    """The changes of its pack, oldest first."""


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
    profile: dict[str, Any] | None = None
    """A laboratory profile of the type's cells: the JSON that `packsight profile fit` wrote."""
    remove_profile: bool = False
    """Whether to remove the laboratory profile."""
    rating: Literal["usable", "gross", "unknown"] | None = None
    """Whether the rated capacity is usable or gross. `unknown` takes the statement back."""
    usable_share: float | None = None
    """The fraction of a gross rating that a new pack makes usable. 0 clears it."""


class WarrantyTerm(ResponseBody):
    """A SoH that is promised until an age or a distance, whichever comes first."""

    years: float
    """The age at which the term ends, in years."""
    km: float
    """The distance at which the term ends, in km."""
    soh: float
    """The promised SoH, as a fraction."""


class LabProfile(ResponseBody):
    """The figures by which a laboratory profile can be recognised."""

    chemistry: Chemistry
    """The chemistry of the laboratory's cell."""
    capacity_ah: float
    """Its capacity, in Ah."""
    empty_v: float
    """Its open-circuit voltage when empty, in V."""
    full_v: float
    """Its open-circuit voltage when full, in V."""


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
    profile: LabProfile | None
    """The laboratory profile that sets the SoC scale, or null."""
    rating: Literal["usable", "gross"] | None
    """Whether the rated capacity is usable or gross, or null if that was not stated."""
    usable_share: float | None
    """The fraction of a gross rating that a new pack makes usable, or null."""
