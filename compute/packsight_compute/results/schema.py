"""What an analysis stores for each vehicle. Additions need defaults, so that older results still open."""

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
    model_config = ConfigDict(frozen=True)


class Estimate(FrozenModel):
    """A figure with its 90% interval."""

    value: float
    low: float
    high: float

    @classmethod
    def around(cls, value: float, std: float, digits: int = 4) -> "Estimate":
        low, middle, high = (round(float(value + k * Z_90 * std), digits) for k in (-1, 0, 1))
        return cls(value=middle, low=low, high=high)

    def over(self, baseline: float) -> "Estimate":
        return Estimate(value=self.value / baseline, low=self.low / baseline, high=self.high / baseline)


class SocComparison(FrozenModel):
    """The vehicle's SoC less ours, over the rows that have both."""

    mean: float
    rms: float
    p95: float
    """The size that 95% of the differences stay within."""


class CellHealth(FrozenModel):
    """Against the median cell. All but the deviation are None where the data cannot tell them."""

    number: int
    deviation_mv: float | None
    """At low current, over the last days with data."""
    capacity: Estimate | None = None
    """A share: -0.05 holds 5% less."""
    soc_offset: Estimate | None = None
    """With the pack at 90%."""
    resistance: Estimate | None = None
    self_discharge: Estimate | None = None
    """SoC lost in 30 days, after what the balancer makes up."""
    bcr: float | None = None
    fusion_weight: float | None = None
    soh: float | None = None
    """By the balancing current ratio alone, against rated capacity."""


class CellWeeks(FrozenModel):
    """A row of each cell's figure for each time."""

    time: list[datetime] = []
    soc_offset: list[list[float]] = []
    capacity: list[list[float]] = []
    resistance: list[list[float]] = []


class Spread(FrozenModel):
    """From the highest cell to the lowest, as the least SoC that would explain their voltages."""

    soc: Estimate
    growth: Estimate | None
    """In 30 days, at like SoC and current."""
    lowest_cell: int | None
    lowest_share: float | None


class PackHealth(FrozenModel):
    route: Literal["bcr", "cell_voltages", "extremes"]
    why_not_bcr: str | None = None
    limiting_cell: int | None = None
    """The first to be empty."""
    first_full_cell: int | None = None
    rebalancing_gain: Estimate | None = None
    """This and the next are shares of the pack's present capacity."""
    replacing_gain: dict[int, Estimate] = Field(default_factory=dict)
    spread: Spread | None = None


class Habits(FrozenModel):
    """Shares of the charge taken in, of the time logged, and of all time."""

    fast_charging: float | None
    hot: float | None
    full: float | None
    logged: float


class CapacityPoint(Estimate):
    time: datetime


class CapacityStep(FrozenModel):
    """A sudden change of capacity, by this share. A rise is a new pack; all baselines begin again there."""

    time: datetime
    share: float


class Energy(FrozenModel):
    """At the open-circuit voltage, which a slow discharge comes close to."""

    usable_kwh: Estimate
    rated_kwh: float | None


class Resistance(FrozenModel):
    since: datetime
    growth: Estimate
    """As a share of the pack's own at `since`, at like temperature and SoC."""
    over_type: float
    """Over that of a typical pack of its type."""


class Cycles(FrozenModel):
    """Equivalent full cycles: the net charge drawn in driving, over the rated capacity."""

    since: datetime
    logged: float
    estimated: float | None
    """With the distance that was not logged."""
    lifetime: float | None
    """Over the whole odometer."""


class EndOfLife(FrozenModel):
    """When the pack reaches `soh`, with the 90% interval. Nothing is put more than 30 years ahead."""

    soh: float
    date: datetime
    earliest: datetime
    latest: datetime
    odometer_km: Estimate | None
    method: str


class WarrantyRisk(FrozenModel):
    term: WarrantyTerm
    ends: datetime
    chance: float
    """Of falling below the term's SoH before it ends."""
    age_known: bool
    """If not, the term may end sooner, and the chance is the most that it can be."""


class PeerFade(FrozenModel):
    fade_a_year: float
    usual_fade_a_year: float
    fade_std: float


class LifeForecast(FrozenModel):
    version: Literal[1] = 1
    life: EndOfLife | None = None
    why_unknown: str | None = None
    warranty: list[WarrantyRisk] = []
    peers: PeerFade | None = None


class VehicleSummary(FrozenModel):
    """The few figures that a fleet's table needs."""

    version: Literal[1] = 1
    model_version: int
    layout: Layout
    pack_type: str
    last_time: datetime
    scale: SocScale | None = None
    capacity_ah: Estimate | None = None
    why_unknown: str | None = None
    methods: list[CapacityMethod] = []
    charges_used: int = 0
    charges_counted: int = 0
    network_error: float | None = None
    """The network's latest readings of counted charges over the pooled capacity, less 1."""
    hours: dict[Activity, float] = {}
    odometer_km: float | None = None
    km_a_year: float | None = None
    energy: Energy | None = None
    resistance: Resistance | None = None
    cycles: Cycles | None = None
    steps: list[CapacityStep] = []
    trend: list[CapacityPoint] = []
    """The present pack's history, about monthly."""
    bms_soc_error: SocComparison | None = None
    onboard_soc_error: SocComparison | None = None
    soc_method: str | None = None
    weakest_cells: list[int] = []
    outlying_cells: list[int] = []
    pack: PackHealth | None = None
    habits: Habits | None = None


class ChargeRecord(FrozenModel):
    """One method's reading of one charge."""

    time: datetime
    method: CapacityMethod
    capacity_ah: float
    std_ah: float
    soc_start: float | None
    soc_end: float | None
    stray: bool
    pooled: bool = True
    """False for a model's reading of a charge that was also counted."""


class EpisodeRecord(FrozenModel):
    activity: Activity
    start: datetime
    end: datetime
    charge_ah: float


class VehicleDetail(FrozenModel):
    """The evidence behind a summary."""

    version: Literal[1] = 1
    charges: list[ChargeRecord] = []
    history: list[CapacityPoint] = []
    cells: list[CellHealth] = []
    cell_weeks: CellWeeks = CellWeeks()
    episodes: list[EpisodeRecord] = []
