"""Print the fleet's health as a table, for `packsight report` and `packsight demo`."""

from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Column, Table

if TYPE_CHECKING:
    from packsight_compute.queries.health import VehicleHealth

_PIPED_WIDTH = 160
"""The table's width in a file or a pipe, in characters. Rich's default of 80 would fold the rows."""

_LEGEND = "Brackets hold 90% intervals. SoH is capacity over a new pack's usable capacity."
_RATING_NOT_STATED = (
    "Ratings are taken as usable. If one is gross, say so with `packsight pack-type NAME --rating gross`."
)


def print_health_table(vehicles: "list[VehicleHealth]") -> None:
    """Print a row for each vehicle, the worst first, and then the standing alerts and the notes."""
    from packsight_compute.reports.formatting import worst_first

    # Vehicle ids are users' text, so nothing here is read as markup.
    console = Console(markup=False, highlight=False, emoji=False)
    if not vehicles:
        console.print("The fleet has no vehicles yet: add some with `packsight import`.")
        return
    if not console.is_terminal:
        console.width = _PIPED_WIDTH
    vehicles = worst_first(vehicles)
    console.print(_table(vehicles))
    console.print(_LEGEND)
    if any(health.soh and not health.rating for health in vehicles):
        console.print(_RATING_NOT_STATED)
    if any(health.summary and health.summary.outlying_cells for health in vehicles):
        console.print("* This cell stands out from its pack.")
    for line in _alerts_and_notes(vehicles):
        console.print(line, soft_wrap=True)


def _table(vehicles: "list[VehicleHealth]") -> Table:
    rows = [_row(health) for health in vehicles]
    columns = [Column(heading, overflow="fold") for heading in rows[0]]
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        table.add_row(*row.values())
    return table


def _row(health: "VehicleHealth") -> dict[str, str]:
    """Return one vehicle's text for each column, by the column's heading."""
    from packsight_compute.reports.formatting import amp_hours, bms_error, cell_list, end_of_life, percent

    vehicle = health.vehicle
    return {
        "Vehicle": f"{vehicle.id} (simulated)" if vehicle.simulated else vehicle.id,
        "SoH, %": percent(health.soh),
        "Capacity, Ah": amp_hours(health.capacity_ah),
        "End of life": end_of_life(health),
        "Charges": str(health.summary.charges_used) if health.summary else "",
        "BMS SoC off by": bms_error(health),
        "Weakest cells": cell_list(health),
        "Data to": str(vehicle.last_time.astype("datetime64[D]")),
    }


def _alerts_and_notes(vehicles: "list[VehicleHealth]") -> list[str]:
    alerts = [alert for health in vehicles for alert in health.standing_alerts]
    alerts.sort(key=lambda alert: alert.urgency)
    alert_lines = [
        f"Alert {alert.id}, {alert.severity}. {alert.vehicle}: {alert.title}. {alert.message}"
        for alert in alerts
    ]
    note_lines = [f"{health.vehicle.id}: {note}" for health in vehicles for note in health.notes]
    return alert_lines + note_lines
