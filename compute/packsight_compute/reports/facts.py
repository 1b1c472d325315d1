"""Put a vehicle's figures into words, the same on its page and in its health report."""

from typing import NamedTuple

from packsight_compute.queries.health import VehicleHealth
from packsight_compute.reports.formatting import UNKNOWN
from packsight_compute.results.schema import DegradationModes, Estimate, VehicleSummary, WarrantyRisk
from packsight_models.calibration.field.calibration import SocScale

_SOH_METHOD = "The capacity that the pack has now, over that of a new pack."
_CAPACITY_MEANING = "The charge between the vehicle's own empty and full, without hidden buffers."
_LAB_CAPACITY_MEANING = "The charge between the empty and the full of the cells' laboratory profile."
_CAPACITY_METHOD = "Counted charge over the change in SoC."
_LIFE_METHOD = (
    "When the SoH reaches the pack type's end of life, from its own history and that of packs like it."
)
_ENERGY_METHOD = "Capacity times the open-circuit voltage, from full to empty."
_RESISTANCE_METHOD = (
    "The voltage's answer to load, at like temperature and SoC, by a line through the months."
)
_CYCLES_METHOD = (
    "The charge drawn in driving over the rated capacity. The odometer fills in what was not logged."
)
_LITHIUM_METHOD = (
    "Lithium that no longer cycles (LLI), by half-cell curves fitted to its early and its latest charges."
)
_ANODE_METHOD = "Active material that the anode has lost (LAM), by the same fit."
_CATHODE_METHOD = "Active material that the cathode has lost (LAM), by the same fit."


class Fact(NamedTuple):
    """One figure, ready to be shown."""

    label: str
    value: str
    detail: str
    """The figure's interval, or why it is unknown."""
    method: str
    """How it is worked out."""


def estimate_fact(
    label: str,
    estimate: Estimate | None,
    template: str,
    method: str,
    why_unknown: str,
    detail_suffix: str = "",
) -> Fact:
    """Describe an estimate with its interval.

    Args:
        label: What the figure is called.
        estimate: The figure, or None if it is unknown.
        template: The format of one number, such as "{:.1f} Ah".
        method: How the figure is worked out.
        why_unknown: The detail that is shown if there is no estimate.
        detail_suffix: Text that follows the interval.
    """
    if estimate is None:
        return Fact(label, UNKNOWN, why_unknown, method)
    low_without_unit = template.format(estimate.low).split()[0].rstrip("%")
    detail = f"90% interval {low_without_unit} to {template.format(estimate.high)}{detail_suffix}"
    return Fact(label, template.format(estimate.value), detail, method)


def health_facts(health: VehicleHealth) -> list[Fact]:
    """Describe the SoH, the capacity, the end of life and the usable energy, in that order."""
    return [_soh_fact(health), _capacity_fact(health), _end_of_life_fact(health), _energy_fact(health)]


def wear_facts(health: VehicleHealth) -> list[Fact]:
    """Describe the resistance growth and the full cycles. There is nothing to say without an analysis."""
    if health.summary is None:
        return []
    return [_resistance_fact(health.summary), _cycles_fact(health.summary)]


def degradation_facts(modes: DegradationModes) -> list[Fact]:
    """Describe the lost lithium, and what each electrode has lost."""
    losses = [
        ("Lost lithium", modes.lost_lithium, _LITHIUM_METHOD),
        ("Lost anode material", modes.lost_anode, _ANODE_METHOD),
        ("Lost cathode material", modes.lost_cathode, _CATHODE_METHOD),
    ]
    since = f"; since {modes.since:%b %Y}" if modes.since else ""
    return [
        estimate_fact(label, loss, "{:.1%}", method, "", since)
        if loss
        else Fact(label, "not identified", "", method)
        for label, loss, method in losses
    ]


def warranty_line(risk: WarrantyRisk) -> str:
    """Describe one warranty term, and the chance of breaking it."""
    term = risk.term
    chance = "under 1%" if risk.chance < 0.01 else f"{risk.chance:.0%}"
    line = (
        f"{term.soh:.0%} SoH to {term.years:g} years or {term.km:,.0f} km, "
        f"which ends about {risk.ends:%b %Y}: the chance of falling below it is {chance}"
    )
    if risk.age_known:
        return f"{line}."
    return f"{line}, or less if the term ends sooner. Its in-service date would tell."


def _why_no_capacity(health: VehicleHealth) -> str:
    return "Its capacity is unknown." if health.summary else "It has no current analysis."


def _soh_fact(health: VehicleHealth) -> Fact:
    if not health.capacity_ah:
        why_unknown = _why_no_capacity(health)
    elif health.vehicle.spec.rated_ah:
        why_unknown = "Its rating is gross, and the usable share is not given."
    else:
        why_unknown = "It has no rated capacity."
    method = f"{_SOH_METHOD} {health.soh_baseline or ''}".strip()
    return estimate_fact("State of health", health.soh, "{:.1%}", method, why_unknown)


def _capacity_fact(health: VehicleHealth) -> Fact:
    rated_ah = health.vehicle.spec.rated_ah
    rating = f"; rated {rated_ah:g} Ah, {health.rating or 'taken as usable'}" if rated_ah else ""
    is_on_lab_scale = health.summary and health.summary.scale is SocScale.LABORATORY
    meaning = _LAB_CAPACITY_MEANING if is_on_lab_scale else _CAPACITY_MEANING
    method = f"{meaning} {health.basis or _CAPACITY_METHOD}"
    why_unknown = "The note above says why."
    return estimate_fact("Capacity", health.capacity_ah, "{:.1f} Ah", method, why_unknown, rating)


def _end_of_life_fact(health: VehicleHealth) -> Fact:
    life = health.forecast.life
    if not (life and health.summary):
        why_unknown = health.forecast.why_unknown or _why_no_capacity(health)
        return Fact("End of life", UNKNOWN, why_unknown, _LIFE_METHOD)
    if life.latest <= health.summary.last_time:
        return Fact("End of life", "reached", f"It is below {life.soh:.0%} SoH.", _LIFE_METHOD)
    interval = f"90% interval {life.earliest:%b %Y} to {life.latest:%b %Y}"
    return Fact(f"Reaches {life.soh:.0%} SoH", f"{life.date:%b %Y}", interval, _LIFE_METHOD)


def _energy_fact(health: VehicleHealth) -> Fact:
    energy = health.summary.energy if health.summary else None
    usable_kwh = energy.usable_kwh if energy else None
    why_unknown = "Its cell's voltage curve is unknown." if health.capacity_ah else _why_no_capacity(health)
    return estimate_fact("Usable energy", usable_kwh, "{:.1f} kWh", _ENERGY_METHOD, why_unknown)


def _resistance_fact(summary: VehicleSummary) -> Fact:
    resistance = summary.resistance
    growth = resistance.growth if resistance else None
    since = f"; since {resistance.since:%b %Y}" if resistance else ""
    why_unknown = "It needs three months of driving."
    return estimate_fact("Resistance growth", growth, "{:+.0%}", _RESISTANCE_METHOD, why_unknown, since)


def _cycles_fact(summary: VehicleSummary) -> Fact:
    cycles = summary.cycles
    if cycles is None:
        value = UNKNOWN
        detail = "No driving could be counted."
    elif cycles.lifetime is None:
        value = f"{cycles.logged:,.0f}"
        detail = f"logged since {cycles.since:%b %Y}"
    else:
        value = f"about {cycles.lifetime:,.0f}"
        detail = f"over {summary.odometer_km:,.0f} km; {cycles.logged:,.0f} were logged"
    return Fact("Full cycles", value, detail, _CYCLES_METHOD)
