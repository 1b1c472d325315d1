"""The pack page: a map of the cells, each cell over time, and one cell's figures."""

from typing import NamedTuple

from dash import dcc, html
from plotly.colors import sample_colorscale

from packsight_compute.queries.health import vehicle_detail, vehicle_health
from packsight_compute.reports.facts import Fact, estimate_fact
from packsight_compute.reports.formatting import UNKNOWN
from packsight_compute.results.schema import CellHealth, Estimate, PackHealth
from packsight_dashboard.figures.history import cell_heat_map, cell_history
from packsight_dashboard.figures.style import GOOD_TO_BAD
from packsight_dashboard.framework.callbacks import PageContext
from packsight_dashboard.framework.components import (
    Component,
    cards,
    columns,
    href,
    notice,
    panel,
    quiet,
    table,
    tabs,
)
from packsight_dashboard.pages.vehicle import vehicle_page
from packsight_models.alert_rules.findings import AlertKind


class Measure(NamedTuple):
    """The colours reach to at least `least_reach`, so that a healthy pack looks even."""

    label: str
    unit: str
    least_reach: float
    bad_is_high: bool
    method: str


_MEASURES = {
    "capacity": Measure("Capacity", "%", 6, False, "From how far its SoC swings against the median cell's."),
    "soc_offset": Measure(
        "Offset", "points", 5, False, "Its SoC less the median cell's, with the pack at 90%."
    ),
    "resistance": Measure("Resistance", "%", 35, True, "From its voltage under steady load."),
    "self_discharge": Measure(
        "Drift", "points a month", 3, True, "The SoC that it loses beyond the median cell."
    ),
    "deviation_mv": Measure("Voltage", "mV", 30, False, "At low current, over the last two weeks with data."),
}
_SHOWS = {
    AlertKind.CELL_DRIFT: "soc_offset",
    AlertKind.CELL_OFFSET: "soc_offset",
    AlertKind.CELL_RESISTANCE: "resistance",
}


def layout(visit: PageContext) -> Component:
    health, detail = (
        vehicle_health(visit.store, visit.text("id")),
        vehicle_detail(visit.store, visit.text("id")),
    )
    if not (summary := health.summary):
        return vehicle_page(health, "Pack", *map(notice, health.notes))
    sections = [cards(_facts(summary.pack))] if summary.pack else []
    known = [name for name in _MEASURES if any(_value(cell, name) is not None for cell in detail.cells)]
    if not known:
        why = (
            "Too little was logged at low current."
            if health.vehicle.cells
            else "It does not report each cell's voltage."
        )
        return vehicle_page(health, "Pack", *sections, notice(f"Its cells are unknown. {why}"))

    number = visit.whole("cell") or next(iter(summary.weakest_cells), 1)
    cell = next((cell for cell in detail.cells if cell.number == number), detail.cells[0])
    telling = next(
        (_SHOWS[a.kind] for a in health.standing_alerts if a.cell == cell.number and a.kind in _SHOWS), None
    )
    by = next(name for name in (visit.text("by"), telling, *known) if name in known)
    measure, values = _MEASURES[by], [_value(own, by) for own in detail.cells]
    reach = max(measure.least_reach, *(abs(value or 0) for value in values))
    chooser = tabs(
        measure.label,
        {_MEASURES[n].label: href("/pack", id=health.vehicle.id, by=n, cell=cell.number) for n in known},
    )
    tiles = [
        dcc.Link(
            f"{own.number}{'*' * (own.number in summary.outlying_cells)}",
            href=href("/pack", id=health.vehicle.id, by=by, cell=own.number),
            title=f"Cell {own.number}: {UNKNOWN if value is None else f'{value:+.1f} {measure.unit}'}",
            className="current" * (own is cell),
            style={"background": _colour(value, reach, measure)},
        )
        for own, value in zip(detail.cells, values, strict=True)
    ]
    key = quiet(
        f"Against the median cell, to ±{reach:.0f} {measure.unit}. "
        "Orange is worse, blue better; a star marks one that stands out."
    )
    sections.append(panel("Cells", chooser, html.Div(tiles, className="cells"), key, method=measure.method))

    weekly = "soc_offset" if by == "self_discharge" else by
    chosen, weeks, measure = [_figures(cell)], getattr(detail.cell_weeks, weekly, None), _MEASURES[weekly]
    over_time = []
    if weeks and len(weeks) > 1:
        time, title = detail.cell_weeks.time, f"{measure.label}, {measure.unit}"
        chosen.append(cell_history(time, weeks, cell.number, title))
        reach = max(measure.least_reach, *(100 * abs(value) for value in weeks[-1]))
        heat_map = cell_heat_map(time, weeks, measure.unit, reach, measure.bad_is_high)
        over_time.append(
            panel(
                f"{measure.label} over time",
                heat_map,
                quiet("Click a row for that cell."),
                method=measure.method,
            )
        )
    return vehicle_page(health, "Pack", *sections, columns(panel(f"Cell {cell.number}", *chosen), *over_time))


def _value(cell: CellHealth, name: str) -> float | None:
    found: Estimate | float | None = getattr(cell, name)
    return 100 * found.value if isinstance(found, Estimate) else found


def _colour(value: float | None, reach: float, measure: Measure) -> str:
    if value is None:
        return "repeating-linear-gradient(45deg, #fff 0 4px, #ccc 4px 8px)"
    return str(sample_colorscale(GOOD_TO_BAD, [0.5 + value / reach / (2 if measure.bad_is_high else -2)])[0])


def _figures(cell: CellHealth) -> Component:
    rows = []
    for name, measure in _MEASURES.items():
        found, value = getattr(cell, name), _value(cell, name)
        ends = f"{100 * found.low:+.1f} to {100 * found.high:+.1f}" if isinstance(found, Estimate) else ""
        rows.append(
            [
                measure.label,
                "unknown: too little data" if value is None else f"{value:+.1f} {measure.unit}",
                ends,
            ]
        )
    balancing = {
        "Balancing current ratio": cell.bcr,
        "Fusion weight": cell.fusion_weight,
        "SoH by that ratio": cell.soh,
    }
    rows += [[label, f"{value:.3f}", ""] for label, value in balancing.items() if value is not None]
    return table(["", "Against the median cell", "90% interval"], rows)


def _facts(pack: PackHealth) -> list[Fact]:
    facts = []
    if pack.limiting_cell:
        full = f"Cell {pack.first_full_cell} is the first to be full." if pack.first_full_cell else ""
        facts.append(
            Fact(
                "First to be empty",
                f"Cell {pack.limiting_cell}",
                full,
                "A pack stops when any one cell does.",
            )
        )
    gains = {"Gain from rebalancing": pack.rebalancing_gain}
    gains |= {
        f"Gain from replacing {n} cell{'s' * (n > 1)}": gain
        for n, gain in list(pack.replacing_gain.items())[:2]
    }
    method = "A share of the pack's present capacity, from its cells' capacities and offsets."
    facts += [estimate_fact(label, gain, "{:.1%}", method, "") for label, gain in gains.items() if gain]
    if spread := pack.spread:
        method = "The least SoC between the highest cell and the lowest that would explain their voltages."
        facts.append(estimate_fact("Spread of SoC", spread.soc, "{:.1%}", method, ""))
        facts.append(
            estimate_fact("Its growth in a month", spread.growth, "{:+.1%}", method, "It needs more weeks.")
        )
        if spread.lowest_cell and spread.lowest_share:
            share = f"in {spread.lowest_share:.0%} of recent readings"
            facts.append(
                Fact("Most often lowest", f"Cell {spread.lowest_cell}", share, "As the BMS names it.")
            )
    return facts
