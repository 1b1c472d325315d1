"""Give the training charges that pause as other loggers would have logged them.

A laboratory logs the moments at which a pause begins and ends. Other loggers miss some charge on either side
and the peak of current that follows, and a network that has never seen this takes it for ageing. The
constants were chosen by judgement.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from packsight_models.capacity.charge_curves import (
    STEP_SHARE,
    LabelledCurve,
    PartialChargeCurve,
    find_charge_curve,
)
from packsight_models.numerics.arrays import Ints
from packsight_models.protocol.timestamps import HOUR_S

_RELOGGED_PROBABILITY = 0.1
"""At 0.3, the error on closely logged CALCE charges was 3% larger."""
_INTERVAL_RANGE_S = (10.0, 40.0)
"""The logging interval's logarithm is drawn evenly from this range."""
_DROPS_RESTS_PROBABILITY = 0.5
_MIN_COPIES = 1500
"""Few charges are repeated until there are about this many, so that each meets several loggers."""
_MIN_KEPT_SHARE = 0.9
"""A copy that keeps less than this fraction of its charge was split at a gap, and is not used."""


def relogged_copies(
    labelled: Sequence[LabelledCurve], rng: np.random.Generator
) -> tuple[list[LabelledCurve], Ints]:
    """Return the charges to train on, and the index of each in `labelled`. Only those that pause vary."""
    has_pauses = any(charge.curve.pauses for charge in labelled)
    repeats = max(_MIN_COPIES // len(labelled), 1) if has_pauses else 1
    copies = []
    for charge in list(labelled) * repeats:
        is_varied = charge.curve.pauses and rng.random() < _RELOGGED_PROBABILITY
        copies.append(replace(charge, curve=_relogged(charge.curve, rng)) if is_varied else charge)
    return copies, np.tile(np.arange(len(labelled)), repeats)


def _relogged(curve: PartialChargeCurve, rng: np.random.Generator) -> PartialChargeCurve:
    """Play the curve back in time, sample it at a fixed interval, and make a curve of those rows."""
    point_s = STEP_SHARE * HOUR_S / curve.c_rate
    rest_before_s = np.zeros(len(point_s))
    for pause in curve.pauses:
        rest_before_s[min(round(pause.share / STEP_SHARE), len(point_s) - 1)] += pause.duration_s
    end_s = np.cumsum(rest_before_s + point_s)

    interval_s = np.exp(rng.uniform(*np.log(_INTERVAL_RANGE_S)))
    time_s = np.arange(rng.uniform(0, interval_s), end_s[-1], interval_s)
    point = np.searchsorted(end_s, time_s)
    is_resting = time_s < end_s[point] - point_s[point]
    middle_s = end_s - point_s / 2
    c_rate = np.where(is_resting, 0.0, curve.c_rate[point])
    voltage_v = np.interp(time_s, middle_s, curve.voltage_v)

    kept = ~is_resting if rng.random() < _DROPS_RESTS_PROBABILITY else np.ones(len(time_s), bool)
    temperature_c = curve.temperature_c[point]
    logged = find_charge_curve(time_s[kept], c_rate[kept], voltage_v[kept], temperature_c[kept], rated_ah=1.0)
    return logged if logged.share >= _MIN_KEPT_SHARE * curve.share else curve
