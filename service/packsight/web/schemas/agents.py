"""The bodies of the routes for on-board agents and for rollouts."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from packsight.web.schemas.common import RequestBody, ResponseBody
from packsight_compute.ota.rollouts import DEFAULT_SHARE
from packsight_models.protocol.nameplate import MAX_SERIES, Chemistry


class EnrolmentCode(ResponseBody):
    """A one-time code with which an agent enrols."""

    code: str
    """The code, for `packsight-edge enrol`."""


class AgentNameplate(RequestBody):
    """The pack that an agent is configured for."""

    rated_ah: float
    """The rated capacity, in Ah."""
    chemistry: Chemistry
    """The cells' chemistry."""
    series: int
    """The number of cells in series."""


class Enrolment(ResponseBody):
    """What an agent keeps from its enrolment."""

    vehicle: str
    """The vehicle's id."""
    token: str
    """The vehicle's token. Its earlier tokens no longer work."""
    root: str
    """The Update Framework's root metadata as JSON text, which the agent trusts from now on."""


class Refusal(RequestBody):
    """A bundle that an agent would not run."""

    sha256: str
    """The bundle's SHA-256, in hexadecimal."""
    reason: str
    """Why the agent refused it."""


class AgentAlert(BaseModel):
    """An alert that the safety rules raised on board."""

    model_config = ConfigDict(allow_inf_nan=False, use_attribute_docstrings=True)

    kind: str = Field(max_length=40)
    """Its kind. One that this server does not know is passed over."""
    severity: str = Field(max_length=40)
    """`warning` or `critical`."""
    cell: int | None = Field(None, ge=1, le=MAX_SERIES)
    """The cell that it is about, counted from 1."""
    first_s: float
    """When it was raised, in Unix seconds by the vehicle's clock."""
    last_s: float
    """When it was last seen, likewise."""
    message: str = Field(max_length=400, pattern=r"^[^\x00]*$")
    """What was seen."""
    unconfirmed: bool = False
    """Whether it may be the sensor."""


class AgentStatus(BaseModel):
    """What an agent reports about itself. Unknown fields are ignored, since a later agent may send more."""

    model_config = ConfigDict(allow_inf_nan=False, str_max_length=400, use_attribute_docstrings=True)

    bundle: int
    """The number of the bundle that it runs, or 0 for none."""
    bundle_since: float | None = Field(None, ge=0, le=9e9)
    """The time from which it has run that bundle, in Unix seconds."""
    refused: list[Refusal] = Field([], max_length=50)
    """The bundles that it has refused."""
    update_problem: str | None = None
    """Why its last check for updates failed."""
    converted: dict[str, str] = Field({}, max_length=50)
    """The unit of each signal that it converts from its source."""
    input_warnings: list[str] = Field([], max_length=50)
    """What is wrong with its source's rows, such as a reversed current."""
    source_problem: str | None = None
    """Why its source gives no rows, or what is doubtful about those that it gives."""
    method: str | None = None
    """The SoC method that it runs."""
    soc: float | None = None
    """Its latest SoC, as a fraction."""
    capacity_ah: float | None = None
    """Its latest capacity estimate, in Ah."""
    bcr: list[float] | None = Field(None, max_length=MAX_SERIES)
    """Each cell's balancing current ratio."""
    alerts: list[AgentAlert] = Field([], max_length=50)
    """Its latest alerts. The server raises them too."""
    spool: dict[str, int] = Field({}, max_length=20)
    """Counts of its unsent data: `rows`, `bytes`, `refused_batches` and `rows_given_up`."""


class Agent(AgentStatus):
    """An enrolled agent. It has only `vehicle`, `group` and `assigned` until it first reports."""

    vehicle: str
    """The vehicle's id."""
    group: str | None
    """The vehicle's group, or null."""
    assigned: int
    """The number of the bundle that is signed for it, or 0 for none."""
    bundle: int = 0
    """The number of the bundle that it runs, or 0 for none."""


class RolloutRequest(RequestBody):
    """The rollout to start."""

    pack_type: str
    """The pack type whose promoted models are sent."""
    group: str | None = None
    """The only group of vehicles to reach. Without it, all groups are reached."""
    method: Literal["sigma-delta", "ahinf"] = "sigma-delta"
    """The SoC method that the agents will run."""
    share: float = DEFAULT_SHARE
    """The fraction of the vehicles that the second stage reaches, above 0 and up to 1."""
    hours: float | None = None
    """The hours of logged data that each stage is watched for. The default is the setting `rollout_hours`."""


class Rollout(ResponseBody):
    """A bundle of models on its way to a pack type's vehicles."""

    id: int
    """The rollout's number."""
    pack_type: str
    """The pack type."""
    bundle_id: int
    """The number of the bundle that it sends."""
    state: Literal["running", "paused", "finished", "rolled_back"]
    """Whether it is under way, and if not, how it ended."""
    message: str
    """Why it is in that state, or empty."""
    group: str | None
    """The only group that it reaches, or null for all."""
    share: float
    """The fraction of the vehicles that its second stage reaches."""
    hours: float
    """The hours of logged data that each stage is watched for."""
    stage: Literal["canary", "share", "all"]
    """The stage that it has reached."""
    vehicles: int
    """The number of vehicles that have been assigned the bundle."""
    created: datetime
    """When it was started."""


class BundleContents(ResponseBody):
    """What a bundle was made of."""

    profile: int
    """The model version of its cell profile."""
    network: int | None
    """The model version of its capacity network, or null for none."""
    method: str
    """Its SoC method."""


class CanaryVerdict(ResponseBody):
    """How one vehicle does with a bundle. An error is the RMS of on-board SoC minus the cloud's."""

    vehicle: str
    """The vehicle's id."""
    runs: int | None
    """The bundle that it last reported running, or null if it has not reported."""
    hours: float
    """The hours of its data with this bundle that have been analysed."""
    error: float | None
    """Its SoC error with this bundle, as a fraction, or null."""
    error_before: float | None
    """Its SoC error before this bundle, as a fraction, or null."""
    verdict: Literal["waiting", "fine", "worse"]
    """Whether it has shown the bundle to be fine or worse."""
    why: str | None
    """The reason for any verdict but `fine`."""


class RolloutDetail(Rollout):
    """A rollout, with its bundle and its vehicles."""

    made_of: BundleContents
    """What its bundle was made of."""
    watched: list[CanaryVerdict]
    """A verdict for each vehicle that it has reached."""
