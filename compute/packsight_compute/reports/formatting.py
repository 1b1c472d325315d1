"""Format and order figures, the same in the terminal and on pages."""

import math

from packsight_compute.queries.health import VehicleHealth
from packsight_compute.results.schema import Estimate

UNKNOWN = "unknown"


def percent(estimate: Estimate | None) -> str:
    """Format a fraction in per cent without the sign, such as "93.1 (91.0–95.2)"."""
    if estimate is None:
        return UNKNOWN
    return _with_interval(estimate.over(0.01), decimals=1)


def amp_hours(estimate: Estimate | None) -> str:
    """Format a capacity to three significant figures, or to whole ampere-hours from 100 Ah up."""
    if estimate is None:
        return UNKNOWN
    whole_digits = math.floor(math.log10(estimate.value)) + 1
    return _with_interval(estimate, decimals=max(0, 3 - whole_digits))


def bms_error(health: VehicleHealth) -> str:
    """Format the RMS of the BMS's SoC less ours, in percentage points."""
    error = health.summary.bms_soc_error if health.summary else None
    return f"{100 * error.rms:.1f} points" if error else UNKNOWN


def end_of_life(health: VehicleHealth) -> str:
    """Format the forecast month with the years of its interval, such as "2031-04 (2029–2035)"."""
    life = health.forecast.life
    return f"{life.date:%Y-%m} ({life.earliest:%Y}–{life.latest:%Y})" if life else UNKNOWN


def cell_list(health: VehicleHealth, max_cells: int = 3) -> str:
    """List the weakest cells, with a star on those that stand out, such as "17*, 4, 60"."""
    summary = health.summary
    if not (summary and summary.weakest_cells):
        return UNKNOWN if health.vehicle.cells else "not reported"
    weakest = summary.weakest_cells[:max_cells]
    return ", ".join(f"{cell}*" if cell in summary.outlying_cells else str(cell) for cell in weakest)


def worst_first(vehicles: list[VehicleHealth]) -> list[VehicleHealth]:
    """Sort by rising SoH and then by id, with the vehicles of unknown SoH last."""

    def order(health: VehicleHealth) -> tuple[float, str]:
        return health.soh.value if health.soh else math.inf, health.vehicle.id

    return sorted(vehicles, key=order)


def _with_interval(estimate: Estimate, decimals: int) -> str:
    return f"{estimate.value:.{decimals}f} ({estimate.low:.{decimals}f}–{estimate.high:.{decimals}f})"
