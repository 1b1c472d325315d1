"""The default estimator: a bank of joint filters, each with another belief about the start.

A single filter cannot say "either here or there", as a flat curve demands, nor tell a low SoC from a cell
that has not yet recovered from a load. So each member has its own first SoC and its own past. Members that
explain the voltage badly are dropped, and those that come to agree are merged; mostly one is left.
"""

import math

import numpy as np

from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.soc import joint_ekf
from packsight_models.soc.interface import (
    COUNTED_S,
    CURRENT_A,
    GUESS_STD,
    JUMP_VARIANCE,
    STEP_S,
    TEMPERATURE_C,
    VOLTAGE_V,
    Estimator,
    SocState,
)
from packsight_models.soc.joint_ekf import BIAS, GAIN, LAGS, SOC, FilterTuning
from packsight_models.soc.tabulated_model import FIRST_RC_BRANCH, TabulatedModel, temperature_index

# The state begins with these, and goes on with each member's record.
COUNT, AGE_S, ROWS, LAST_A, ACTIVITY, HEADER = range(6)
# A record begins with these, and goes on with the filter's states and their covariance.
LOG_WEIGHT, PAST, JITTER, STATES = range(4)

_GRID = 26
_PASTS = len(joint_ekf.INITIAL_HYPOTHESES)
_MOST = _GRID * _PASTS
_SPLIT_STD = 0.08
_DROPPED_BELOW, _PAST_FORGOTTEN_S = -12.0, 1800.0
_FIRST_JITTER = 0.1
_IDLE_C_RATE = 0.06
# The odds of each past, where the first sample is of a discharge, of a rest, and of a charge.
_PAST_ODDS = ((0.03, 0.03, 1.0, 1e-9), (1.0, 1.0, 0.5, 1e-9), (0.03, 0.03, 1.0, 0.5))
# With no temperature, the resistances could be those of any that the profile knows.
_UNKNOWN_HEAT_SHARE = 0.5


class DefaultEstimator(Estimator):
    name = "default"

    def __init__(
        self,
        profile: CellProfile,
        longest_step_s: float = MAX_STEP_S,
        trust: FilterTuning | None = None,
    ) -> None:
        super().__init__(profile, longest_step_s)
        self.trust = trust or FilterTuning(resistance_share=profile.resistance_std_share)

    def first_values(self, soc: float) -> Floats:
        n = LAGS + len(self.model.tau_s)
        values = np.zeros(HEADER + _MOST * (STATES + n + n * n))
        record = self.members(values)[0]
        x, p = parts(record, n)
        values[COUNT], record[JITTER], x[SOC] = 1, _FIRST_JITTER, soc
        p[SOC, SOC], p[GAIN, GAIN] = GUESS_STD**2, self.trust.resistance_share**2
        p[BIAS, BIAS] = (self.trust.bias_c_rate * self.profile.capacity_ah) ** 2
        return values

    def members(self, values: Floats) -> Floats:
        return values[HEADER:].reshape(_MOST, -1)

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        self.filter(state, rows, soc, std)

    def filter(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> Floats:
        """Gives the likeliest member's past, after each row."""
        pasts = np.empty(len(rows))
        blind = len(self.profile.temperature_knots_c) > 1
        members, header = self.members(state.values), state.values[:HEADER]
        _filter(self.model, self.trust, blind, header, members, rows, state.capacity_ah, soc, std, pasts)
        members[int(header[COUNT]) :] = 0.0
        return pasts


@kernel
def parts(record: Floats, n: int) -> tuple[Floats, Floats]:
    return record[STATES : STATES + n], record[STATES + n :].reshape(n, n)


@kernel_helper
def trust_at(trust: FilterTuning, needs_temperature: bool, temperature_c: float) -> FilterTuning:
    if not (needs_temperature and math.isnan(temperature_c)):
        return trust
    return FilterTuning(trust.bias_c_rate, max(trust.resistance_share, _UNKNOWN_HEAT_SHARE), *trust[2:])


@kernel
def _filter(
    model: TabulatedModel,
    usual: FilterTuning,
    needs_temperature: bool,
    header: Floats,
    members: Floats,
    rows: Floats,
    capacity_ah: float,
    soc: Floats,
    std: Floats,
    pasts: Floats,
) -> None:
    n, count = LAGS + len(model.tau_s), int(header[COUNT])
    scratch = np.zeros((joint_ekf.SCRATCH_ROWS, FIRST_RC_BRANCH + len(model.tau_s)))
    for k in range(len(rows)):
        row = rows[k]
        trust = trust_at(usual, needs_temperature, row[TEMPERATURE_C])
        if not header[ROWS]:
            parts(members[0], n)[1][GAIN, GAIN] = trust.resistance_share**2
        for i in range(count):
            x, p = parts(members[i], n)
            joint_ekf.predict(
                model,
                trust,
                x,
                p,
                row,
                capacity_ah,
                header[LAST_A],
                header[ACTIVITY],
                scratch,
            )
        if not header[ROWS] or row[JUMP_VARIANCE] > _SPLIT_STD**2:
            count, header[AGE_S] = _scatter(members, count, n, capacity_ah, row[CURRENT_A]), 0.0
        header[ACTIVITY] = joint_ekf.follow_activity(header[ACTIVITY], header[LAST_A], row)
        header[LAST_A], header[ROWS] = row[CURRENT_A], header[ROWS] + 1
        header[AGE_S] += min(row[STEP_S], row[COUNTED_S])

        heat = temperature_index(model.temperature_knots_c, row[TEMPERATURE_C])
        mean, _, best = _moments(members, count, n)
        noise = joint_ekf.expected_noise(
            model, trust, parts(members[best], n)[0], row, heat, mean, header[ACTIVITY], scratch
        )
        temper = min(trust.temper * math.sqrt(max(row[STEP_S], 1.0)), 1.0)
        for i in range(count):
            x, p = parts(members[i], n)
            if not math.isnan(row[VOLTAGE_V]):
                own_std = math.sqrt(max(p[SOC, SOC], 0.0))
                innovation, variance, members[i, JITTER] = joint_ekf.correct(
                    model, noise, x, p, row, heat, x[SOC], own_std, members[i, JITTER], scratch
                )
                members[i, LOG_WEIGHT] -= temper * (innovation**2 / variance + math.log(variance)) / 2
            joint_ekf.confine(x, capacity_ah)
        if count > 1 and header[ROWS] % 8 == 0:
            count = _thin(members, count, n, header[AGE_S] > _PAST_FORGOTTEN_S)
        soc[k], variance, best = _moments(members, count, n)
        std[k], pasts[k] = math.sqrt(variance), members[best, PAST]
    header[COUNT] = count


@kernel_helper
def _moments(members: Floats, count: int, n: int) -> tuple[float, float, int]:
    """The SoC's mean and variance, and the likeliest member, whose log weight is brought to 0."""
    best = 0
    for i in range(count):
        if members[i, LOG_WEIGHT] > members[best, LOG_WEIGHT]:
            best = i
    top, total, first, second = members[best, LOG_WEIGHT], 0.0, 0.0, 0.0
    for i in range(count):
        members[i, LOG_WEIGHT] -= top
        weight, soc = math.exp(members[i, LOG_WEIGHT]), members[i, STATES + SOC]
        total, first = total + weight, first + weight * soc
        second += weight * (soc**2 + members[i, STATES + n])
    return first / total, max(second / total - (first / total) ** 2, 1e-10), best


@kernel_helper
def _scatter(members: Floats, count: int, n: int, capacity_ah: float, current_a: float) -> int:
    """Replace the bank by a grid over the SoC and the pasts, weighted by what was believed."""
    mean, variance, best = _moments(members, count, n)
    activity = 1 if abs(current_a) < _IDLE_C_RATE * capacity_ah else 0 if current_a < 0 else 2
    for i in range(_GRID * _PASTS):
        soc, past = i // _PASTS / (_GRID - 1), i % _PASTS
        # All that `begin` leaves as it is, is the same in the likeliest member before and after its turn.
        for j in range(members.shape[1]):
            members[i, j] = members[best, j]
        x, p = parts(members[i], n)
        joint_ekf.begin(x, p, soc, 0.6 / (_GRID - 1), past, capacity_ah)
        # Heavy tails, for a guess may be as wrong as can be.
        members[i, LOG_WEIGHT], members[i, PAST] = -2 * math.log1p((soc - mean) ** 2 / variance / 4), past
        members[i, LOG_WEIGHT] += math.log(_PAST_ODDS[activity][past])
    return _GRID * _PASTS


@kernel_helper
def _thin(members: Floats, count: int, n: int, any_past: bool) -> int:
    kept = 0
    _moments(members, count, n)
    for i in range(count):
        if members[i, LOG_WEIGHT] < _DROPPED_BELOW:
            continue
        place, log_weight = kept, members[i, LOG_WEIGHT]
        for other in range(kept):
            apart = members[i, STATES + SOC] - members[other, STATES + SOC]
            alike = any_past or members[i, PAST] == members[other, PAST]
            if alike and apart**2 < 0.2 * min(members[i, STATES + n], members[other, STATES + n]):
                place = other
                log_weight = math.log(math.exp(log_weight) + math.exp(members[other, LOG_WEIGHT]))
                break
        if place == kept or members[i, LOG_WEIGHT] > members[place, LOG_WEIGHT]:
            for j in range(members.shape[1]):
                members[place, j] = members[i, j]
        members[place, LOG_WEIGHT], kept = log_weight, max(kept, place + 1)
    return kept
