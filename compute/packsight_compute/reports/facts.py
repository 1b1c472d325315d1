"""A vehicle's figures in words, the same on its page and in its report."""

from datetime import datetime
from typing import NamedTuple

from packsight_compute.queries.health import VehicleHealth
from packsight_compute.reports.formatting import UNKNOWN
from packsight_compute.results.schema import EndOfLife, Estimate, WarrantyRisk

_SOH = "The charge that the pack holds now, over its rated capacity."
_LIFE = "When the SoH reaches the pack type's end of life, from its own history and that of packs like it."
_ENERGY = "Capacity times the open-circuit voltage, from full to empty."
_RESISTANCE = "The voltage's answer to load, at like temperature and SoC, by a line through the months."
_CYCLES = "The charge drawn in driving over the rated capacity. The odometer fills in what was not logged."


class Fact(NamedTuple):
    """`detail` is the interval, or why the value is unknown."""

    label: str
    value: str
    detail: str
    method: str


def estimate_fact(
    label: str, found: Estimate | None, spelling: str, method: str, why: str, more: str = ""
) -> Fact:
    if found is None:
        return Fact(label, UNKNOWN, why, method)
    value, low, high = (spelling.format(number) for number in (found.value, found.low, found.high))
    return Fact(label, value, f"90% interval {low.split()[0].rstrip('%')} to {high}{more}", method)


def health_facts(health: VehicleHealth) -> list[Fact]:
    summary, rated_ah, life = health.summary, health.vehicle.spec.rated_ah, health.outlook.life
    why = "Its capacity is unknown." if summary else "It has no current analysis."
    basis = health.basis or "Counted charge over the change in SoC."
    rated, no_life = f"; rated {rated_ah:g} Ah" if rated_ah else "", health.outlook.why_unknown or why
    no_soh = "It has no rated capacity." if health.capacity_ah else why
    return [
        estimate_fact("State of health", health.soh, "{:.1%}", _SOH, no_soh),
        estimate_fact("Capacity", health.capacity_ah, "{:.1f} Ah", basis, "The note above says why.", rated),
        _end_of_life(life, summary.last_time)
        if life and summary
        else Fact("End of life", UNKNOWN, no_life, _LIFE),
        estimate_fact(
            "Usable energy",
            summary.energy.usable_kwh if summary and summary.energy else None,
            "{:.1f} kWh",
            _ENERGY,
            "Its cell's voltage curve is unknown." if health.capacity_ah else why,
        ),
    ]


def _end_of_life(life: EndOfLife, now: datetime) -> Fact:
    if life.latest <= now:
        return Fact("End of life", "reached", f"It is below {life.soh:.0%} SoH.", _LIFE)
    interval = f"90% interval {life.earliest:%b %Y} to {life.latest:%b %Y}"
    return Fact(f"Reaches {life.soh:.0%} SoH", f"{life.date:%b %Y}", interval, _LIFE)


def wear_facts(health: VehicleHealth) -> list[Fact]:
    if not (summary := health.summary):
        return []
    resistance, cycles = summary.resistance, summary.cycles
    since = f"; since {resistance.since:%b %Y}" if resistance else ""
    growth = resistance.growth if resistance else None
    facts = [
        estimate_fact(
            "Resistance growth", growth, "{:+.0%}", _RESISTANCE, "It needs three months of driving.", since
        )
    ]
    if cycles and cycles.lifetime is not None:
        detail = f"over {summary.odometer_km:,.0f} km; {cycles.logged:,.0f} were logged"
        return [*facts, Fact("Full cycles", f"about {cycles.lifetime:,.0f}", detail, _CYCLES)]
    if cycles:
        return [
            *facts,
            Fact("Full cycles", f"{cycles.logged:,.0f}", f"logged since {cycles.since:%b %Y}", _CYCLES),
        ]
    return [*facts, Fact("Full cycles", UNKNOWN, "No driving could be counted.", _CYCLES)]


def warranty_line(risk: WarrantyRisk) -> str:
    term, chance = risk.term, "under 1%" if risk.chance < 0.01 else f"{risk.chance:.0%}"
    return (
        f"{term.soh:.0%} SoH to {term.years:g} years or {term.km:,.0f} km, "
        f"which ends about {risk.ends:%b %Y}: the chance of falling below it is {chance}"
        + ("." if risk.age_known else ", or less if the term ends sooner. Its in-service date would tell.")
    )
