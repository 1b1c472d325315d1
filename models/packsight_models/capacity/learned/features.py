"""What the networks see of a window."""

import numpy as np

from packsight_models.capacity.charge_curves import CurveWindows
from packsight_models.numerics.arrays import Floats

MIN_WINDOW_SHARE, MAX_WINDOW_SHARE = 0.08, 0.6
"""The default network's windows, as shares of rated charge."""
BINS, IMAGE_SIDE, LEVELS = 32, 15, 24
IMAGE_BINS = IMAGE_SIDE**2
OVERLAP = 0.8
FEATURES = 3 * BINS - 1 + BINS // 4 + LEVELS + 4
# Slopes, in volts for a full charge, are seen as they are below this and by their logarithm above.
_FLAT_V = 0.05


def curve_features(windows: CurveWindows, levels_v: Floats) -> Floats:
    """The curve, its shape and slope, the charge taken in near each of `levels_v`, and the conditions."""
    volts, share = windows.voltage_v, windows.share[:, None]
    rise_v = volts - np.median(volts, axis=1, keepdims=True)
    slope_v = np.diff(volts, axis=1) * BINS / share
    position = np.interp(volts, levels_v, np.arange(LEVELS))
    below = np.minimum(position.astype(np.int64), LEVELS - 2)
    slots, up = (below + LEVELS * np.arange(len(volts))[:, None]).ravel(), (position - below).ravel()
    near = np.bincount(slots, 1 - up, LEVELS * len(volts)) + np.bincount(slots + 1, up, LEVELS * len(volts))
    measured = np.isfinite(windows.temperature_c)[:, None]
    columns = (
        np.clip(volts, levels_v[0], levels_v[-1]),
        np.arcsinh(rise_v / _FLAT_V),
        np.arcsinh(slope_v / _FLAT_V),
        np.log(windows.c_rate.reshape(len(volts), -1, 4).mean(axis=2)),
        np.sqrt(near.reshape(-1, LEVELS) * share / BINS),
        np.log(windows.c_rate[:, -1:]),
        share,
        measured,
        windows.temperature_c[:, None],
    )
    return np.concatenate(columns, axis=1, dtype=np.float32)


def images(windows: CurveWindows) -> Floats:
    """Li's 15 × 15 images of current, voltage and charge. The charge counts from the window's start."""
    charge = windows.share[:, None] * np.linspace(0, 1, IMAGE_BINS)
    channels = np.stack([windows.c_rate, windows.voltage_v, charge], axis=1, dtype=np.float32)
    return channels.reshape(-1, 3, IMAGE_SIDE, IMAGE_SIDE)
