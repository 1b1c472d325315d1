"""Estimate the degradation modes between two curves, and say why any of them is not identified."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packsight_models.calibration.degradation.curve_points import CurvePoints
from packsight_models.calibration.degradation.half_cell_fit import HalfCellFit, fit_half_cells
from packsight_models.calibration.degradation.stitching import (
    Fragment,
    StitchedCurve,
    covers,
    gentlest,
    stitch,
)
from packsight_models.numerics.statistics import Z_90
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.timestamps import DAY_S

# These constants were chosen by judgement.
_MIN_LOG_DAYS = 60
_PERIOD_DAYS = 45
_MAX_PERIOD_SHARE = 0.2
"""The early and the present period each last that long, but no more than this share of the log."""

_MAX_C_RATE = 0.6
_SLOW_C_RATE = 0.25
"""Above the first no fit is tried. Above the second, the current is blamed for a wide interval."""

_MIN_SHARED_SPAN = 0.4
_WIDE_SHARED_SPAN = 0.8
"""The same for the charge between the voltages that both curves reach, over the nominal capacity."""

_LFP_KNEES_V = (3.25, 3.42)
"""An LFP charge is placed only if it runs from below its plateau to above it."""

_MAX_FIRST_LOSS = 0.4

_USUAL_COST = 25.0
_MAX_COST = 200.0
"""Above the first cost, a fit's variances grow in proportion. Above the second, it is dropped."""

_COST_TEMPERATURE = 4.0
"""A fit's weight falls by the factor e for twice this much cost, since its errors are only roughly known."""

_MAX_HALF_INTERVAL = 0.05
"""A loss is identified if its interval reaches no further than this to either side."""

_NO_CHARGES = "No steady charge was logged closely enough to give a curve of charge against voltage."
_LOG_TOO_SHORT = f"It needs {_MIN_LOG_DAYS} days between the first and the last steady charge of this pack."
_LFP_PLATEAU = (
    "On the flat plateau of LFP the voltage shows neither electrode, and too few of its charges run right "
    "across it. A slow charge from nearly empty to full, now and again some months later, would settle it."
)
_NO_FIT = "No pair of electrode curves describes both its early and its present charges."


class Loss(NamedTuple):
    """A fraction that was lost, with its standard deviation."""

    value: float
    std: float


@dataclass(frozen=True)
class ModeEstimate:
    """What a pack's fragments show. A loss is None if it is not identified."""

    early: StitchedCurve | None = None
    now: StitchedCurve | None = None
    lost_cathode: Loss | None = None
    lost_anode: Loss | None = None
    lost_lithium: Loss | None = None
    why_not_identified: str | None = None


def estimate_modes(fragments: Sequence[Fragment], chemistry: Chemistry, nominal_ah: float) -> ModeEstimate:
    """Compare the last weeks of one pack's fragments, which are in time order, with the first."""
    if not fragments:
        return ModeEstimate(why_not_identified=_NO_CHARGES)
    if _span_days(fragments) < _MIN_LOG_DAYS:
        return ModeEstimate(now=stitch(gentlest(fragments)), why_not_identified=_LOG_TOO_SHORT)
    if chemistry is Chemistry.LFP:
        whole_charges = [fragment for fragment in fragments if covers(fragment, *_LFP_KNEES_V)]
        if not whole_charges or _span_days(whole_charges) < _MIN_LOG_DAYS:
            early, now = _early_and_now(fragments)
            reason = _too_fast(now.c_rate) if now.c_rate > _MAX_C_RATE else _LFP_PLATEAU
            return ModeEstimate(early, now, why_not_identified=reason)
        fragments = whole_charges
    return compare_curves(*_early_and_now(fragments), chemistry, nominal_ah)


def _span_days(fragments: Sequence[Fragment]) -> float:
    return (fragments[-1].time_s - fragments[0].time_s) / DAY_S


def _early_and_now(fragments: Sequence[Fragment]) -> tuple[StitchedCurve, StitchedCurve]:
    period_s = DAY_S * min(_PERIOD_DAYS, _MAX_PERIOD_SHARE * _span_days(fragments))
    early = [each for each in fragments if each.time_s <= fragments[0].time_s + period_s]
    now = [each for each in fragments if each.time_s >= fragments[-1].time_s - period_s]
    return stitch(gentlest(early)), stitch(gentlest(now))


def compare_curves(
    early: StitchedCurve, now: StitchedCurve, chemistry: Chemistry, nominal_ah: float
) -> ModeEstimate:
    """Estimate what was lost between two curves of one pack."""
    shared_v = np.array([max(early.cell_v[0], now.cell_v[0]), min(early.cell_v[-1], now.cell_v[-1])])
    early_span, now_span = (
        float(np.diff(curve.charge_at(shared_v))[0]) / nominal_ah for curve in (early, now)
    )
    c_rate = max(early.c_rate, now.c_rate)
    if c_rate > _MAX_C_RATE:
        return ModeEstimate(early, now, why_not_identified=_too_fast(c_rate))
    if early_span < _MIN_SHARED_SPAN:
        return ModeEstimate(early, now, why_not_identified=_too_short(early_span))

    points = CurvePoints.of(early, now, nominal_ah)
    first_loss = float(np.clip(1 - now_span / early_span, 0.0, _MAX_FIRST_LOSS))
    fits = [fit for fit in fit_half_cells(points, chemistry, first_loss) if fit.cost <= _MAX_COST]
    if not fits:
        return ModeEstimate(early, now, why_not_identified=_NO_FIT)

    lost_cathode, lost_anode, lost_lithium = (
        loss if _is_identified(loss) else None for loss in _combine(fits)
    )
    if chemistry is Chemistry.LFP:
        # Only the knee at full shows an LFP cathode, and that knee's shape is no guide to its size.
        lost_cathode = None
    named_losses = {
        "the lost lithium": lost_lithium,
        "the anode's loss": lost_anode,
        "the cathode's loss": lost_cathode,
    }
    unsure_names = [name for name, loss in named_losses.items() if loss is None]
    reason = None
    if unsure_names:
        cause = _cause_of_doubt(chemistry, c_rate, early_span)
        reason = f"The curves do not pin down {', nor '.join(unsure_names)}. {cause}"
    return ModeEstimate(early, now, lost_cathode, lost_anode, lost_lithium, reason)


def _combine(fits: Sequence[HalfCellFit]) -> list[Loss]:
    """Average the fits by their costs, so that their disagreement widens the intervals (eq. 7)."""
    costs = np.array([fit.cost for fit in fits])
    weights = np.exp((costs.min() - costs) / (2 * _COST_TEMPERATURE))
    losses, stds = np.swapaxes([fit.losses() for fit in fits], 0, 1)
    variances = stds**2 * np.maximum(costs / _USUAL_COST, 1.0)[:, None]
    mean = np.average(losses, axis=0, weights=weights)
    variance = np.average(variances + (losses - mean) ** 2, axis=0, weights=weights)
    return [Loss(float(value), float(std)) for value, std in zip(mean, np.sqrt(variance), strict=True)]


def _is_identified(loss: Loss) -> bool:
    """Tell whether the interval is narrow, and not all below zero: no cell gains lithium or material."""
    half_interval = Z_90 * loss.std
    return half_interval <= _MAX_HALF_INTERVAL and loss.value + half_interval >= 0


def _cause_of_doubt(chemistry: Chemistry, c_rate: float, shared_span: float) -> str:
    if chemistry is Chemistry.LFP:
        return "An LFP cathode's voltage is flat, and the anode shows only by its small steps."
    if c_rate > _SLOW_C_RATE:
        return _too_fast(c_rate)
    if shared_span < _WIDE_SHARED_SPAN:
        return _too_short(shared_span)
    return "Its electrodes have too few features that could be told apart."


def _too_fast(c_rate: float) -> str:
    return (
        f"It charges at {c_rate:.2g} C, and such a current blurs the electrodes' features. Charges at "
        f"{_SLOW_C_RATE:g} C or less would show them."
    )


def _too_short(shared_span: float) -> str:
    return (
        f"Its early and its present charges share only {max(shared_span, 0):.0%} of a full charge. Slow "
        "charges from nearly empty to full would show more."
    )
