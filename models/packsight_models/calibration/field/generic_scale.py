"""Without a BMS: read charges off the chemistry's generic curve, by the voltages at their two ends.

The slope between the ends is no guide. Cells of one chemistry differ in it by 40% and more, while their
voltages at empty and full nearly agree.
"""

from dataclasses import dataclass

import numpy as np

from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.preprocessing.count_windows import CoulombCountWindow

# How far a cell's own curve lies from the generic one, as standard deviations.
_CURVE_V, _CURVE_SOC = 0.07, 0.015
_NEARLY_AS_GOOD = 1.5


@dataclass(frozen=True)
class GenericReading:
    start_soc: Floats
    """Of each stretch."""
    capacity_ah: Floats
    """By each of the charges that tell most; NaN for the other stretches."""
    std_share: float
    """The error that those charges share."""


def read_generic(stretches: list[CoulombCountWindow], profile: CellProfile) -> GenericReading:
    start, capacity_ah, std = np.array([_read(stretch, profile) for stretch in stretches]).T
    usable = std[np.isfinite(std)]
    best = float(np.percentile(usable, 25)) if len(usable) else 1.0
    return GenericReading(start, np.where(std <= _NEARLY_AS_GOOD * best, capacity_ah, np.nan), best)


def _read(stretch: CoulombCountWindow, profile: CellProfile) -> tuple[float, float, float]:
    points = stretch.points
    ocv_v = points.cell_v - profile.overpotential(
        np.full(len(points.cell_v), 0.5), points.temperature_c, points.currents_a
    )
    ends = [np.argmin(np.abs(points.charge_ah)), np.argmax(points.charge_ah)]
    soc = profile.soc_at(ocv_v[ends])
    if not (stretch.charge_ah and soc[1] > soc[0]):
        return float(np.median(profile.soc_at(ocv_v))), np.nan, np.inf
    unsure = (profile.soc_at(ocv_v[ends] + _CURVE_V) - profile.soc_at(ocv_v[ends] - _CURVE_V)) / 2
    gain = soc[1] - soc[0]
    std = np.sqrt((unsure**2 + _CURVE_SOC**2).sum()) / gain
    return float(soc[0]), float(np.ptp(points.charge_ah[ends]) / gain), float(std)
