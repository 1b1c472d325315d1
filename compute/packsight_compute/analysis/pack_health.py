"""Turn what was followed of a vehicle's cells into its figures, by the best route that its signals allow."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from packsight_compute.analysis.accumulators.balancing import BalancingAccumulator
from packsight_compute.analysis.accumulators.cells import CellAccumulator
from packsight_compute.results.schema import CellHealth, CellWeeks, Estimate, PackHealth, Spread
from packsight_models.alert_rules.findings import AlertKind, Finding
from packsight_models.alert_rules.trends import CellHistory, TrendLimits, cell_findings, spread_findings
from packsight_models.numerics.arrays import Floats, evenly_spaced_indices
from packsight_models.numerics.statistics import nan_median
from packsight_models.pack.deviation import outlying_cells
from packsight_models.pack.limiting_cells import WEAKEST_LISTED, pack_limits, weakest_first
from packsight_models.pack.spread import spread_trend
from packsight_models.pack.tracking import CAPACITY_DEFICIT, DRIFT, OFFSET, RESISTANCE, CellStates
from packsight_models.protocol.timestamps import datetime_from_unix

# A figure is given once the data has narrowed it to this, which is about half of what was assumed.
_TOLD = {"capacity": 0.025, "soc_offset": 0.02, "resistance": 0.1, "self_discharge": 0.02}
_DRIFT_NEEDS_S = 14 * 86400
_BCR_STD = 0.005
_MOST_WEEKS = 80
_USUALLY_LOWEST = 0.4
_WORRY = (AlertKind.CELL_DRIFT, AlertKind.CELL_CAPACITY, AlertKind.CELL_RESISTANCE)


@dataclass
class PackAssessment:
    health: PackHealth | None = None
    cells: list[CellHealth] = field(default_factory=list)
    weeks: CellWeeks = field(default_factory=CellWeeks)
    weakest: list[int] = field(default_factory=list)
    outlying: list[int] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)


def assess_pack(
    watch: CellAccumulator, balancing: BalancingAccumulator, limits: TrendLimits, rated_ah: float | None
) -> PackAssessment:
    now, calm_v = watch.tracker.now, watch.calm_deviations_v
    if not (now or len(calm_v)):
        return _by_extremes(watch, limits)
    recent_v = nan_median((calm_v if len(calm_v) else watch.deviations_v[-1:].astype(float)).T)
    figures: list[dict[str, Any]] = [
        {"number": n, "deviation_mv": None if np.isnan(v) else round(1000 * v, 2)}
        for n, v in enumerate(recent_v.tolist(), 1)
    ]
    lowest = [int(cell) + 1 for cell in np.argsort(recent_v, kind="stable") if recent_v[cell] < 0]
    pack = PackAssessment(
        PackHealth(route="cell_voltages", why_not_bcr=balancing.why_not),
        weakest=lowest,
        outlying=outlying_cells(recent_v),
    )
    if now:
        history = CellHistory.of(watch.days_s, watch.figures)
        _add_states(pack, figures, now, history, balancing, rated_ah)
        pack.findings = cell_findings(history, watch.deviations_v.astype(np.float32), limits)
        alerted = [
            f.cell for kind in _WORRY for f in pack.findings if f.kind is kind and f.cell and not f.cleared
        ]
        faulty = set((np.flatnonzero(now.faulty) + 1).tolist())
        pack.outlying = [cell for cell in dict.fromkeys(alerted + pack.outlying) if cell not in faulty]
        pack.weakest = [cell for cell in pack.weakest if cell not in faulty]
    pack.weakest = list(dict.fromkeys(pack.outlying + pack.weakest))[:WEAKEST_LISTED]
    pack.cells = [CellHealth(**own) for own in figures]
    return pack


def _add_states(
    pack: PackAssessment,
    figures: list[dict[str, Any]],
    now: CellStates,
    history: CellHistory,
    balancing: BalancingAccumulator,
    rated_ah: float | None,
) -> None:
    offset, shortfall, std = now.mean[:, OFFSET], now.mean[:, CAPACITY_DEFICIT], now.std
    bcr, weights, capacity_ah = balancing.valid.transpose(1, 0, 2)
    shortfall_std = now.shortfall_std
    if batches := len(bcr) > 0 and bcr.shape[1] == len(offset):
        size = (1 + bcr.mean(axis=0)) / np.median(1 + bcr.mean(axis=0))
        shortfall, shortfall_std = 1 / size - 1, np.hypot(bcr.std(axis=0), _BCR_STD)
        for own, *columns in zip(figures, bcr.T, weights.T, capacity_ah.T, strict=True):
            ratio, weight, ah = (round(float(column.mean()), 4) for column in columns)
            own |= {
                "bcr": ratio,
                "fusion_weight": weight,
                "soh": round(ah / rated_ah, 4) if rated_ah else None,
            }
    found = {
        "capacity": (1 / np.maximum(1 + shortfall, 0.2) - 1, shortfall_std),
        "soc_offset": now.offset_at(0.9),
        "resistance": (now.mean[:, RESISTANCE], std[:, RESISTANCE]),
    }
    if np.ptp(history.time_s) >= _DRIFT_NEEDS_S:
        found["self_discharge"] = -30 * now.mean[:, DRIFT], 30 * std[:, DRIFT]
    told = {name for name, (_, stds) in found.items() if np.median(stds) < _TOLD[name]}
    for name in told:
        for own, value, own_std, faulty in zip(figures, *found[name], now.faulty, strict=True):
            own[name] = None if faulty else Estimate.around(value, own_std)

    pack.health = PackHealth(route="bcr" if batches else "cell_voltages", why_not_bcr=balancing.why_not)
    if "capacity" in told:
        sound = ~now.faulty
        room = pack_limits(offset * sound, shortfall * sound, std[:, OFFSET], shortfall_std)
        gains = {
            "limiting_cell": room.first_empty,
            "first_full_cell": room.first_full,
            "rebalancing_gain": _estimate(room.by_rebalancing),
            "replacing_gain": {count: _estimate(gain) for count, gain in room.by_replacing.items()},
        }
        # An active balancer already gives the pack its cells' mean, so none of them limits it.
        pack.health = pack.health if batches else pack.health.model_copy(update=gains)
        pack.weakest = weakest_first(-shortfall / 2 if batches else offset, shortfall)
    weeks = np.flatnonzero(np.diff(history.time_s // (7 * 86400), append=np.inf))
    weeks = (
        weeks[evenly_spaced_indices(len(weeks), _MOST_WEEKS)]
        if len(weeks) > 8
        else np.arange(len(history.time_s))
    )
    tables = {"soc_offset": history.high, "capacity": history.capacity, "resistance": history.resistance}
    shown = {
        name: table[weeks].astype(float).round(4).tolist() for name, table in tables.items() if name in told
    }
    pack.weeks = CellWeeks(time=[datetime_from_unix(time_s) for time_s in history.time_s[weeks]], **shown)


def _by_extremes(watch: CellAccumulator, limits: TrendLimits) -> PackAssessment:
    trend = spread_trend(watch.spreads_s, watch.spreads) if len(watch.spreads) else None
    if not trend:
        return PackAssessment()
    counts: Counter[int] = Counter(watch.lowest[:, 1].tolist())
    cell, share = next(((n, count / counts.total()) for n, count in counts.most_common(1)), (None, 0.0))
    spread = Spread(
        soc=Estimate.around(trend.now, trend.now_std),
        growth=Estimate.around(*trend.growth) if trend.growth else None,
        lowest_cell=cell,
        lowest_share=round(share, 2) if cell else None,
    )
    usual = [cell] if cell and share >= _USUALLY_LOWEST else []
    findings = spread_findings(trend.time_s, trend.widened, limits)
    findings = [replace(found, cell=cell) if usual and not found.cleared else found for found in findings]
    return PackAssessment(PackHealth(route="extremes", spread=spread), weakest=usual, findings=findings)


def _estimate(figures: Floats) -> Estimate:
    value, low, high = figures.round(4).tolist()
    return Estimate(value=value, low=low, high=high)
