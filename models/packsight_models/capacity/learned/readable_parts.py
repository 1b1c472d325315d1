"""Choose the part of a charge with pauses that a model can read (docs/methods/capacity-pauses.md).

A model stores the voltage and the duration of each pause that it was trained on, as the columns of its array
`pauses`. Its array `routine_pause_v` holds the voltage at which nearly all training charges paused, or NaN.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from packsight_models.capacity.charge_curves import STEP_SHARE, PartialChargeCurve
from packsight_models.capacity.charge_pauses import Pause
from packsight_models.numerics.arrays import Floats, evenly_spaced_indices
from packsight_models.protocol.timestamps import HOUR_S

# These constants were chosen by judgement.
_MAX_UNSEEN_SHARE = 0.015
"""No model reads through a pause at whose edges the logger may have missed more charge than this."""
_STORED_PAUSES = 200
_VOLTAGE_TOLERANCE_V = 0.02
_MAX_DURATION_RATIO = 2.0
"""Durations within this factor are alike. A slow logger's rows make a pause look longer."""
_MIN_LIKE_PAUSES = 10
"""A model has not learnt the effect of a kind of pause from fewer examples than this."""
_ROUTINE_SHARE_OF_CHARGES = 0.9
"""A pause is routine if this fraction of the charges that reach its voltage have it."""
_REACHED_WITHIN_V = 0.003
_MIN_POINTS_PAST_PAUSE = 4
"""A curve that ends this soon after it reaches a routine pause's voltage may not have got to the pause."""
_RECOVERY_S = 300.0
"""After a pause, the voltage takes about this long to return to the curve of an unbroken charge."""


def pause_arrays(curves: Sequence[PartialChargeCurve]) -> dict[str, Floats]:
    """Return the arrays `pauses` and `routine_pause_v` of a model that is trained on these curves."""
    rows = [(pause.voltage_v, pause.duration_s) for curve in curves for pause in curve.pauses]
    pauses = np.array(rows, np.float32).reshape(-1, 2)
    return {
        "pauses": pauses[evenly_spaced_indices(len(pauses), _STORED_PAUSES)],
        "routine_pause_v": np.array([_routine_pause_v(curves, pauses[:, 0])], np.float32),
    }


def _routine_pause_v(curves: Sequence[PartialChargeCurve], pause_v: Floats) -> float:
    if len(pause_v) < _MIN_LIKE_PAUSES:
        return np.nan
    usual_v = float(np.median(pause_v))
    paused_count = sum(_pauses_near(curve, usual_v) for curve in curves)
    unpaused_count = sum(_missing_pause_share(curve, usual_v) is not None for curve in curves)
    is_routine = paused_count >= max(_ROUTINE_SHARE_OF_CHARGES * (paused_count + unpaused_count), 1)
    return usual_v if is_routine else np.nan


def _pauses_near(curve: PartialChargeCurve, voltage_v: float) -> bool:
    return any(abs(pause.voltage_v - voltage_v) <= _VOLTAGE_TOLERANCE_V for pause in curve.pauses)


def _missing_pause_share(curve: PartialChargeCurve, voltage_v: float) -> float | None:
    """Return how far into the curve it rises to this voltage and goes on with no pause, if it does."""
    has_reached = curve.voltage_v[:-_MIN_POINTS_PAST_PAUSE] >= voltage_v - _REACHED_WITHIN_V
    if not has_reached.any() or _pauses_near(curve, voltage_v):
        return None
    starts_below = curve.voltage_v[0] < voltage_v - _REACHED_WITHIN_V
    return STEP_SHARE * int(has_reached.argmax()) if starts_below else None


def readable_part(curve: PartialChargeCurve, arrays: Mapping[str, Floats]) -> PartialChargeCurve:
    """Return the longest part of the curve that a model can read, which may be the curve itself.

    The curve is cut at each pause that the model cannot read through, and where a routine pause is missing.

    Args:
        curve: The charge.
        arrays: The model's arrays. Those of a model that an earlier release stored say nothing of pauses.
    """
    cuts = [pause.share for pause in curve.pauses if not _can_read_through(pause, arrays.get("pauses"))]
    if "routine_pause_v" in arrays:
        missing_at = _missing_pause_share(curve, float(arrays["routine_pause_v"][0]))
        if missing_at is not None:
            cuts = sorted([*cuts, missing_at])
    if not cuts:
        return curve
    starts = [0.0, *(_recovered_share(curve, share) for share in cuts)]
    lengths = np.maximum(np.array([*cuts, curve.share]) - starts, 0)
    longest = int(lengths.argmax())
    return curve.part(starts[longest], lengths[longest])


def _can_read_through(pause: Pause, known_pauses: Floats | None) -> bool:
    if pause.unseen_share > _MAX_UNSEEN_SHARE:
        return False
    if known_pauses is None:
        return True
    voltage_v, duration_s = known_pauses.T
    duration_ratio = np.maximum(duration_s / pause.duration_s, pause.duration_s / duration_s)
    is_near = np.abs(voltage_v - pause.voltage_v) <= _VOLTAGE_TOLERANCE_V
    is_alike = is_near & (duration_ratio <= _MAX_DURATION_RATIO)
    return int(is_alike.sum()) >= _MIN_LIKE_PAUSES


def _recovered_share(curve: PartialChargeCurve, pause_share: float) -> float:
    """Return how far into the curve the cell has recovered from a pause."""
    since_pause_s = np.cumsum(STEP_SHARE * HOUR_S / curve.c_rate[round(pause_share / STEP_SHARE) :])
    return pause_share + STEP_SHARE * int(np.searchsorted(since_pause_s, _RECOVERY_S))
