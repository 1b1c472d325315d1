"""Gather charge against voltage from a vehicle's charges, and estimate its degradation modes."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from packsight_compute.analysis.blocks import BlockSeries
from packsight_compute.results.schema import DegradationModes, Estimate, VoltageCurve
from packsight_models.calibration.degradation.modes import Loss, ModeEstimate, estimate_modes
from packsight_models.calibration.degradation.stitching import (
    BIN_V,
    Fragment,
    StitchedCurve,
    cut_fragment,
    gentlest,
)
from packsight_models.preprocessing.count_windows import charge_spans
from packsight_models.preprocessing.layout import Layout
from packsight_models.protocol.timestamps import datetime_from_unix

_FRAGMENTS_PER_BLOCK = 16
"""A block keeps this many of its fragments, which bounds a checkpoint's size. Chosen by judgement."""

_CELLS_UNKNOWN = "It needs a cell's voltage, and so the pack's chemistry, series count and size."


@dataclass(slots=True)
class DegradationState:
    """The fragments of all blocks so far, in time order."""

    fragments: list[Fragment] = field(default_factory=list)


@dataclass(frozen=True)
class DegradationResult:
    """A vehicle's modes, and the curves from which they were read."""

    modes: DegradationModes
    curves: list[VoltageCurve]


class DegradationAccumulator:
    """Keeps the longest of each block's gentle charges."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.state = DegradationState()

    def add(self, series: BlockSeries) -> None:
        """Take in the charges that end in the block."""
        cell_series = series.cell_series
        spans = charge_spans(cell_series, series.episodes)
        cuts = [
            cut_fragment(cell_series, first_row, last_row)
            for first_row, last_row in spans
            if series.block.contains(cell_series.time_s[last_row])
        ]
        fragments = gentlest([fragment for fragment in cuts if fragment])
        longest = sorted(fragments, key=lambda fragment: len(fragment.charge_ah))[-_FRAGMENTS_PER_BLOCK:]
        self.state.fragments += sorted(longest, key=lambda fragment: fragment.time_s)

    def result(self, pack_swap_s: float | None) -> DegradationResult:
        """Compare the present pack's last weeks with its first. `pack_swap_s` is when it was put in."""
        layout = self._layout
        if not (layout.chemistry and layout.series and layout.nominal_ah):
            return DegradationResult(DegradationModes(why_not_identified=_CELLS_UNKNOWN), [])
        fragments = [
            each for each in self.state.fragments if pack_swap_s is None or each.time_s > pack_swap_s
        ]
        estimate = estimate_modes(fragments, layout.chemistry, layout.nominal_ah)
        modes = DegradationModes(
            since=datetime_from_unix(round(estimate.early.time_s)) if estimate.early else None,
            lost_lithium=_as_estimate(estimate.lost_lithium),
            lost_anode=_as_estimate(estimate.lost_anode),
            lost_cathode=_as_estimate(estimate.lost_cathode),
            why_not_identified=estimate.why_not_identified,
        )
        return DegradationResult(modes, _voltage_curves(estimate))


def _as_estimate(loss: Loss | None) -> Estimate | None:
    return Estimate.around(loss.value, loss.std) if loss else None


def _voltage_curves(estimate: ModeEstimate) -> list[VoltageCurve]:
    """Return the curves, with their charge counted from the lowest voltage that both reach."""
    early = estimate.early
    now = estimate.now
    if now is None:
        return []
    if early is None:
        return [_voltage_curve("now", now, now.cell_v[0])]
    origin_v = max(early.cell_v[0], now.cell_v[0])
    return [_voltage_curve("early", early, origin_v), _voltage_curve("now", now, origin_v)]


def _voltage_curve(period: Literal["early", "now"], curve: StitchedCurve, origin_v: float) -> VoltageCurve:
    middle_v = curve.cell_v[:-1] + BIN_V / 2
    return VoltageCurve(
        period=period,
        start=datetime_from_unix(curve.times_s[0]),
        end=datetime_from_unix(curve.times_s[-1]),
        charges=len(curve.times_s),
        c_rate=round(curve.c_rate, 3),
        cell_v=middle_v.round(3).tolist(),
        charge_ah=(curve.charge_at(middle_v) - curve.charge_at(origin_v)).round(2).tolist(),
        dq_dv_ah_per_v=(np.diff(curve.charge_ah) / BIN_V).round(1).tolist(),
    )
