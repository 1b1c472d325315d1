"""The members of the filter bank: how they are stored, weighted, split, pruned and merged.

`members` is a matrix with a row for each member, of which only the first `count` are in use. The equations
are in docs/methods/soc-bank.md. The constants here were chosen by judgement.
"""

import math

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.soc.joint_state import INITIAL_HYPOTHESES, SOC, Hypothesis, restart

# The entries of a member's row. Saved `SocState`s hold them in this order.
LOG_WEIGHT = 0
HYPOTHESIS = 1
"""The index, in `INITIAL_HYPOTHESES`, of the hypothesis from which the member started."""
TIMING_FACTOR = 2
FIRST_STATE = 3
"""From here on come the filter's state, and then its covariance row by row."""

_GRID_POINTS = 26
"""A split starts members at this many SoCs from 0 to 1. The size of a saved `SocState` depends on it."""
_GRID_STD_SOC = 0.6 / (_GRID_POINTS - 1)
"""Each new member's standard deviation: enough of the grid's spacing that neighbours overlap."""
_HYPOTHESIS_COUNT = len(INITIAL_HYPOTHESES)
MAX_MEMBERS = _GRID_POINTS * _HYPOTHESIS_COUNT

_MAX_RESTING_C_RATE = 0.06
_MIN_LOG_WEIGHT = -12.0
"""A member is pruned if its log weight is this far below the likeliest member's."""
_MERGE_DISTANCE_SQUARED = 0.2
"""Two members merge if their SoCs' squared difference is below this multiple of the smaller variance."""
_MIN_SOC_VARIANCE = 1e-10


@kernel
def state_and_covariance(member: Floats, size: int) -> tuple[Floats, Floats]:
    """Return views of a member's state (docs/methods/soc-filter.md, eq. 1) and of its covariance."""
    state = member[FIRST_STATE : FIRST_STATE + size]
    covariance = member[FIRST_STATE + size :].reshape(size, size)
    return state, covariance


@kernel_helper
def _soc(member: Floats) -> float:
    soc: float = member[FIRST_STATE + SOC]
    return soc


@kernel_helper
def _soc_variance(member: Floats, size: int) -> float:
    variance: float = member[FIRST_STATE + size + SOC * size + SOC]
    return variance


@kernel_helper
def _copy_member(members: Floats, source: int, destination: int) -> None:
    for j in range(members.shape[1]):
        members[destination, j] = members[source, j]


@kernel_helper
def likeliest_member(members: Floats, count: int) -> int:
    """Return the index of the member with the highest weight."""
    likeliest = 0
    for i in range(count):
        if members[i, LOG_WEIGHT] > members[likeliest, LOG_WEIGHT]:
            likeliest = i
    return likeliest


@kernel_helper
def normalise_weights(members: Floats, count: int) -> None:
    """Shift the log weights so that the highest is 0."""
    highest = members[likeliest_member(members, count), LOG_WEIGHT]
    for i in range(count):
        members[i, LOG_WEIGHT] -= highest


@kernel_helper
def soc_moments(members: Floats, count: int, size: int) -> tuple[float, float]:
    """Return the mean and variance of the SoC over the bank, whose weights must be normalised (eq. 3)."""
    total_weight = 0.0
    weighted_soc = 0.0
    weighted_square = 0.0
    for i in range(count):
        weight = math.exp(members[i, LOG_WEIGHT])
        soc = _soc(members[i])
        total_weight += weight
        weighted_soc += weight * soc
        weighted_square += weight * (soc**2 + _soc_variance(members[i], size))
    mean = weighted_soc / total_weight
    return mean, max(weighted_square / total_weight - mean**2, _MIN_SOC_VARIANCE)


@kernel_helper
def split(members: Floats, count: int, size: int, capacity_ah: float, current_a: float) -> int:
    """Replace the bank by a grid over the SoC and the hypotheses (eq. 1), and return the new count.

    Every new member inherits what the likeliest one had learnt of the sensors and the resistance.
    """
    prior_soc, prior_variance = soc_moments(members, count, size)
    likeliest = likeliest_member(members, count)
    for i in range(MAX_MEMBERS):
        _copy_member(members, likeliest, i)

    for i in range(MAX_MEMBERS):
        grid_point, hypothesis = divmod(i, _HYPOTHESIS_COUNT)
        soc = grid_point / (_GRID_POINTS - 1)
        state, covariance = state_and_covariance(members[i], size)
        restart(state, covariance, soc, _GRID_STD_SOC, hypothesis, capacity_ah)
        # The prior has heavy tails, because a guess may be as wrong as can be.
        log_prior = -2 * math.log1p((soc - prior_soc) ** 2 / prior_variance / 4)
        odds = _prior_odds(INITIAL_HYPOTHESES[hypothesis], current_a, capacity_ah)
        members[i, LOG_WEIGHT] = log_prior + math.log(odds)
        members[i, HYPOTHESIS] = hypothesis
    normalise_weights(members, MAX_MEMBERS)
    return MAX_MEMBERS


@kernel_helper
def _prior_odds(hypothesis: Hypothesis, current_a: float, capacity_ah: float) -> float:
    if abs(current_a) < _MAX_RESTING_C_RATE * capacity_ah:
        return hypothesis.odds_if_resting
    if current_a < 0:
        return hypothesis.odds_if_discharging
    return hypothesis.odds_if_charging


@kernel_helper
def prune(members: Floats, count: int) -> int:
    """Drop the members whose normalised weight is negligible, and return the new count."""
    kept = 0
    for i in range(count):
        if members[i, LOG_WEIGHT] < _MIN_LOG_WEIGHT:
            continue
        _copy_member(members, i, kept)
        kept += 1
    return kept


@kernel_helper
def merge(members: Floats, count: int, size: int, across_hypotheses: bool) -> int:
    """Merge the members that agree on the SoC (eq. 4), and return the new count.

    Of two that merge, the likelier one is kept, with the weight of both.
    """
    kept = 0
    for i in range(count):
        twin = 0
        while twin < kept and not _agree(members[i], members[twin], size, across_hypotheses):
            twin += 1
        if twin == kept:
            _copy_member(members, i, kept)
            kept += 1
            continue
        joint_weight = math.exp(members[i, LOG_WEIGHT]) + math.exp(members[twin, LOG_WEIGHT])
        if members[i, LOG_WEIGHT] > members[twin, LOG_WEIGHT]:
            _copy_member(members, i, twin)
        members[twin, LOG_WEIGHT] = math.log(joint_weight)
    normalise_weights(members, kept)
    return kept


@kernel_helper
def _agree(first: Floats, second: Floats, size: int, across_hypotheses: bool) -> bool:
    if not across_hypotheses and first[HYPOTHESIS] != second[HYPOTHESIS]:
        return False
    smaller_variance = min(_soc_variance(first, size), _soc_variance(second, size))
    return (_soc(first) - _soc(second)) ** 2 < _MERGE_DISTANCE_SQUARED * smaller_variance
