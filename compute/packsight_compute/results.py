"""What an analysis stores for each vehicle. Additions need defaults, so that older results still open."""

from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict

from packsight_models.capacity.evidence import Method
from packsight_models.field.calibration import Scale
from packsight_models.field.episodes import Activity
from packsight_models.field.layout import Layout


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
    soc_start: float
    soc_end: float
    stray: bool


class CapacityPoint(Estimate):
    time: datetime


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
