"""How figures are written and ordered, the same in the terminal and on pages."""

import math

from packsight_compute.queries.health import VehicleHealth
from packsight_compute.results.schema import Estimate

UNKNOWN = "unknown"


def percent(estimate: Estimate | None) -> str:
    return _with_interval(estimate.over(0.01), 1) if estimate else UNKNOWN


def amp_hours(estimate: Estimate | None) -> str:
    """To three significant figures, or whole ampere-hours."""
    if estimate is None:
        return UNKNOWN
    return _with_interval(estimate, max(0, 2 - math.floor(math.log10(estimate.value))))


def bms_error(health: VehicleHealth) -> str:
    """The RMS of the BMS's SoC less ours."""
    error = health.summary.bms_soc_error if health.summary else None
    return f"{100 * error.rms:.1f} points" if error else UNKNOWN


def end_of_life(health: VehicleHealth) -> str:
    """The month, and the years of its interval."""
    life = health.outlook.life
    return f"{life.date:%Y-%m} ({life.earliest:%Y}–{life.latest:%Y})" if life else UNKNOWN


def cell_list(health: VehicleHealth, most: int = 3) -> str:
    """The weakest cells, with a star on those that stand out."""
    if not (health.vehicle.cells or (health.summary and health.summary.weakest_cells)):
        return "not reported"
    if not (health.summary and health.summary.weakest_cells):
        return UNKNOWN
    outlying = health.summary.outlying_cells
    return ", ".join(
        f"{cell}*" if cell in outlying else str(cell) for cell in health.summary.weakest_cells[:most]
    )


def worst_first(vehicles: list[VehicleHealth]) -> list[VehicleHealth]:
    return sorted(
        vehicles, key=lambda health: (health.soh.value if health.soh else math.inf, health.vehicle.id)
    )


def _with_interval(estimate: Estimate, digits: int) -> str:
    return f"{estimate.value:.{digits}f} ({estimate.low:.{digits}f}–{estimate.high:.{digits}f})"
