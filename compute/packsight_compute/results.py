"""What an analysis stores for each vehicle. Additions need defaults, so that older results still open."""

from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict

from packsight_models.capacity.evidence import Method
from packsight_models.field.calibration import Scale
from packsight_models.field.episodes import Activity
from packsight_models.field.layout import Layout
from packsight_models.life.warranty import Term


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Estimate(Record):
    """A figure with its 90% interval."""

    value: float
    low: float
    high: float

    def over(self, baseline: float) -> "Estimate":
        return Estimate(value=self.value / baseline, low=self.low / baseline, high=self.high / baseline)


class SocComparison(Record):
    """The BMS's SoC less ours, over the rows that have both."""

    mean: float
    rms: float
    p95: float
    """The size that 95% of the differences stay within."""


class Cell(Record):
    number: int
    deviation_mv: float | None
    """From the median cell, at low current, over the last days with data."""
    soc_offset: float | None
    """The cell's filtered SoC less the median cell's, over the same days."""


class CapacityPoint(Estimate):
    time: datetime


class CapacityStep(Record):
    """A sudden change of capacity, by this share. A rise is a new pack; all baselines begin again there."""

    time: datetime
    share: float


class Energy(Record):
    """At the open-circuit voltage, which a slow discharge comes close to."""

    usable_kwh: Estimate
    rated_kwh: float | None


class Resistance(Record):
    since: datetime
    growth: Estimate
    """As a share of the pack's own at `since`, at like temperature and SoC."""
    over_type: float
    """Over that of a typical pack of its type."""


class Cycles(Record):
    """Equivalent full cycles: the net charge drawn in driving, over the rated capacity."""

    since: datetime
    logged: float
    estimated: float | None
    """With the distance that was not logged."""
    lifetime: float | None
    """Over the whole odometer."""


class Life(Record):
    """When the pack reaches `soh`, with the 90% interval. Nothing is put more than 30 years ahead."""

    soh: float
    date: datetime
    earliest: datetime
    latest: datetime
    odometer_km: Estimate | None
    method: str


class WarrantyRisk(Record):
    term: Term
    ends: datetime
    chance: float
    """Of falling below the term's SoH before it ends."""
    age_known: bool
    """If not, the term may end sooner, and the chance is the most that it can be."""


class Peers(Record):
    fade_a_year: float
    usual_fade_a_year: float
    fade_std: float


class Outlook(Record):
    version: Literal[1] = 1
    life: Life | None = None
    why_unknown: str | None = None
    warranty: list[WarrantyRisk] = []
    peers: Peers | None = None


class Summary(Record):
    """The few figures that a fleet's table needs."""

    version: Literal[1] = 1
    model_version: int
    layout: Layout
    pack_type: str
    scale: Scale | None = None
    capacity_ah: Estimate | None = None
    why_unknown: str | None = None
    methods: list[Method] = []
    charges_used: int = 0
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
    soc_method: str | None = None
    weakest_cells: list[int] = []
    outlying_cells: list[int] = []


class Charge(Record):
    """One method's reading of one charge."""

    time: datetime
    method: Method
    capacity_ah: float
    std_ah: float
    soc_start: float | None
    soc_end: float | None
    stray: bool
    pooled: bool = True
    """False for a model's reading of a charge that was also counted."""


class EpisodeRecord(Record):
    activity: Activity
    start: datetime
    end: datetime
    charge_ah: float


class Detail(Record):
    """The evidence behind a summary."""

    version: Literal[1] = 1
    charges: list[Charge] = []
    history: list[CapacityPoint] = []
    cells: list[Cell] = []
    episodes: list[EpisodeRecord] = []


def utc(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)
