"""Choose the windows of a charge curve that a capacity model reads or is trained on.

A share, here and in the rest of this package, is an amount of charge as a fraction of rated capacity.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from packsight_models.capacity.charge_curves import CurveTable, CurveWindows, LabelledCurve
from packsight_models.capacity.learned.features import MAX_WINDOW_SHARE, MIN_WINDOW_SHARE
from packsight_models.numerics.arrays import Floats, Ints, Mask

_OVERLAP = 0.8
"""Neighbouring sliding windows have this much in common, as in Li's thesis."""
_END_MARGIN = 0.12
"""Random starts are drawn this far past each end and moved back, which puts a tenth of them at each end."""


class WindowPositions(NamedTuple):
    """Where some windows lie among the curves of a `CurveTable`. Each array has a value for each window."""

    curve_index: Ints
    start_share: Floats
    length_share: Floats

    def select(self, chosen: Ints | Mask | slice) -> "WindowPositions":
        return WindowPositions(self.curve_index[chosen], self.start_share[chosen], self.length_share[chosen])

    def cut_from(self, table: CurveTable, bins: int) -> CurveWindows:
        return table.cut(self.curve_index, self.start_share, self.length_share, bins)


def sliding_windows(table: CurveTable, length_share: float, min_share: float) -> WindowPositions:
    """Cover each curve with overlapping windows. A shorter curve is one window, or none below `min_share`."""
    return WindowPositions(*table.spread(length_share, _OVERLAP, min_share))


def random_windows(table: CurveTable, count: int, rng: np.random.Generator) -> WindowPositions:
    """Draw windows of every length, anywhere in the curves and often at one of their ends."""
    curve_index = rng.choice(np.flatnonzero(table.share >= MIN_WINDOW_SHARE), count)
    curve_share = table.share[curve_index]
    length_share = rng.uniform(MIN_WINDOW_SHARE, np.minimum(curve_share, MAX_WINDOW_SHARE))
    position = np.clip(rng.uniform(-_END_MARGIN, 1 + _END_MARGIN, count), 0, 1)
    return WindowPositions(curve_index, position * (curve_share - length_share), length_share)


def table_of(labelled: Sequence[LabelledCurve]) -> CurveTable:
    """Put the curves of labelled charges in one table."""
    return CurveTable([charge.curve for charge in labelled])


def labels_of(labelled: Sequence[LabelledCurve]) -> Floats:
    """Return each labelled charge's capacity, as a share of rated capacity."""
    return np.array([charge.capacity_share for charge in labelled])
