"""Define what an analysis stores for each vehicle.

Field names are stored keys and report fields, so they keep their spelling. A new field needs a default, so
that older results still open. Each field's docstring is its description in the API's schema.
"""

from datetime import datetime
from typing import Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

from packsight_models.calibration.field.calibration import SocScale
from packsight_models.capacity.evidence import COULOMB_COUNT_METHODS, CapacityMethod
from packsight_models.forecast.warranty import WarrantyTerm
from packsight_models.numerics.statistics import Z_90
from packsight_models.preprocessing.episodes import Activity
from packsight_models.preprocessing.layout import Layout

RatingKind: TypeAlias = Literal["usable", "gross"]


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


class Rating(FrozenModel):
    """What the operator has stated of the rated capacity, which sets the baseline of SoH."""

    kind: RatingKind
    """`usable` is the charge between the vehicle's empty and full. `gross` includes the hidden buffers."""
    baseline_share: float | None
    """The baseline over the rated capacity. Null for a gross rating whose usable share is not known."""


class DegradationModes(FrozenModel):
    """What ageing has taken from the cells within the log, as fractions of what they had at its start."""

    since: datetime | None = None
    """The middle of the early charges with which the latest are compared."""
    lost_lithium: Estimate | None = None
    """The loss of lithium inventory (LLI)."""
    lost_anode: Estimate | None = None
    """The loss of active material (LAM) in the anode."""
    lost_cathode: Estimate | None = None
    """The loss of active material in the cathode."""
    why_not_identified: str | None = None
    """Why any of the three is null."""


class VoltageCurve(FrozenModel):
    """Charge against voltage, stitched from the charges of some weeks."""

    period: Literal["early", "now"]
    """Whether these are the first weeks of the present pack's log, or the last."""
    start: datetime
    """When the first of the charges ended."""
    end: datetime
    """When the last of them ended."""
    charges: int
    """The number of charges."""
    c_rate: float
    """Their mean current over the pack's nominal capacity."""
    cell_v: list[float]
    """A cell's voltage less a typical overpotential, in V, at the middle of each bin."""
    charge_ah: list[float]
    """The charge up to that voltage, in Ah. Both periods count from the same voltage."""
    dq_dv_ah_per_v: list[float]
    """The incremental capacity, dQ/dV, in that bin."""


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


class SocScaleChange(FrozenModel):
    """A sudden change in the SoC that the BMS shows at one rested voltage, as after a firmware update."""

    time: datetime
    """About when the scale moved."""
    soc_change: float
    """How much more the BMS has shown since, as a fraction, where the change is clearest."""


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
    profile_note: str | None = None
    """Why the type's profile could not be fitted, or why its laboratory profile is not trusted."""
    rating: Rating | None = None
    """Null unless the operator has said whether the rated capacity is gross or usable."""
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
    soc_scale_changes: list[SocScaleChange] = []
    """The times at which the BMS's SoC scale moved, oldest first."""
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
    degradation: DegradationModes | None = None
    """The lost lithium and the lost active material."""

    def baseline_ah(self, rated_ah: float | None) -> float | None:
        """Return the capacity that counts as a SoH of 100%, or None if it is not known."""
        share = self.rating.baseline_share if self.rating else 1.0
        return rated_ah * share if rated_ah and share else None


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
        if self.method not in COULOMB_COUNT_METHODS:
            return False
        return self.soc_start is None or self.soc_end is None or self.soc_end < self.soc_start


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
    voltage_curves: list[VoltageCurve] = []
    """Charge against voltage: early and now, or only now in a short log."""
    episodes: list[EpisodeRecord] = []
    """Every drive, charge and rest, oldest first."""
