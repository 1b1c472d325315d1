"""The bodies that report a vehicle's capacity, use and remaining life."""

from datetime import datetime
from typing import Literal

from packsight.web.schemas.alerts import Alert
from packsight.web.schemas.cells import PackHealth
from packsight.web.schemas.common import Estimate, ResponseBody, TimedEstimate
from packsight.web.schemas.vehicles import WarrantyTerm
from packsight_models.capacity.evidence import CapacityMethod


class Charge(ResponseBody):
    """One method's capacity estimate from one charge or workshop test."""

    time: datetime
    """The time of the charge or test."""
    method: CapacityMethod
    """Counted charge over the SoC from `voltage` or from the BMS (`bms_count`), a learned model
    (`network`, `lssvm`), a count between empty and full (`anchors`), a comparison with `peers`, or a
    `workshop` test."""
    capacity_ah: float
    """The estimate, in Ah."""
    std_ah: float
    """Its standard deviation, in Ah."""
    soc_start: float | None
    """The SoC at the start, as a fraction, or null."""
    soc_end: float | None
    """The SoC at the end, as a fraction, or null."""
    stray: bool
    """Whether the estimate is an outlier."""
    pooled: bool
    """False for an estimate that is not fused, such as a model's of a charge that was also counted."""


class Habits(ResponseBody):
    """The kinds of use that age a pack."""

    fast_charging: float | None
    """The fraction of the charge that was taken in at over 0.6C, or null."""
    hot: float | None
    """The fraction of the logged time spent above 35 °C, or null."""
    full: float | None
    """The fraction of the time spent above 95% SoC, or null."""
    logged: float
    """The fraction of all time that was logged."""


class SocError(ResponseBody):
    """A SoC that the vehicle reports minus Packsight's, over the rows that have both, as fractions."""

    mean: float
    """The mean difference."""
    rms: float
    """The root mean square of the difference."""
    p95: float
    """The size that 95% of the differences stay within."""


class Energy(ResponseBody):
    """The pack's energy at its open-circuit voltage, which a slow discharge comes close to."""

    usable_kwh: Estimate
    """The present energy, in kWh."""
    rated_kwh: float | None
    """The energy at rated capacity, in kWh, or null."""


class Resistance(ResponseBody):
    """The pack's internal resistance, at similar temperature and SoC."""

    since: datetime
    """The time of the baseline."""
    growth: Estimate
    """The growth since then, as a fraction of the baseline."""
    over_type: float
    """The ratio to the resistance of a typical pack of its type."""


class FullCycles(ResponseBody):
    """Equivalent full cycles: the net charge drawn in driving over the rated capacity."""

    since: datetime
    """The time from which cycles are counted."""
    logged: float
    """The cycles in the logged data."""
    estimated: float | None
    """The cycles including the distance that was not logged, or null."""
    lifetime: float | None
    """The cycles over the whole odometer reading, or null."""


class CapacityStep(ResponseBody):
    """A sudden change of capacity. A rise is taken as a new pack, and all baselines begin again there."""

    time: datetime
    """When the capacity changed."""
    share: float
    """The relative change: -0.1 is a fall of 10%."""


class DegradationModes(ResponseBody):
    """What ageing has taken from the cells within the log, as fractions of what they had at its start."""

    since: datetime | None
    """The middle of the early charges with which the latest are compared, or null."""
    lost_lithium: Estimate | None
    """The loss of lithium inventory (LLI), or null."""
    lost_anode: Estimate | None
    """The loss of active material (LAM) in the anode, or null."""
    lost_cathode: Estimate | None
    """The loss of active material in the cathode, or null."""
    why_not_identified: str | None
    """Why any of the three is null."""


class VoltagePoint(ResponseBody):
    """One bin of a curve of charge against voltage, which is stitched from the charges of some weeks."""

    period: Literal["early", "now"]
    """Whether the curve is of the first weeks of the present pack's log, or of the last."""
    start: datetime
    """When the first of the curve's charges ended."""
    end: datetime
    """When the last of them ended."""
    cell_v: float
    """A cell's voltage less a typical overpotential, in V."""
    charge_ah: float
    """The charge up to that voltage, in Ah. Both periods count from the same voltage."""
    dq_dv_ah_per_v: float
    """The incremental capacity, dQ/dV, in Ah/V."""


class EndOfLife(ResponseBody):
    """When the pack will reach its end-of-life SoH. No date is put more than 30 years ahead."""

    soh: float
    """The end-of-life SoH, as a fraction."""
    date: datetime
    """The best estimate of the date."""
    earliest: datetime
    """The start of the 90% interval."""
    latest: datetime
    """The end of the 90% interval."""
    odometer_km: Estimate | None
    """The odometer reading by then, in km, or null."""
    method: str
    """How the forecast was made."""


class WarrantyRisk(ResponseBody):
    """The chance that a pack breaks one term of its warranty."""

    term: WarrantyTerm
    """The term."""
    ends: datetime
    """When the term is expected to end for this vehicle."""
    chance: float
    """The probability of falling below the term's SoH before then, from 0 to 1."""
    age_known: bool
    """Whether the in-service date is known. If not, the term may end sooner, and `chance` be lower."""


class PeerFade(ResponseBody):
    """A pack's rate of fade beside that of its pack type, in SoH lost a year."""

    fade_a_year: float
    """This pack's rate."""
    usual_fade_a_year: float
    """The usual rate among its peers."""
    fade_std: float
    """The standard deviation that the difference is judged against."""


class Forecast(ResponseBody):
    """A vehicle's life forecast, and the capacity history behind it."""

    life: EndOfLife | None
    """The end of life, or null if it cannot be forecast."""
    why_unknown: str | None
    """Why the end of life cannot be forecast, or null."""
    warranty: list[WarrantyRisk]
    """The risk for each warranty term that can be judged."""
    peers: PeerFade | None
    """Its fade beside its peers', or null."""
    history: list[TimedEstimate]
    """The fused capacity week by week, in Ah."""


class VehicleHealth(ResponseBody):
    """A vehicle's entry in `packsight report --json`. What is unknown is null."""

    id: str
    """The vehicle's id."""
    rows: int
    """The number of stored rows."""
    cells: int | None
    """The number of cells whose voltages it reports."""
    first_time: datetime
    """The time of its first row."""
    last_time: datetime
    """The time of its last row."""
    capacity_ah: Estimate | None
    """Its present capacity, in Ah."""
    soh: Estimate | None
    """Its capacity over `baseline_ah`."""
    baseline_ah: float | None
    """The capacity that counts as a SoH of 100%, in Ah: the rating, or the usable share of a gross one."""
    rating: Literal["usable", "gross"] | None
    """What the operator has said of the rated capacity. If nothing, it is taken to be usable."""
    soh_baseline: str | None
    """What counts as a SoH of 100%, in words."""
    bms_capacity_ah: Estimate | None
    """The capacity that its BMS's SoC implies, in Ah."""
    soh_vs_peers: Estimate | None
    """Its capacity over the median of its pack type, which may be known even if the capacity is not."""
    why_unknown: str | None
    """Why the capacity is unknown, and what would settle it."""
    why_stale: str | None
    """Why the figures could not be renewed, if an analysis has failed since they were worked out."""
    retired: datetime | None
    """When the vehicle left service, or will."""
    pack_changed: datetime | None
    """When the pack that the figures describe was fitted, if a change of pack was recorded."""
    weakest_cells: list[int]
    """The most worrying cells, the worst first. A healthy pack has some too."""
    alerts: list[Alert]
    """Its alerts, the most urgent first and resolved ones last."""
    pack_health: PackHealth | None
    """How well its cells match."""
    habits: Habits | None
    """How it is used."""
    outlying_cells: list[int]
    """The cells that differ by more than the pack's scatter explains."""
    rated_ah: float | None
    """Its rated capacity, in Ah."""
    pack_type: str | None
    """The pack type that it was analysed as."""
    simulated: bool
    """Whether its data come from the simulator."""
    analysed_to: datetime | None
    """The time of the last row that was analysed."""
    basis: str | None
    """How the capacity was found, in words."""
    charges_used: int
    """The number of charges that the capacity rests on."""
    model_version: int | None
    """The version of the analysis's models that produced these figures."""
    bms_soc_error: SocError | None
    """The BMS's SoC minus Packsight's."""
    onboard_soc_error: SocError | None
    """The on-board agent's SoC minus Packsight's."""
    soc_method: str | None
    """The SoC method that the analysis used."""
    methods: list[CapacityMethod]
    """The methods that gave capacity evidence."""
    odometer_km: float | None
    """Its latest odometer reading, in km."""
    energy: Energy | None
    """Its energy."""
    resistance: Resistance | None
    """Its internal resistance."""
    full_cycles: FullCycles | None
    """Its equivalent full cycles."""
    capacity_steps: list[CapacityStep]
    """Sudden changes of its capacity."""
    degradation: DegradationModes | None
    """The lithium and the active material that its cells have lost."""
    end_of_life: EndOfLife | None
    """When it will reach its end-of-life SoH."""
    why_no_forecast: str | None
    """Why the end of life cannot be forecast."""
    warranty: list[WarrantyRisk]
    """The risk for each warranty term that can be judged."""
    notes: list[str]
    """What is unknown or doubtful, and what would settle it."""
