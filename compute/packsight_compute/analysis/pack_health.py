"""Turn a vehicle's accumulated cell data into figures for each cell and for the pack.

The route depends on what the vehicle reports: its balancer's currents, every cell's voltage, or only the
highest and lowest cell voltage. See docs/methods/cells.md.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from packsight_compute.analysis.accumulators.balancing import BalancingAccumulator, BalancingState
from packsight_compute.analysis.accumulators.cells import CellAccumulator, CellVoltageState
from packsight_compute.results.schema import CellHealth, CellLeak, CellWeeks, Estimate, PackHealth, Spread
from packsight_models.alert_rules.cell_rules import cell_findings
from packsight_models.alert_rules.findings import AlertKind, Finding
from packsight_models.alert_rules.leak_rules import spread_findings
from packsight_models.alert_rules.trends import TrendLimits
from packsight_models.numerics.arrays import Floats, Ints, evenly_spaced_indices
from packsight_models.numerics.statistics import nan_median
from packsight_models.pack.deviation import outlying_cells
from packsight_models.pack.history import CellHistory
from packsight_models.pack.leaks import LossRate, find_leaks
from packsight_models.pack.limiting_cells import WEAKEST_LISTED, pack_limits, weakest_first
from packsight_models.pack.spread import spread_trend
from packsight_models.pack.tracking import CAPACITY_DEFICIT, OFFSET, RESISTANCE, CellStates
from packsight_models.protocol.timestamps import DAY_S, WEEK_S, datetime_from_unix

# The values below were chosen by judgement.
_MAX_REPORTED_STD = {"capacity": 0.03, "soc_offset": 0.02, "resistance": 0.1, "self_discharge": 0.02}
"""A field of `CellHealth` is reported once the median cell's standard deviation is below this fraction."""
_MIN_SELF_DISCHARGE_SPAN_S = 14 * DAY_S
"""The shortest history from which self-discharge is reported, unless a cell is found to leak."""
_OFFSET_REFERENCE_SOC = 0.9
"""The pack's SoC at which each cell's SoC offset is reported."""
_MIN_CAPACITY_RATIO = 0.2
"""A floor on the median cell's capacity over any cell's, which keeps its inverse finite."""
_BCR_STD = 0.005
"""The error that all batches share in a capacity from the balancing current ratio, as a fraction."""
_BCR_RELATIVE_STD = 0.25
"""The share of a difference in capacity that it may miss, since it does not see lost lithium."""
_LEADING_WEAKEST = 2
"""This many of the cells that lack the most capacity or charge are listed right after the worst outlier."""
_MAX_WEEKS_SHOWN = 80
"""The most rows that a `CellWeeks` holds."""
_MAX_WEEKS_SHOWN_DAILY = 8
"""A history of up to this many weeks is kept day by day."""
_MIN_LOWEST_CELL_SHARE = 0.4
"""A cell that the BMS names as the lowest in this share of rows is reported as the weakest."""

_CELL_ALERTS_BY_CONCERN = (AlertKind.CELL_DRIFT, AlertKind.CELL_CAPACITY, AlertKind.CELL_RESISTANCE)


@dataclass(frozen=True)
class PackAssessment:
    """What is known of a pack's cells. Cells count from 1, and the most worrying comes first."""

    health: PackHealth | None = None
    cells: list[CellHealth] = field(default_factory=list)
    weeks: CellWeeks = field(default_factory=CellWeeks)
    weakest_cells: list[int] = field(default_factory=list)
    outlying_cells: list[int] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)


class _PerCell(NamedTuple):
    """One figure for every cell, with its standard deviation."""

    value: Floats
    std: Floats


def assess_pack(
    cells: CellAccumulator, balancing: BalancingAccumulator, limits: TrendLimits, rated_ah: float | None
) -> PackAssessment:
    """Assess the cells by the best route that the vehicle's data allows.

    Args:
        cells: What the cell voltages, or their extremes, have shown.
        balancing: What the balancer's currents have shown.
        limits: The limits of the trend rules.
        rated_ah: The rated capacity, which each cell's SoH needs.
    """
    state = cells.state
    tracked = cells.cell_states
    if tracked is None and not len(state.calm_deviations_v):
        return _assess_from_extremes(state, limits)
    assessment = _assess_from_deviations(state, balancing.why_not_used)
    if tracked is not None:
        assessment = _add_tracked_states(assessment, tracked, state, balancing, limits, rated_ah)
    outlying = assessment.outlying_cells
    leading = outlying[:1] + assessment.weakest_cells[:_LEADING_WEAKEST]
    weakest = _without_repeats(leading + outlying + assessment.weakest_cells)
    return replace(assessment, weakest_cells=weakest[:WEAKEST_LISTED])


def _assess_from_deviations(state: CellVoltageState, why_not_bcr: str | None) -> PackAssessment:
    """Rank the cells by their recent voltage against the median cell's. This needs no cell profile."""
    if len(state.calm_deviations_v):
        recent_days_v = state.calm_deviations_v
    else:
        recent_days_v = state.day_deviations_v[-1:].astype(float)
    deviations_v = nan_median(recent_days_v.T)
    cells = [
        CellHealth(number=number, deviation_mv=None if np.isnan(volts) else round(1000 * volts, 2))
        for number, volts in enumerate(deviations_v.tolist(), 1)
    ]
    lowest_first = np.argsort(deviations_v, kind="stable")
    return PackAssessment(
        health=PackHealth(route="cell_voltages", why_not_bcr=why_not_bcr),
        cells=cells,
        weakest_cells=[int(index) + 1 for index in lowest_first if deviations_v[index] < 0],
        outlying_cells=outlying_cells(deviations_v),
    )


def _add_tracked_states(
    assessment: PackAssessment,
    tracked: CellStates,
    state: CellVoltageState,
    balancing: BalancingAccumulator,
    limits: TrendLimits,
    rated_ah: float | None,
) -> PackAssessment:
    """Add each cell's capacity, SoC offset, resistance and self-discharge, and what follows from them."""
    history = CellHistory.of(state.day_time_s, state.day_history_rows)
    batches = balancing.usable_batches()
    uses_bcr = len(batches.bcr) > 0 and batches.bcr.shape[1] == len(assessment.cells)
    cells = assessment.cells
    if uses_bcr:
        deficit = _capacity_deficit_from_bcr(batches)
        cells = _with_bcr_figures(cells, batches, rated_ah)
    else:
        deficit = _PerCell(tracked.mean[:, CAPACITY_DEFICIT], tracked.std[:, CAPACITY_DEFICIT])
    leaks = find_leaks(state.daily_offsets, limits.cell_leak)
    rate = leaks.rate_on(len(history.time_s) - 1)
    deviations_v = state.day_deviations_v.astype(np.float32)
    findings = cell_findings(history, leaks, deviations_v, state.capacity_ah, limits)
    cell_leaks = _open_leaks(findings, rate, state.capacity_ah)
    figures = _reportable_figures(tracked, deficit)
    if cell_leaks or _is_rate_known(rate, history):
        figures["self_discharge"] = _PerCell(*rate)
        figures["leakage_current_ma"] = _PerCell(*rate.as_current_ma(state.capacity_ah))

    health = PackHealth(
        route="bcr" if uses_bcr else "cell_voltages", why_not_bcr=balancing.why_not_used, leaks=cell_leaks
    )
    weakest = assessment.weakest_cells
    if "capacity" in figures and uses_bcr:
        # An active balancer already gives the pack its cells' mean capacity, so no cell limits it.
        level_when_full = -deficit.value / 2
        weakest = weakest_first(level_when_full, deficit.value)
    elif "capacity" in figures:
        health = _with_limiting_cells(health, tracked, deficit)
        weakest = weakest_first(tracked.mean[:, OFFSET], deficit.value)

    outlying = _without_repeats(_alerted_cells(findings) + assessment.outlying_cells)
    faulty_sensors = set((np.flatnonzero(tracked.faulty) + 1).tolist())
    return PackAssessment(
        health=health,
        cells=_with_estimates(cells, figures, faulty_sensors),
        weeks=_weekly_history(history, reported=set(figures)),
        weakest_cells=[cell for cell in weakest if cell not in faulty_sensors],
        outlying_cells=[cell for cell in outlying if cell not in faulty_sensors],
        findings=findings,
    )


def _capacity_deficit_from_bcr(batches: BalancingState) -> _PerCell:
    """Return the median cell's capacity over each cell's, less 1."""
    capacity = 1 + batches.bcr.mean(axis=0)
    relative_capacity = capacity / np.median(capacity)
    deficit = 1 / relative_capacity - 1
    variance = batches.bcr.var(axis=0) + _BCR_STD**2 + (_BCR_RELATIVE_STD * deficit) ** 2
    return _PerCell(deficit, np.sqrt(variance))


def _with_bcr_figures(
    cells: list[CellHealth], batches: BalancingState, rated_ah: float | None
) -> list[CellHealth]:
    updated = []
    for index, cell in enumerate(cells):
        capacity_ah = round(float(batches.capacity_ah[:, index].mean()), 4)
        figures = {
            "bcr": round(float(batches.bcr[:, index].mean()), 4),
            "fusion_weight": round(float(batches.fusion_weight[:, index].mean()), 4),
            "soh": round(capacity_ah / rated_ah, 4) if rated_ah else None,
        }
        updated.append(cell.model_copy(update=figures))
    return updated


def _reportable_figures(tracked: CellStates, deficit: _PerCell) -> dict[str, _PerCell]:
    """Return the figures that the data has narrowed enough, by their field names in `CellHealth`."""
    std = tracked.std
    figures = {
        "capacity": _PerCell(1 / np.maximum(1 + deficit.value, _MIN_CAPACITY_RATIO) - 1, deficit.std),
        "soc_offset": _PerCell(*tracked.offset_at(_OFFSET_REFERENCE_SOC)),
        "resistance": _PerCell(tracked.mean[:, RESISTANCE], std[:, RESISTANCE]),
    }
    return {name: each for name, each in figures.items() if np.median(each.std) < _MAX_REPORTED_STD[name]}


def _is_rate_known(rate: LossRate, history: CellHistory) -> bool:
    is_long_enough = np.ptp(history.time_s) >= _MIN_SELF_DISCHARGE_SPAN_S
    return bool(is_long_enough and np.median(rate.std) < _MAX_REPORTED_STD["self_discharge"])


def _open_leaks(findings: list[Finding], rate: LossRate, capacity_ah: float) -> list[CellLeak]:
    """List the cells that have a standing drift finding and still lose charge, the fastest first."""
    current_ma = rate.as_current_ma(capacity_ah)
    leaks = []
    for finding in findings:
        if finding.kind is AlertKind.CELL_DRIFT and not finding.cleared:
            # A pack that reports only its extremes has one rate, whichever cell its BMS names.
            index = finding.cell - 1 if finding.cell and len(rate.value) > 1 else 0
            leak = CellLeak(
                cell=finding.cell,
                self_discharge=Estimate.around(rate.value[index], rate.std[index]),
                leakage_current_ma=Estimate.around(current_ma.value[index], current_ma.std[index]),
            )
            if leak.self_discharge.low > 0:
                leaks.append(leak)
    return sorted(leaks, key=lambda leak: -leak.self_discharge.value)


def _with_estimates(
    cells: list[CellHealth], figures: dict[str, _PerCell], faulty_sensors: set[int]
) -> list[CellHealth]:
    updated = []
    for index, cell in enumerate(cells):
        if cell.number not in faulty_sensors:
            estimates = {
                name: Estimate.around(each.value[index], each.std[index]) for name, each in figures.items()
            }
            cell = cell.model_copy(update=estimates)
        updated.append(cell)
    return updated


def _with_limiting_cells(health: PackHealth, tracked: CellStates, deficit: _PerCell) -> PackHealth:
    """Add the cells that limit the pack, and the gains from mending them."""
    # A cell whose sensor is faulty is taken to be like the median cell.
    soc_offset = np.where(tracked.faulty, 0.0, tracked.mean[:, OFFSET])
    capacity_deficit = np.where(tracked.faulty, 0.0, deficit.value)
    limits = pack_limits(soc_offset, capacity_deficit, tracked.std[:, OFFSET], deficit.std)
    return PackHealth(
        route=health.route,
        why_not_bcr=health.why_not_bcr,
        leaks=health.leaks,
        limiting_cell=limits.first_empty,
        first_full_cell=limits.first_full,
        rebalancing_gain=_as_estimate(limits.by_rebalancing),
        replacing_gain={count: _as_estimate(gain) for count, gain in limits.by_replacing.items()},
    )


def _alerted_cells(findings: list[Finding]) -> list[int]:
    """List the cells that have a standing finding, the most worrying kind first."""
    return [
        finding.cell
        for kind in _CELL_ALERTS_BY_CONCERN
        for finding in findings
        if finding.kind is kind and finding.cell and not finding.cleared
    ]


def _weekly_history(history: CellHistory, reported: set[str]) -> CellWeeks:
    days = _days_to_show(history.time_s)
    tables = {"soc_offset": history.offset, "capacity": history.capacity, "resistance": history.resistance}
    shown = {
        name: table[days].astype(float).round(4).tolist()
        for name, table in tables.items()
        if name in reported
    }
    return CellWeeks(time=[datetime_from_unix(time_s) for time_s in history.time_s[days]], **shown)


def _days_to_show(day_time_s: Floats) -> Ints:
    """Choose the last day of each week, or every day of a short history."""
    week_ends = np.flatnonzero(np.diff(day_time_s // WEEK_S, append=np.inf))
    if len(week_ends) <= _MAX_WEEKS_SHOWN_DAILY:
        return np.arange(len(day_time_s))
    return week_ends[evenly_spaced_indices(len(week_ends), _MAX_WEEKS_SHOWN)]


def _assess_from_extremes(state: CellVoltageState, limits: TrendLimits) -> PackAssessment:
    """Assess a pack that reports only its highest and lowest cell voltage."""
    trend = spread_trend(state.spread_time_s, state.soc_spreads) if len(state.soc_spreads) else None
    if not trend:
        return PackAssessment()
    lowest_cell, lowest_share = _most_often_lowest(state.lowest_cell_numbers)
    spread = Spread(
        soc=Estimate.around(trend.now, trend.now_std),
        growth=Estimate.around(*trend.growth) if trend.growth else None,
        lowest_cell=lowest_cell,
        lowest_share=round(lowest_share, 2) if lowest_cell else None,
    )
    leaks = find_leaks(trend.lowest_cell, limits.cell_leak)
    findings = spread_findings(trend.widening, leaks, state.capacity_ah, limits)
    weakest = []
    if lowest_cell and lowest_share >= _MIN_LOWEST_CELL_SHARE:
        weakest = [lowest_cell]
        findings = [each if each.cleared else replace(each, cell=lowest_cell) for each in findings]
    rate = leaks.rate_on(len(trend.widening) - 1)
    health = PackHealth(route="extremes", spread=spread, leaks=_open_leaks(findings, rate, state.capacity_ah))
    return PackAssessment(health=health, weakest_cells=weakest, findings=findings)


def _most_often_lowest(cell_numbers: Ints) -> tuple[int | None, float]:
    """Return the cell that the BMS named most often, and the share of rows that named it."""
    if not len(cell_numbers):
        return None, 0.0
    cell, count = Counter(cell_numbers.tolist()).most_common(1)[0]
    return cell, count / len(cell_numbers)


def _as_estimate(value_low_high: Floats) -> Estimate:
    value, low, high = value_low_high.round(4).tolist()
    return Estimate(value=value, low=low, high=high)


def _without_repeats(cells: list[int]) -> list[int]:
    return list(dict.fromkeys(cells))
