"""The bodies of the routes for the model registry."""

from datetime import datetime

from pydantic import Field

from packsight.web.schemas.common import ResponseBody
from packsight_compute.registry.versions import ModelKind, ModelState
from packsight_models.calibration.field.calibration import SocScale


class TrainingData(ResponseBody):
    """The data that a model version was made from."""

    vehicles: list[str]
    """The vehicles whose data were read."""
    from_: datetime = Field(alias="from")
    """The start of the data."""
    to: datetime
    """The end of the data."""
    counted: int
    """The number of charges that had been counted for the whole pack type by then."""
    charges: int
    """The number of charges that the version was fitted to."""
    tested_on: list[str] = Field(default_factory=list)
    """After retraining: the vehicles that were held out to judge the version."""
    lab_profile: str | None = None
    """For a cell profile: a digest of the laboratory profile that the pack type had then."""


class SohShift(ResponseBody):
    """How the fleet's SoH figures would move if a version were used. SoH is a fraction."""

    against: int | None
    """The version that it was compared with, or null for none."""
    vehicles: int
    """The number of vehicles compared."""
    mean: float
    """The mean change of SoH."""
    largest: dict[str, float]
    """The largest changes of SoH, by vehicle."""
    newly_known: int
    """The number of vehicles that would gain a SoH."""
    newly_unknown: int
    """The number of vehicles that would lose their SoH."""


class ModelMetrics(ResponseBody):
    """How well a model version does. Which fields are present depends on its kind."""

    voltage_error_mv: float | None = None
    """For a cell profile: its voltage error near rest, in mV."""
    scale: SocScale | None = None
    """For a cell profile: what its SoC scale was taken from."""
    note: str | None = None
    """For a cell profile: why the fit failed, or why the laboratory profile was set aside or is in doubt."""
    error: float | None = None
    """For a capacity model: its error on held-out vehicles, as a fraction of rated capacity."""
    baseline_error: float | None = None
    """For a capacity model: the error of always giving the mean capacity."""
    current_error: float | None = None
    """After retraining: the error of the version that was in use."""
    soh_shift: SohShift | None = None
    """After a preview: how the fleet's figures would move."""


class ModelVersion(ResponseBody):
    """One version of a pack type's cell profile or capacity model."""

    id: int
    """The version's number."""
    pack_type: str
    """The pack type that it models."""
    kind: ModelKind
    """A cell `profile`, or a capacity model: `network`, `lssvm`, or the agents' pruned CNN, `onboard`."""
    state: ModelState
    """`promoted` is in use, `retired` was replaced, `rejected` was not good enough, and `undone` was
    taken out of use by an operator."""
    parent_id: int | None
    """The version that it was derived from, or null."""
    replaced_id: int | None
    """The version that it replaced, which undoing goes back to, or null."""
    data: TrainingData
    """What it was made from."""
    metrics: ModelMetrics
    """How well it does."""
    created: datetime
    """When it was made."""
