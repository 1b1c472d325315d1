"""Turn windows of a charge curve into the inputs of the capacity networks.

Stored models depend on the order and the size of these inputs. Apart from the thesis's image size, the
constants were chosen by judgement.
"""

import numpy as np

from packsight_models.capacity.charge_curves import CurveWindows
from packsight_models.numerics.arrays import Floats

MIN_WINDOW_SHARE = 0.08
"""The default network's shortest window, as a share of rated capacity."""
MAX_WINDOW_SHARE = 0.6
"""The default network's longest window, as a share of rated capacity."""
BINS = 32
"""The default network sees a window as this many equal steps of charge."""
VOLTAGE_LEVELS = 24
"""It also sees the charge taken in near each of this many voltages."""
_BINS_PER_C_RATE = 4
"""The current changes slowly, so it is averaged over this many bins."""
_ARCSINH_SCALE_V = 0.05
"""Rises and slopes are seen as they are below this, and by their logarithm above."""
_SCALAR_FEATURES = 4
FEATURE_COUNT = 2 * BINS + (BINS - 1) + BINS // _BINS_PER_C_RATE + VOLTAGE_LEVELS + _SCALAR_FEATURES

IMAGE_SIDE = 15
"""Li's thesis folds 225 points of a charge into a square image."""
IMAGE_BINS = IMAGE_SIDE**2
IMAGE_SHAPE = (3, IMAGE_SIDE, IMAGE_SIDE)


def curve_features(windows: CurveWindows, levels_v: Floats) -> Floats:
    """Return the default network's inputs, shaped (windows, FEATURE_COUNT).

    Args:
        windows: Windows of `BINS` bins.
        levels_v: The network's `VOLTAGE_LEVELS` rising voltages.
    """
    voltage_v = windows.voltage_v
    length_share = windows.share[:, None]
    rise_v = voltage_v - np.median(voltage_v, axis=1, keepdims=True)
    slope_v_per_share = np.diff(voltage_v, axis=1) * BINS / length_share
    coarse_c_rate = windows.c_rate.reshape(len(voltage_v), -1, _BINS_PER_C_RATE).mean(axis=2)
    share_near_level = _bins_near_levels(voltage_v, levels_v) * length_share / BINS
    final_c_rate = windows.c_rate[:, -1:]
    temperature_c = windows.temperature_c[:, None]
    columns = (
        np.clip(voltage_v, levels_v[0], levels_v[-1]),
        np.arcsinh(rise_v / _ARCSINH_SCALE_V),
        np.arcsinh(slope_v_per_share / _ARCSINH_SCALE_V),
        np.log(coarse_c_rate),
        np.sqrt(share_near_level),
        np.log(final_c_rate),
        length_share,
        np.isfinite(temperature_c),
        temperature_c,
    )
    return np.concatenate(columns, axis=1, dtype=np.float32)


def _bins_near_levels(voltage_v: Floats, levels_v: Floats) -> Floats:
    """Count each window's bins by voltage, which gives a coarse incremental-capacity (dQ/dV) curve.

    A bin is shared between the two levels around it.
    """
    window_count = len(voltage_v)
    position = np.interp(voltage_v, levels_v, np.arange(VOLTAGE_LEVELS))
    lower_level = np.minimum(position.astype(np.int64), VOLTAGE_LEVELS - 2)
    upper_weight = (position - lower_level).ravel()
    # Giving each window its own range of slots lets one bincount serve them all.
    lower_slot = (lower_level + VOLTAGE_LEVELS * np.arange(window_count)[:, None]).ravel()
    slot_count = VOLTAGE_LEVELS * window_count
    in_lower = np.bincount(lower_slot, 1 - upper_weight, slot_count)
    in_upper = np.bincount(lower_slot + 1, upper_weight, slot_count)
    return np.asarray(in_lower + in_upper).reshape(-1, VOLTAGE_LEVELS)


def images(windows: CurveWindows) -> Floats:
    """Return the thesis's images of current, voltage and charge, for windows of `IMAGE_BINS` bins.

    The charge counts from the window's start. Counting from the start of the cycle would give the label away.
    """
    charge_share = windows.share[:, None] * np.linspace(0, 1, IMAGE_BINS)
    channels = np.stack([windows.c_rate, windows.voltage_v, charge_share], axis=1, dtype=np.float32)
    return channels.reshape(-1, *IMAGE_SHAPE)
