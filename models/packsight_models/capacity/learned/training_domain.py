"""Tell whether a window is like any that a model was trained on."""

import numpy as np

from packsight_models.capacity.charge_curves import CurveWindows
from packsight_models.numerics.arrays import Floats, Ints

BINS = 16
# Each trait, and how far it may lie from the nearest training window's.
TRAITS = ("voltage", "voltage", "voltage", "current", "temperature", "curve's smoothness")
_TOLERANCE = np.array([0.15, 0.1, 0.15, np.log(1.6), 25.0, np.log(5.0)])
# A curve that wavers less than this, in volts from bin to bin, is smooth.
_SMOOTH_V = 0.002
_AT_ONCE = 256


def traits(windows: CurveWindows) -> Floats:
    volts = windows.voltage_v
    falls_v = np.maximum(-np.diff(volts, axis=1), 0).mean(axis=1)
    columns = (
        volts[:, [BINS // 4, BINS // 2, -BINS // 4]],
        np.log(windows.c_rate.max(axis=1)),
        windows.temperature_c,
        np.log(np.maximum(falls_v, _SMOOTH_V)),
    )
    return np.column_stack(columns).astype(np.float32)


def odd_trait(found: Floats, known: Floats) -> Ints:
    """For each row of `found`, the trait that parts it from the nearest of `known`; -1 if that is near."""
    odd = np.full(len(found), -1)
    for start in range(0, len(found), _AT_ONCE):
        rows = found[start : start + _AT_ONCE]
        farthest = np.zeros((len(rows), len(known)), np.float32)
        for k, tolerance in enumerate(_TOLERANCE.astype(np.float32)):
            np.fmax(farthest, np.abs(rows[:, k, None] - known[:, k]) / tolerance, out=farthest)
        apart = np.nan_to_num(np.abs(rows - known[farthest.argmin(axis=1)]) / _TOLERANCE)
        odd[start : start + _AT_ONCE] = np.where(apart.max(axis=1) > 1, apart.argmax(axis=1), -1)
    return odd
