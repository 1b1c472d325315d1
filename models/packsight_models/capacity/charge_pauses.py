"""Find where a charge paused, whether or not the log has rows of the pause (docs/methods/capacity-pauses.md).

A "share" here is an amount of charge as a fraction of the rated capacity.
"""

from typing import NamedTuple

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.preprocessing.charge_detection import CHARGING_C_RATE
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.protocol.timestamps import HOUR_S

# These constants were chosen by judgement.
_MIN_PAUSE_S = 45.0
"""The cell hardly relaxes in a shorter stop, such as a charger makes between two of its stages."""
_MIN_UNLOGGED_INTERVALS = 1.5
"""A step may hide a pause if it is longer than this many usual logging intervals."""
_MIN_DROP_V_PER_C_RATE = 0.03
"""No cell's voltage rises by less than this for a step up of the current."""
_MIN_RELAXATION_V = 0.003
"""A smaller shortfall of voltage may be noise."""
_STEADY_CURRENT_SHARE = 0.98
"""A current that falls below this share of the row before is tapering."""
_REGULAR_STEP_TOLERANCE = 0.02
"""Two steps that differ by less than this fraction show a logger with a fixed interval."""
_EARLY_ROW_SHARE = 0.95
"""A row that follows them within less than this fraction of that interval was logged for an event."""
_MIN_MISSED_SHARE = 0.002
"""A stop is also ignored if the charge would have taken in less than this meanwhile, as late in a taper."""


class Pause(NamedTuple):
    """A stop in a charge. The cell relaxes meanwhile, which bends the curve that follows."""

    share: float
    """How far into the curve it lies."""
    duration_s: float
    """The time from the last charging row before it to the first after it."""
    voltage_v: float
    """The voltage at that last row."""
    unseen_share: float
    """The most charge that may have flowed between those rows and the pause itself. Half of it is counted."""


def unlogged_pauses(time_s: Floats, c_rate: Floats, voltage_v: Floats) -> Mask:
    """Mark each charging row that follows a pause of which the log has no row (eq. 1).

    Many logs leave out rests. The pause then shows as a long step after which the cell has relaxed: its
    voltage is lower than the same current would give, or it takes more current at the same voltage.
    """
    follows_pause = np.zeros(len(time_s), bool)
    charging = c_rate > CHARGING_C_RATE
    is_charging_step = charging[1:] & charging[:-1]
    if not is_charging_step.any():
        return follows_pause
    step_s = np.diff(time_s)
    usual_step_s = float(np.median(step_s[is_charging_step]))
    is_long = (step_s > max(_MIN_UNLOGGED_INTERVALS * usual_step_s, _MIN_PAUSE_S)) & (step_s <= MAX_STEP_S)

    is_tapering = c_rate[1:] < _STEADY_CURRENT_SHARE * c_rate[:-1]
    least_rise_v = _MIN_DROP_V_PER_C_RATE * np.maximum(np.diff(c_rate), 0)
    has_relaxed = ~is_tapering & (np.diff(voltage_v) < least_rise_v - _MIN_RELAXATION_V)
    follows_pause[1:] = is_charging_step & is_long & has_relaxed
    return follows_pause


def count_through_pauses(
    rows: Ints, share: Floats, follows_unlogged: Mask, time_s: Floats, c_rate: Floats, voltage_v: Floats
) -> tuple[Floats, tuple[Pause, ...]]:
    """List the pauses of one charge, and add to its count what probably flowed at their edges.

    Args:
        rows: The charge's charging rows. Any rows between them are rests.
        share: The charge counted at each of `rows`, from any origin, with nothing across a pause.
        follows_unlogged: What `unlogged_pauses` gave. This and the rest have a value for every row.
        time_s: The time.
        c_rate: The current.
        voltage_v: The cell's voltage.

    Returns:
        The corrected `share`, and the pauses.
    """
    share = share.copy()
    pauses = []
    for index in np.flatnonzero((np.diff(rows) > 1) | follows_unlogged[rows[1:]]) + 1:
        stopped, resumed = rows[index - 1 : index + 1]
        duration_s = float(time_s[resumed] - time_s[stopped])
        if duration_s < _MIN_PAUSE_S or duration_s * c_rate[stopped] / HOUR_S < _MIN_MISSED_SHARE:
            continue
        unseen_share = _unseen_share(stopped, resumed, time_s, c_rate)
        share[index:] += unseen_share / 2
        middle_share = float(share[index - 1 : index + 1].mean() - share[0])
        pauses.append(Pause(middle_share, duration_s, float(voltage_v[stopped]), unseen_share))
    return share, tuple(pauses)


def _unseen_share(stopped: int, resumed: int, time_s: Floats, c_rate: Floats) -> float:
    """Return the most charge that can have flowed between two charging rows and their pause (eq. 2).

    Had the charge gone on for a whole logging interval at either edge, there would be another row.
    """
    steps_before_s = np.diff(time_s[max(stopped - 3, 0) : stopped + 1])
    steps_after_s = np.diff(time_s[resumed : resumed + 2])
    before_s = min(time_s[stopped + 1] - time_s[stopped], steps_before_s[-1:].min(initial=np.inf))
    after_s = min(time_s[resumed] - time_s[resumed - 1], steps_after_s.min(initial=np.inf))
    if _ends_with_early_row(steps_before_s):
        before_s = 0.0
    return float(before_s * c_rate[stopped] + after_s * c_rate[resumed]) / HOUR_S


def _ends_with_early_row(steps_s: Floats) -> bool:
    """Tell whether a logger with a fixed interval wrote an extra row, as a cycler does when a stage ends."""
    if len(steps_s) < 3:
        return False
    first_s, second_s, last_s = steps_s
    is_regular = abs(first_s - second_s) < _REGULAR_STEP_TOLERANCE * second_s
    return bool(is_regular and last_s < _EARLY_ROW_SHARE * second_s)
