"""Tell whether a window is like any that a capacity model was trained on.

A window is summed up in six traits. A model stores those of its training windows, as its array `traits`.
"""

from typing import NamedTuple

import numpy as np

from packsight_models.capacity.charge_curves import CurveWindows
from packsight_models.numerics.arrays import Floats, Ints

BINS = 16
"""Traits are taken from windows of this many bins."""
IN_DOMAIN = -1
"""What `unfamiliar_trait` gives for a window that is like one of the training windows."""
_SMOOTH_FALL_V = 0.002
"""A curve whose mean fall from bin to bin is less than this counts as smooth."""
_BATCH_WINDOWS = 256
"""Windows are compared in batches of this many, to bound memory."""


class Trait(NamedTuple):
    description: str
    """What the user is told is unfamiliar."""
    tolerance: float
    """How far the trait may lie from the nearest training window's. Chosen by judgement."""


TRAITS = (
    Trait("voltage", 0.15),  # Volts, a quarter of the way through the window.
    Trait("voltage", 0.1),  # Volts, half way.
    Trait("voltage", 0.15),  # Volts, at three quarters.
    Trait("current", np.log(1.6)),  # The logarithm of the highest C-rate.
    Trait("temperature", 25.0),  # Degrees Celsius.
    Trait("curve's smoothness", np.log(5.0)),  # The logarithm of the mean fall of voltage.
)
_TOLERANCES = np.array([trait.tolerance for trait in TRAITS])


def window_traits(windows: CurveWindows) -> Floats:
    """Return each window's traits, with a column for each of `TRAITS`."""
    voltage_v = windows.voltage_v
    mean_fall_v = np.maximum(-np.diff(voltage_v, axis=1), 0).mean(axis=1)
    columns = (
        voltage_v[:, [BINS // 4, BINS // 2, 3 * BINS // 4]],
        np.log(windows.c_rate.max(axis=1)),
        windows.temperature_c,
        np.log(np.maximum(mean_fall_v, _SMOOTH_FALL_V)),
    )
    return np.column_stack(columns).astype(np.float32)


def unfamiliar_trait(traits: Floats, training_traits: Floats) -> Ints:
    """Return the trait in which each window differs most from its nearest training window.

    The result is an index into `TRAITS`, or `IN_DOMAIN` if every trait is within its tolerance. A missing
    temperature matches any.
    """
    result = np.full(len(traits), IN_DOMAIN)
    for start in range(0, len(traits), _BATCH_WINDOWS):
        batch = slice(start, start + _BATCH_WINDOWS)
        nearest = _nearest(traits[batch], training_traits)
        distances = np.nan_to_num(np.abs(traits[batch] - nearest) / _TOLERANCES)
        result[batch] = np.where(distances.max(axis=1) > 1, distances.argmax(axis=1), IN_DOMAIN)
    return result


def _nearest(traits: Floats, training_traits: Floats) -> Floats:
    """Return the traits of each window's nearest training window, going by the most distant trait."""
    distance = np.zeros((len(traits), len(training_traits)), np.float32)
    for column, tolerance in enumerate(_TOLERANCES.astype(np.float32)):
        trait_distance = np.abs(traits[:, column, None] - training_traits[:, column]) / tolerance
        np.fmax(distance, trait_distance, out=distance)
    return np.asarray(training_traits[distance.argmin(axis=1)])
