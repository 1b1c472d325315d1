"""Define what an analysis stores for each vehicle.

Field names are stored keys and report fields, so they keep their spelling. A new field needs a default, so
that older results still open. Each field's docstring is its description in the API's schema.
"""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from packsight_models.calibration.field.calibration import SocScale
from packsight_models.capacity.evidence import CapacityMethod
from packsight_models.forecast.warranty import WarrantyTerm
from packsight_models.numerics.statistics import Z_90
from packsight_models.preprocessing.episodes import Activity
from packsight_models.preprocessing.layout import Layout


class FrozenModel(BaseModel):
    """An immutable record whose fields are described by their docstrings."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class Estimate(FrozenModel):
    """A figure with its 90% interval."""

    value: float
    """The best estimate."""
    low: float
    """The lower end of the 90% interval."""
    high: float
    """The upper end of the 90% interval."""

    @classmethod
    def around(cls, value: float, std: float, digits: int = 4) -> "Estimate":
        """Build the estimate of a normally distributed figure, rounded to `digits` decimals."""
        half_width = Z_90 * std
        return cls(
            value=round(float(value), digits),
            low=round(float(value - half_width), digits),
            high=round(float(value + half_width), digits),
        )

    def over(self, baseline: float) -> "Estimate":
        """Divide the figure and its interval by a positive number."""
        return Estimate(value=self.value / baseline, low=self.low / baseline, high=self.high / baseline)


class SocComparison(FrozenModel):
    """The SoC that a vehicle reports less Packsight's, as fractions, over the rows that have both."""

    mean: float
    """The mean difference. It is positive if the vehicle shows more charge than there is."""
    rms: float
    """The root mean square of the differences."""
    p95: float
    """The size that 95% of the differences stay within."""


class CellHealth(FrozenModel):
    """One cell against its pack's median cell. A figure is null where the data cannot tell it."""

    number: int
    """The cell's number, counting from 1."""
    deviation_mv: float | None
    """Its voltage less the median cell's, in mV, at low current over the last days with data."""
    capacity: Estimate | None = None
    """Its capacity over the median cell's, less 1: a cell at -0.05 holds 5% less."""
    soc_offset: Estimate | None = None
    """Its SoC less the median cell's, as a fraction, with the pack at 90%."""
    resistance: Estimate | None = None
    """Its resistance over the median cell's, less 1."""
    self_discharge: Estimate | None = None
    """The SoC that it loses in 30 days, as a fraction, after what the balancer makes up."""
    leakage_current_ma: Estimate | None = None
    """The same loss as a steady current, in mA."""
    bcr: float | None = None
    """Its balancing current ratio, where that method is used."""
    fusion_weight: float | None = None
    """The weight that the balancing current ratio method gives to this cell."""
    soh: float | None = None
    """Its capacity by that method over the rated capacity."""


class CellWeeks(FrozenModel):
    """The cells' history. Each table has a row for each time and a column for each cell, or is empty."""

    time: list[datetime] = []
    """The time of each row: about weekly, or daily in a short history."""
    soc_offset: list[list[float]] = []
    """Each cell's SoC less the median cell's, as a fraction, with the pack at 90%."""
    capacity: list[list[float]] = []
    """Each cell's capacity over the median cell's, less 1."""
    resistance: list[list[float]] = []
    """Each cell's resistance over the median cell's, less 1."""


class Spread(FrozenModel):
    """How far apart the cells are in a pack that reports only its highest and lowest cell voltage."""

    soc: Estimate
    """The smallest difference of SoC that would explain the two voltages, as a fraction."""
    growth: Estimate | None
    """Its growth in 30 days, at like SoC and current."""
    lowest_cell: int | None
    """The cell that the BMS has most often named as the lowest in the last days."""
    lowest_share: float | None
    """The share of rows in which it named that cell."""


class CellLeak(FrozenModel):
    """A cell that has an open `cell_drift` finding, and how fast it sinks against the median cell."""

    cell: int | None
    """The cell, counting from 1. Null if the pack reports only its extremes, and does not name its lowest."""
    self_discharge: Estimate
    """The SoC that it loses in 30 days, as a fraction, after what the balancer makes up."""
    leakage_current_ma: Estimate
    """The same loss as a steady current, in mA."""


class PackHealth(FrozenModel):
    """What the cells mean for the pack as a whole."""

    route: Literal["bcr", "cell_voltages", "extremes"]
    """What the cells were judged by: balancing currents, every cell's voltage, or the extremes alone."""
    why_not_bcr: str | None = None
    """Why the balancing current ratio was not used, for a vehicle that reports its balancer."""
    limiting_cell: int | None = None
    """The cell that is empty first."""
    first_full_cell: int | None = None
    """The cell that is full first."""
    rebalancing_gain: Estimate | None = None
    """The capacity that rebalancing would give back, as a share of the present capacity."""
    replacing_gain: dict[int, Estimate] = Field(default_factory=dict)
    """The same if that many of the smallest cells were also replaced by typical ones."""
    spread: Spread | None = None
    """The spread between the cells, on the `extremes` route."""
    leaks: list[CellLeak] = []
    """The cells that are losing charge, the fastest first."""


class Habits(FrozenModel):
    """How a vehicle is used, as fractions. A figure is null if the signal for it is missing."""

    fast_charging: float | None
    """The share of the charge that was taken in above 0.6C."""
    hot: float | None
    """The share of the logged time that was spent above 35 degrees Celsius."""
    full: float | None
    """The share of the logged or sleeping time that was spent above 95% SoC."""
    logged: float
    """The share of all time that was logged."""


class CapacityPoint(Estimate):
    """The capacity at one time, in Ah."""

    time: datetime
    """The time for which the capacity is given."""


class CapacityStep(FrozenModel):
    """A sudden change of capacity. A rise is taken to be a new pack, whose baselines begin there."""

    time: datetime
    """About when the capacity changed."""
    share: float
    """The change as a share of the capacity. It is negative for a fall."""


class Energy(FrozenModel):
    """The energy from full to empty at the open-circuit voltage, which a slow discharge comes close to."""

    usable_kwh: Estimate
    """The energy at the present capacity."""
    rated_kwh: float | None
    """The energy at the rated capacity, if that is known."""


class Resistance(FrozenModel):
    """The pack's resistance, at like temperature and SoC."""

    since: datetime
    """The middle of the first month in which the present pack's resistance was measured."""
    growth: Estimate
    """The growth since then, as a share of the resistance then."""
    over_type: float
    """The present resistance over that of a typical pack of its type."""


class Cycles(FrozenModel):
    """Equivalent full cycles: the net charge drawn in driving, over the rated capacity."""

    since: datetime
    """When the count for the present pack begins."""
    logged: float
    """The cycles in the logged drives."""
    estimated: float | None
    """The cycles including the distance that was not logged, by the odometer."""
    lifetime: float | None
    """The cycles over the odometer's whole distance. Null if the pack has been replaced."""


class EndOfLife(FrozenModel):
    """When the pack reaches its end of life. Nothing is put more than 30 years ahead."""

    soh: float
    """The SoH that counts as the end of life, as a fraction."""
    date: datetime
    """The median of the forecast."""
    earliest: datetime
    """The start of its 90% interval."""
    latest: datetime
    """The end of its 90% interval."""
    odometer_km: Estimate | None
    """The odometer reading then, at the recent yearly distance."""
    method: str
    """How it was found: `analogues` or `rates`; `observed` or `reached` if the pack is already there."""


class WarrantyRisk(FrozenModel):
    """The chance that a pack breaks one warranty term."""

    term: WarrantyTerm
    """The SoH that is promised, and the years and kilometres for which it is."""
    ends: datetime
    """When the term is expected to end, by age or by distance."""
    chance: float
    """The probability of falling below the term's SoH before then."""
    age_known: bool
    """Whether the in-service date is known. If not, the term may end sooner and the chance be lower."""


class PeerFade(FrozenModel):
    """A pack's recent fade beside that of the other packs of its type, in SoH as a fraction a year."""

    fade_a_year: float
    """The pack's own fade over the last year at most."""
    usual_fade_a_year: float
    """The median fade of the others."""
    fade_std: float
    """The standard deviation that the difference would have for an ordinary pack."""


class LifeForecast(FrozenModel):
    """What is expected of a pack, from its history and those of its type."""

    version: Literal[1] = 1
    """The version of this record's format."""
    life: EndOfLife | None = None
    """The forecast end of life."""
    why_unknown: str | None = None
    """Why there is no forecast."""
    warranty: list[WarrantyRisk] = []
    """The risk for each warranty term that has not ended."""
    peers: PeerFade | None = None
    """The comparison with the other packs, if enough of them have enough history."""
    soh_vs_peers: Estimate | None = None
    """The capacity over the median of its pack type."""


class VehicleSummary(FrozenModel):
    """The main figures of a vehicle's analysis."""

    version: Literal[1] = 1
    """The version of this record's format."""
    model_version: int
    """The version of the analysis that gave these figures."""
    layout: Layout
    """The series count, chemistry and rough size that the analysis took the pack to have."""
    pack_type: str
    """The name of the group of packs that share a cell profile and models."""
    last_time: datetime
    """The time of the last row that was analysed."""
    scale: SocScale | None = None
    """What fixed empty and full on the type's voltage curve. Null if the type has no cell profile."""
    capacity_ah: Estimate | None = None
    """The capacity at `last_time`."""
    why_unknown: str | None = None
    """Why the capacity is null, and what data would settle it."""
    bms_capacity_ah: Estimate | None = None
    """The capacity that the BMS's SoC lately implied. Its interval holds only the error of reading that."""
    peer_index: Estimate | None = None
    """The logarithm of the charge that it lately took between fixed voltages, over a typical pack's."""
    methods: list[CapacityMethod] = []
    """The methods whose evidence the capacity rests on."""
    charges_used: int = 0
    """The number of charges and workshop tests that it rests on. Drives are not counted."""
    charges_counted: int = 0
    """How many of those were counted against a SoC read from the voltage."""
    network_error: float | None = None
    """The network's latest readings of counted charges over the fused capacity, less 1."""
    hours: dict[Activity, float] = {}
    """The logged hours of each activity."""
    odometer_km: float | None = None
    """The last odometer reading."""
    km_a_year: float | None = None
    """The yearly distance, at the rate of about the last year."""
    energy: Energy | None = None
    """The usable and the rated energy."""
    resistance: Resistance | None = None
    """The growth of the resistance. It needs three months with load."""
    cycles: Cycles | None = None
    """The equivalent full cycles. They need the rated capacity."""
    steps: list[CapacityStep] = []
    """Sudden changes of capacity, oldest first."""
    trend: list[CapacityPoint] = []
    """The capacity since the last sudden change, about monthly."""
    bms_soc_error: SocComparison | None = None
    """The BMS's SoC less Packsight's."""
    onboard_soc_error: SocComparison | None = None
    """The on-board agent's SoC less Packsight's."""
    soc_method: str | None = None
    """The estimator that gave Packsight's SoC."""
    weakest_cells: list[int] = []
    """The most worrying cells first, counting from 1. A healthy pack has weakest cells too."""
    outlying_cells: list[int] = []
    """The cells that stand out from the pack's ordinary scatter."""
    pack: PackHealth | None = None
    """What the cells mean for the pack."""
    habits: Habits | None = None
    """How the vehicle is charged and kept."""


class ChargeRecord(FrozenModel):
    """One method's reading of the capacity from one charge, count or workshop test."""

    time: datetime
    """When the charge or the count ended."""
    method: CapacityMethod
    """How the capacity was read."""
    capacity_ah: float
    """The capacity that was read."""
    std_ah: float
    """The standard deviation of this reading's own error, without what all readings share."""
    soc_start: float | None
    """The SoC at the start of the charge, as a fraction, if the method gives one."""
    soc_end: float | None
    """The SoC at its end."""
    stray: bool
    """Whether the reading was left out as an outlier."""
    pooled: bool = True
    """False for a reading that is not fused, such as a model's of a charge that was also counted."""

    @property
    def is_from_drives(self) -> bool:
        return self.method is CapacityMethod.BMS_COUNT and self.soc_start is None


class EpisodeRecord(FrozenModel):
    """One drive, charge or rest."""

    activity: Activity
    """What the vehicle was doing."""
    start: datetime
    """The time of the first row."""
    end: datetime
    """The time of the last row."""
    charge_ah: float
    """The net charge that went into the pack. It is negative for a drive."""


class VehicleDetail(FrozenModel):
    """The evidence behind a vehicle's summary."""

    version: Literal[1] = 1
    """The version of this record's format."""
    charges: list[ChargeRecord] = []
    """Every reading of the capacity, oldest first."""
    history: list[CapacityPoint] = []
    """The fused capacity at each week, and at the last row."""
    cells: list[CellHealth] = []
    """Each cell's present figures."""
    cell_weeks: CellWeeks = CellWeeks()
    """The history of those figures."""
    episodes: list[EpisodeRecord] = []
    """Every drive, charge and rest, oldest first."""
