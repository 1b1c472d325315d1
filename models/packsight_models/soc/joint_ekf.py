"""One Kalman filter over the SoC and all that could be mistaken for it.

Its states are the SoC, the current sensor's bias, the resistances' scale, a slow and a fast error of the
model, the hysteresis and the lagged currents. The default estimator runs a bank of these.
"""

import math
from typing import NamedTuple

from packsight_models.cell.profile import ERROR_DOUBLES_AT_V
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel_helper
from packsight_models.soc import tabulated_model as m
from packsight_models.soc.interface import (
    COUNTED_S,
    CURRENT_A,
    JUMP,
    JUMP_VARIANCE,
    MEAN_A,
    STEP_S,
    VOLTAGE_V,
)
from packsight_models.soc.tabulated_model import TabulatedModel, interpolate_table, open_circuit_v

SOC, BIAS, GAIN, SLOW, FAST, HYSTERESIS, LAGS = range(7)
# The rows of the scratch array, which the smoother reads too.
KEEP, SLOPES, SPREAD, UNSEEN, VALUES = range(5)
SCRATCH_ROWS = 5
# What came before the start: the hysteresis, and the lags' C-rate and its spread.
INITIAL_HYPOTHESES = ((1.0, 0.0, 0.01), (-1.0, 0.0, 0.03), (-0.8, -0.4, 0.25), (1.0, 0.4, 0.25))

_LOAD_MEMORY_S, _BIAS_S, _SLOW_S = 8.0, 86400.0, 20_000.0
# Up to this interval a row's current stands for all of it. Beyond, it is a sample of a load that moves.
_BRIEF_S = 3.0
_OUTLIER = 6.0
_ADAPTATION = 0.03
_PAST_ENDS, _COLLAPSE_REACH = 0.01, 0.06


class FilterTuning(NamedTuple):
    """Standard deviations, and how long errors last. Those of the model are multiples of the profile's."""

    bias_c_rate: float = 0.02
    resistance_share: float = 0.1
    capacity_share: float = 0.01
    """The count's error over a full swing of SoC."""
    drift_per_day: float = 0.005
    slow: float = 0.75
    slow_soc: float = 0.04
    fast: float = 2.0
    fast_s: float = 27.0
    white: float = 0.9
    blur_soc: float = 0.002
    """How far the curve may lie to one side of where it was measured."""
    slow_share: float = 0.045
    """The slow error's part that grows with the slow lags' voltage."""
    dynamic: float = 0.45
    """The error in following a change of current, as a share of the voltage's step, at 1 Hz."""
    collapse_soc: float = 0.014
    """How far the rise of resistance near empty may lie from where it was measured."""
    resistance_s: float = 5400.0
    temper: float = 0.7
    """The power of the likelihood by which a bank's members are weighed."""
    unseen: float = 0.5
    """The variance of an interval's mean current about two samples' mean, over their difference squared."""


@kernel_helper
def begin(x: Floats, p: Floats, soc: float, std: float, past: int, capacity_ah: float) -> None:
    """Set all but the bias and the resistances' scale, which outlast a gap."""
    for i in range(len(x)):
        for j in range(len(x)):
            if i != j or i not in (BIAS, GAIN):
                p[i, j] = 0.0
    hysteresis, c_rate, spread = INITIAL_HYPOTHESES[past]
    x[SOC], x[SLOW], x[FAST], x[HYSTERESIS] = soc, 0.0, 0.0, hysteresis
    p[SOC, SOC], p[HYSTERESIS, HYSTERESIS] = std**2, 0.1
    for i in range(LAGS, len(x)):
        x[i] = c_rate * capacity_ah
        for j in range(LAGS, len(x)):
            p[i, j] = (spread * capacity_ah) ** 2 * (1.0 if i == j else 0.5)


@kernel_helper
def predict(
    model: TabulatedModel,
    trust: FilterTuning,
    x: Floats,
    p: Floats,
    row: Floats,
    capacity_ah: float,
    last_a: float,
    activity_a2: float,
    scratch: Floats,
) -> None:
    """`activity_a2` is the running mean square of the change in current from one sample to the next."""
    step_s, per_a = row[STEP_S], row[COUNTED_S] / 3600 / capacity_ah
    mean_a, now_a, unseen_a = row[MEAN_A], row[MEAN_A], 0.0
    if row[COUNTED_S] > _BRIEF_S:
        mean_a, now_a = (last_a + row[CURRENT_A]) / 2, row[CURRENT_A]
        change_a2 = (activity_a2 + (now_a - last_a) ** 2) / 2
        unseen_a = math.sqrt(change_a2 * trust.unseen * step_s / (step_s + _LOAD_MEMORY_S))
    bias_a = x[BIAS] if per_a else 0.0
    moved = per_a * (mean_a - bias_a) + row[JUMP]
    scratch[KEEP, SOC], scratch[KEEP, BIAS] = 1.0, 1 / (1 + step_s / _BIAS_S)
    scratch[KEEP, GAIN] = 1 / (1 + step_s / trust.resistance_s)
    scratch[KEEP, SLOW] = 1 / (1 + step_s / _SLOW_S + abs(moved) / trust.slow_soc)
    scratch[KEEP, FAST] = math.exp(-step_s / trust.fast_s)
    scratch[KEEP, HYSTERESIS] = math.exp(-abs(moved) / model.hysteresis_soc)
    x[SOC] += moved
    for i in range(BIAS, LAGS):
        x[i] *= scratch[KEEP, i]
        scratch[UNSEEN, i] = 0.0
    x[HYSTERESIS] += math.copysign(1 - scratch[KEEP, HYSTERESIS], moved)
    scratch[UNSEEN, SOC] = per_a * unseen_a
    for i in range(LAGS, len(x)):
        lag_s = model.tau_s[i - LAGS]
        keep = math.exp(-step_s / lag_s)
        # A quick lag has forgotten most of the interval, and follows the sample at its end.
        near = _LOAD_MEMORY_S / (_LOAD_MEMORY_S + lag_s) * (1 - keep)
        x[i] = keep * x[i] + (1 - keep) * (mean_a + near * (now_a - mean_a) - bias_a)
        scratch[KEEP, i], scratch[UNSEEN, i] = keep, (1 - keep) * unseen_a

    n = len(x)
    for i in range(n):
        keep, unseen = scratch[KEEP, i], scratch[UNSEEN, i]
        for j in range(n):
            p[i, j] = p[i, j] * keep * scratch[KEEP, j] + unseen * scratch[UNSEEN, j]
    for i in range(n):
        share = bias_share(i, scratch[KEEP, i], per_a)
        if share != 0:
            for j in range(n):
                p[i, j] -= share * p[BIAS, j]
            for j in range(n):
                p[j, i] -= share * p[j, BIAS]
    p[SOC, SOC] += row[JUMP_VARIANCE] + trust.capacity_share**2 * abs(moved)
    p[SOC, SOC] += trust.drift_per_day**2 * min(step_s / 86400, 400.0)
    p[BIAS, BIAS] += (trust.bias_c_rate * capacity_ah) ** 2 * (1 - scratch[KEEP, BIAS] ** 2)
    p[GAIN, GAIN] += trust.resistance_share**2 * (1 - scratch[KEEP, GAIN] ** 2)
    if row[JUMP_VARIANCE]:
        unknown = min(row[JUMP_VARIANCE] / 0.05**2, 1.0)
        p[HYSTERESIS, HYSTERESIS] = max(p[HYSTERESIS, HYSTERESIS], 0.5 * unknown)
        for i in range(LAGS, n):
            p[i, i] = max(p[i, i], unknown * (0.15 * capacity_ah) ** 2)


@kernel_helper
def bias_share(state: int, keep: float, per_a: float) -> float:
    """How far an ampere of bias lowers a state in one step."""
    return per_a if state == SOC else 1 - keep if state >= LAGS and per_a > 0 else 0.0


class Noise(NamedTuple):
    """The variances of the model's errors at one row, in volts squared."""

    slow: float
    fast: float
    white: float
    jitter: float
    """That of a voltage read at another moment than the current, before a filter's own factor."""


@kernel_helper
def expected_noise(
    model: TabulatedModel,
    trust: FilterTuning,
    x: Floats,
    row: Floats,
    heat: float,
    soc: float,
    activity_a2: float,
    scratch: Floats,
) -> Noise:
    """A bank's members must share this, or the one that expects the least noise would win for that alone."""
    values, current_a = scratch[VALUES], row[CURRENT_A]
    transfer = math.asinh(current_a / model.transfer_a)
    emptier_v = _voltage(model.table, heat, soc - _COLLAPSE_REACH, 0.0, x, current_a, transfer, values)[1]
    drop_v = _voltage(model.table, heat, soc, 0.0, x, current_a, transfer, values)[1]
    collapse_v = max(drop_v - emptier_v, 0.0) / _COLLAPSE_REACH
    lagged_v = 0.0
    for i in range(LAGS, len(x)):
        lagged_v += values[m.FIRST_RC_BRANCH + i - LAGS] * x[i]
    blur_v = trust.blur_soc * m.ocv_slope(model.table, soc, 0.02)
    error_v2 = values[m.ERROR] ** 2 * (1 + 3 * (drop_v / ERROR_DOUBLES_AT_V) ** 2)
    swing_v2 = _ohm(values, current_a, model.transfer_a) ** 2 * activity_a2
    return Noise(
        (trust.slow * values[m.ERROR]) ** 2
        + blur_v**2
        + (trust.slow_share * lagged_v) ** 2
        + (trust.collapse_soc * collapse_v) ** 2,
        trust.fast**2 * error_v2,
        trust.white**2 * error_v2 + trust.dynamic**2 * swing_v2 / max(row[STEP_S], 1.0),
        swing_v2 + error_v2,
    )


@kernel_helper
def _ohm(values: Floats, current_a: float, transfer_a: float) -> float:
    ohm: float = values[m.RESISTANCE] + values[m.TRANSFER] / math.sqrt(transfer_a**2 + current_a**2)
    return ohm


@kernel_helper
def _voltage(
    table: Floats,
    heat: float,
    soc: float,
    lead: float,
    x: Floats,
    current_a: float,
    transfer: float,
    values: Floats,
) -> tuple[float, float]:
    """The voltage, and the part of it that scales with the resistances."""
    interpolate_table(table, heat, soc, values)
    drop_v = values[m.RESISTANCE] * current_a + values[m.TRANSFER] * transfer
    for i in range(LAGS, len(x)):
        drop_v += values[m.FIRST_RC_BRANCH + i - LAGS] * x[i]
    rested_v = open_circuit_v(table, soc + lead) + values[m.SHIFT] + values[m.HYSTERESIS] * x[HYSTERESIS]
    return rested_v + (1 + x[GAIN]) * drop_v, drop_v


@kernel_helper
def correct(
    model: TabulatedModel,
    noise: Noise,
    x: Floats,
    p: Floats,
    row: Floats,
    heat: float,
    about: float,
    about_std: float,
    jitter: float,
    scratch: Floats,
) -> tuple[float, float, float]:
    """Take in the row's voltage, with the model made straight over the SoC `about` ± `about_std`.

    Gives the innovation, its variance, and `jitter`, the factor of that noise, as adapted.
    """
    n, table, values = len(x), model.table, scratch[VALUES]
    current_a, lead = row[CURRENT_A] - x[BIAS], 0.0
    for i in range(LAGS, n):
        lead += model.surface_offset_per_a[i - LAGS] * x[i]
    volts, drop_v = _voltage(
        table, heat, about, lead, x, current_a, math.asinh(current_a / model.transfer_a), values
    )
    reach = min(max(1.5 * about_std, 0.008), 0.3)
    low_v, high_v = open_circuit_v(table, about + lead - reach), open_circuit_v(table, about + lead + reach)
    slope = (high_v - low_v) / (2 * reach)
    bend_v = ((high_v + low_v) / 2 - open_circuit_v(table, about + lead)) * (about_std / reach) ** 2

    scratch[SLOPES, SOC], scratch[SLOPES, BIAS] = slope, -_ohm(values, current_a, model.transfer_a)
    scratch[SLOPES, GAIN], scratch[SLOPES, HYSTERESIS] = drop_v, values[m.HYSTERESIS]
    scratch[SLOPES, SLOW] = scratch[SLOPES, FAST] = 1.0
    for i in range(LAGS, n):
        scratch[SLOPES, i] = (
            values[m.FIRST_RC_BRANCH + i - LAGS] * (1 + x[GAIN])
            + slope * model.surface_offset_per_a[i - LAGS]
        )
    # The errors' sizes are known only now. A variance of 0 marks a fresh start.
    p[SLOW, SLOW] += noise.slow * (1 - scratch[KEEP, SLOW] ** 2 if p[SLOW, SLOW] else 1.0)
    p[FAST, FAST] += (noise.fast + 2 * bend_v**2) * (1 - scratch[KEEP, FAST] ** 2 if p[FAST, FAST] else 1.0)

    innovation = row[VOLTAGE_V] - volts - slope * (x[SOC] - about) - x[SLOW] - x[FAST]
    jitter_v2 = jitter * noise.jitter
    variance = noise.white + jitter_v2
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += p[i, j] * scratch[SLOPES, j]
        scratch[SPREAD, i] = total
        variance += total * scratch[SLOPES, i]
    surprise = innovation**2 / variance
    pace = _ADAPTATION * min(max(row[STEP_S], 1.0), 15.0)
    jitter *= 1 + pace * (min(surprise, 9.0) - 1) * math.sqrt(jitter_v2 / variance)
    variance *= max(1.0, surprise / _OUTLIER)
    for i in range(n):
        gain = scratch[SPREAD, i] / variance
        x[i] += gain * innovation
        for j in range(n):
            p[i, j] -= gain * scratch[SPREAD, j]
    return innovation, variance, min(max(jitter, 1e-3), 1e3)


@kernel_helper
def confine(x: Floats, capacity_ah: float) -> None:
    x[SOC] = min(max(x[SOC], -_PAST_ENDS), 1 + _PAST_ENDS)
    x[GAIN] = min(max(x[GAIN], -0.8), 4.0)
    x[BIAS] = min(max(x[BIAS], -0.2 * capacity_ah), 0.2 * capacity_ah)
    x[HYSTERESIS] = min(max(x[HYSTERESIS], -1.5), 1.5)


@kernel_helper
def follow_activity(activity_a2: float, last_a: float, row: Floats) -> float:
    change_a: float = row[CURRENT_A] - (last_a if row[COUNTED_S] else 0.0)
    share: float = max(0.05, min(row[STEP_S] / 60, 0.3))
    return max(activity_a2 + share * (change_a**2 - activity_a2), 0.5 * change_a**2)
