"""A vehicle's Pack page: a map of its cells, the cells over time, and one cell's figures."""

from dataclasses import dataclass

from dash import dcc, html
from plotly.colors import sample_colorscale

from packsight_compute.queries.health import VehicleHealth, vehicle_detail, vehicle_health
from packsight_compute.reports.facts import Fact, estimate_fact
from packsight_compute.reports.formatting import UNKNOWN
from packsight_compute.results.schema import (
    CellHealth,
    CellLeak,
    CellWeeks,
    Estimate,
    PackHealth,
    Spread,
    VehicleSummary,
)
from packsight_dashboard.figures.cell_charts import cell_heat_map, cell_history
from packsight_dashboard.figures.style import GOOD_TO_BAD
from packsight_dashboard.framework.components import (
    Component,
    cards,
    columns,
    href,
    muted,
    notice,
    panel,
    table,
    tabs,
)
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.pages.vehicle_frame import vehicle_page
from packsight_models.alert_rules.findings import AlertKind


@dataclass(frozen=True, kw_only=True)
class CellMetric:
    """One way to compare a cell with the pack's median cell."""

    name: str
    """The field of `CellHealth` that holds it, and the value of `by` in the page's URL."""
    label: str
    unit: str
    min_colour_limit: float
    """The colours span at least this much each way, in `unit`, so that a healthy pack looks even."""
    high_is_bad: bool
    help_text: str
    scale: float = 100
    """What an estimate is multiplied by to give `unit`."""

    def value(self, cell: CellHealth) -> float | None:
        """Return a cell's value in `unit`, or None if it is unknown."""
        stored: Estimate | float | None = getattr(cell, self.name)
        return self.scale * stored.value if isinstance(stored, Estimate) else stored

    def interval_text(self, cell: CellHealth) -> str:
        """Return the ends of a cell's 90% interval in `unit`, or an empty string if it has none."""
        stored: Estimate | float | None = getattr(cell, self.name)
        if not isinstance(stored, Estimate):
            return ""
        low, high = sorted((self.scale * stored.low, self.scale * stored.high))
        return f"{low:+.1f} to {high:+.1f}"


# The colour limits were chosen by judgement. The first three lie at or near the default limits of the alerts.
_CAPACITY = CellMetric(
    name="capacity",
    label="Capacity",
    unit="%",
    min_colour_limit=6,
    high_is_bad=False,
    help_text="From how its voltage curve is stretched and shifted against the median cell's.",
)
_SOC_OFFSET = CellMetric(
    name="soc_offset",
    label="Offset",
    unit="points",
    min_colour_limit=5,
    high_is_bad=False,
    help_text="Its SoC less the median cell's, with the pack at 90%.",
)
_RESISTANCE = CellMetric(
    name="resistance",
    label="Resistance",
    unit="%",
    min_colour_limit=35,
    high_is_bad=True,
    help_text="From its voltage under steady load.",
)
_SELF_DISCHARGE = CellMetric(
    name="self_discharge",
    label="Drift",
    unit="points a month",
    min_colour_limit=3,
    high_is_bad=False,
    help_text="How its SoC moves against the other cells'. It is negative for a cell that is sinking.",
    # The stored figure is a loss.
    scale=-100,
)
_LEAKAGE_CURRENT = CellMetric(
    name="leakage_current_ma",
    label="Leakage",
    unit="mA",
    min_colour_limit=5,
    high_is_bad=True,
    help_text="The steady current that would drain what it loses beyond the other cells.",
    scale=1,
)
_VOLTAGE_DEVIATION = CellMetric(
    name="deviation_mv",
    label="Voltage",
    unit="mV",
    min_colour_limit=30,
    high_is_bad=False,
    help_text="At low current, over the last two weeks with data.",
)
_METRICS = (_CAPACITY, _SOC_OFFSET, _RESISTANCE, _SELF_DISCHARGE, _LEAKAGE_CURRENT, _VOLTAGE_DEVIATION)

_METRIC_BY_ALERT_KIND = {
    AlertKind.CELL_DRIFT: _SOC_OFFSET,
    AlertKind.CELL_OFFSET: _SOC_OFFSET,
    AlertKind.CELL_RESISTANCE: _RESISTANCE,
}
"""The metric that shows each kind of alert best. For other kinds, the first known metric is shown."""

_MAX_REPLACEMENT_CARDS = 2
_HATCHED_BACKGROUND = "repeating-linear-gradient(45deg, #fff 0 4px, #ccc 4px 8px)"


@dataclass(frozen=True)
class _Selection:
    """The vehicle, cell and metric that the page shows."""

    vehicle_id: str
    cell: CellHealth
    metric: CellMetric

    def url(self, *, cell: CellHealth | None = None, metric: CellMetric | None = None) -> str:
        """Return the page's URL with another cell or another metric selected."""
        cell = cell or self.cell
        metric = metric or self.metric
        return href("/pack", id=self.vehicle_id, by=metric.name, cell=cell.number)


def layout(context: PageContext) -> Component:
    """Lay out /pack?id=VEHICLE&by=METRIC&cell=NUMBER. The metric and the cell may be left out."""
    health = vehicle_health(context.store, context.text("id"))
    summary = health.summary
    if not summary:
        return vehicle_page(health, "Pack", *map(notice, health.notes))
    sections = [_pack_cards(summary.pack)] if summary.pack else []
    detail = vehicle_detail(context.store, health.vehicle.id)
    known_metrics = [metric for metric in _METRICS if _is_known(metric, detail.cells)]
    if not known_metrics:
        return vehicle_page(health, "Pack", *sections, _cells_unknown_notice(health))

    cell = _selected_cell(context, summary, detail.cells)
    metric = _selected_metric(context, health, cell, known_metrics)
    selection = _Selection(health.vehicle.id, cell, metric)
    sections += [
        _cell_map_panel(selection, detail.cells, known_metrics, summary.outlying_cells),
        _cell_detail_columns(selection, detail.cell_weeks),
    ]
    return vehicle_page(health, "Pack", *sections)


def _is_known(metric: CellMetric, cells: list[CellHealth]) -> bool:
    return any(metric.value(cell) is not None for cell in cells)


def _cells_unknown_notice(health: VehicleHealth) -> Component:
    if health.vehicle.cells:
        return notice("Its cells are unknown. Too little was logged at low current.")
    return notice("Its cells are unknown. It does not report each cell's voltage.")


def _selected_cell(context: PageContext, summary: VehicleSummary, cells: list[CellHealth]) -> CellHealth:
    """Return the cell that the URL names, or else the weakest. A number that no cell has gives the first."""
    number = context.integer("cell") or next(iter(summary.weakest_cells), 1)
    return next((cell for cell in cells if cell.number == number), cells[0])


def _selected_metric(
    context: PageContext, health: VehicleHealth, cell: CellHealth, known_metrics: list[CellMetric]
) -> CellMetric:
    """Return the metric that the URL names, else the one that shows the cell's alert, else the first."""
    for metric in known_metrics:
        if metric.name == context.text("by"):
            return metric
    alert_metrics = [
        _METRIC_BY_ALERT_KIND[alert.kind]
        for alert in health.standing_alerts
        if alert.cell == cell.number and alert.kind in _METRIC_BY_ALERT_KIND
    ]
    if alert_metrics and alert_metrics[0] in known_metrics:
        return alert_metrics[0]
    return known_metrics[0]


# The pack as a whole


def _pack_cards(pack: PackHealth) -> Component:
    spread_facts = _spread_facts(pack.spread) if pack.spread else []
    return cards(
        [*map(_leak_fact, pack.leaks), *_limiting_cell_facts(pack), *_gain_facts(pack), *spread_facts]
    )


def _leak_fact(leak: CellLeak) -> Fact:
    current = leak.leakage_current_ma
    return Fact(
        label=f"Leak in cell {leak.cell}" if leak.cell else "Leak in the lowest cell",
        value=f"{current.value:.1f} mA",
        detail=(
            f"{current.low:.1f} to {current.high:.1f} mA. "
            f"It loses {100 * leak.self_discharge.value:.1f} points of SoC a month."
        ),
        method="Its present loss against the other cells, after what the balancer makes up.",
    )


def _limiting_cell_facts(pack: PackHealth) -> list[Fact]:
    if not pack.limiting_cell:
        return []
    fact = Fact(
        label="First to be empty",
        value=f"Cell {pack.limiting_cell}",
        detail=f"Cell {pack.first_full_cell} is the first to be full." if pack.first_full_cell else "",
        method="A pack stops when any one cell does.",
    )
    return [fact]


def _gain_facts(pack: PackHealth) -> list[Fact]:
    gains_by_label = {"Gain from rebalancing": pack.rebalancing_gain}
    for cell_count, gain in list(pack.replacing_gain.items())[:_MAX_REPLACEMENT_CARDS]:
        noun = "cells" if cell_count > 1 else "cell"
        gains_by_label[f"Gain from replacing {cell_count} {noun}"] = gain
    help_text = "A share of the pack's present capacity, from its cells' capacities and offsets."
    return [
        estimate_fact(label, gain, "{:.1%}", help_text, "") for label, gain in gains_by_label.items() if gain
    ]


def _spread_facts(spread: Spread) -> list[Fact]:
    help_text = "The least SoC between the highest cell and the lowest that would explain their voltages."
    facts = [
        estimate_fact("Spread of SoC", spread.soc, "{:.1%}", help_text, ""),
        estimate_fact("Its growth in a month", spread.growth, "{:+.1%}", help_text, "It needs more weeks."),
    ]
    if spread.lowest_cell and spread.lowest_share:
        detail = f"in {spread.lowest_share:.0%} of recent readings"
        facts.append(Fact("Most often lowest", f"Cell {spread.lowest_cell}", detail, "As the BMS names it."))
    return facts


# The map of cells


def _cell_map_panel(
    selection: _Selection, cells: list[CellHealth], known_metrics: list[CellMetric], outlying_cells: list[int]
) -> Component:
    metric = selection.metric
    colour_limit = max(metric.min_colour_limit, *(abs(metric.value(cell) or 0) for cell in cells))
    tiles = [_cell_tile(selection, cell, colour_limit, cell.number in outlying_cells) for cell in cells]
    legend = (
        f"Against the median cell, to ±{colour_limit:.0f} {metric.unit}. "
        "Orange is worse, blue better; a star marks one that stands out."
    )
    return panel(
        "Cells",
        tabs(metric.label, {other.label: selection.url(metric=other) for other in known_metrics}),
        html.Div(tiles, className="cells"),
        muted(legend),
        help_text=metric.help_text,
    )


def _cell_tile(selection: _Selection, cell: CellHealth, colour_limit: float, is_outlier: bool) -> Component:
    metric = selection.metric
    value = metric.value(cell)
    if value is None:
        value_text = UNKNOWN
        background = _HATCHED_BACKGROUND
    else:
        value_text = f"{value:+.1f} {metric.unit}"
        badness = value if metric.high_is_bad else -value
        (background,) = sample_colorscale(GOOD_TO_BAD, [0.5 + badness / colour_limit / 2])
    return dcc.Link(
        f"{cell.number}*" if is_outlier else str(cell.number),
        href=selection.url(cell=cell),
        title=f"Cell {cell.number}: {value_text}",
        className="current" if cell is selection.cell else "",
        style={"background": background},
    )


# One cell, and the cells over time


def _cell_detail_columns(selection: _Selection, weeks: CellWeeks) -> Component:
    cell = selection.cell
    title = f"Cell {cell.number}"
    # A leak has no weekly series. It is the slope of the offset, which has one.
    metric = _SOC_OFFSET if selection.metric in (_SELF_DISCHARGE, _LEAKAGE_CURRENT) else selection.metric
    weekly_values: list[list[float]] = getattr(weeks, metric.name, [])
    if len(weekly_values) < 2:
        return columns(panel(title, _cell_table(cell)))
    history = cell_history(weeks.time, weekly_values, cell.number, f"{metric.label}, {metric.unit}")
    return columns(panel(title, _cell_table(cell), history), _heat_map_panel(metric, weeks, weekly_values))


def _cell_table(cell: CellHealth) -> Component:
    rows = []
    for metric in _METRICS:
        value = metric.value(cell)
        value_text = "unknown: too little data" if value is None else f"{value:+.1f} {metric.unit}"
        rows.append([metric.label, value_text, metric.interval_text(cell)])
    bcr_figures = {
        "Balancing current ratio": cell.bcr,
        "Fusion weight": cell.fusion_weight,
        "SoH by that ratio": cell.soh,
    }
    rows += [[label, f"{value:.3f}", ""] for label, value in bcr_figures.items() if value is not None]
    return table(["", "Against the median cell", "90% interval"], rows)


def _heat_map_panel(metric: CellMetric, weeks: CellWeeks, weekly_values: list[list[float]]) -> Component:
    latest_week = weekly_values[-1]
    colour_limit = max(metric.min_colour_limit, *(100 * abs(value) for value in latest_week))
    return panel(
        f"{metric.label} over time",
        cell_heat_map(weeks.time, weekly_values, metric.unit, colour_limit, metric.high_is_bad),
        muted("Click a row for that cell."),
        help_text=metric.help_text,
    )
