"""Without a BMS's SoC, read charges off the chemistry's generic OCV curve by the voltages at their ends.

The slope between the ends is no guide. Cells of one chemistry differ in it by 40% and more, while their
voltages at empty and full nearly agree.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.preprocessing.count_windows import CoulombCountWindow

# These constants were chosen by judgement.
_CURVE_STD_V = 0.07
_CURVE_STD_SOC = 0.015
"""How far a cell's own curve lies from the generic one, in voltage and in SoC."""

_BEST_CHARGES_PERCENTILE = 25
_MAX_STD_RATIO = 1.5
"""A charge is used if its error is at most this many times that percentile of all the charges' errors."""


@dataclass(frozen=True)
class GenericReading:
    """What the generic curve says of each window."""

    start_soc: Floats
    capacity_ah: Floats
    """By each of the most informative charges, and NaN for the other windows."""
    relative_std: float
    """The error that those charges share."""


class _WindowReading(NamedTuple):
    start_soc: float
    capacity_ah: float = np.nan
    relative_std: float = np.inf


def read_generic(windows: list[CoulombCountWindow], profile: CellProfile) -> GenericReading:
    """Place each window on the curve of `profile`, which is the chemistry's generic one."""
    start_soc, capacity_ah, relative_std = np.array([_read_window(window, profile) for window in windows]).T
    finite_stds = relative_std[np.isfinite(relative_std)]
    best_std = float(np.percentile(finite_stds, _BEST_CHARGES_PERCENTILE)) if len(finite_stds) else 1.0
    informative = relative_std <= _MAX_STD_RATIO * best_std
    return GenericReading(start_soc, np.where(informative, capacity_ah, np.nan), best_std)


def _read_window(window: CoulombCountWindow, profile: CellProfile) -> _WindowReading:
    points = window.points
    half_full = np.full(len(points.cell_v), 0.5)
    ocv_v = points.cell_v - profile.overpotential(half_full, points.temperature_c, points.currents_a)
    ends = [np.argmin(np.abs(points.charge_ah)), np.argmax(points.charge_ah)]
    start_soc, end_soc = profile.soc_at(ocv_v[ends])
    if not (window.charge_ah and end_soc > start_soc):
        return _WindowReading(start_soc=float(np.median(profile.soc_at(ocv_v))))
    soc_stds = (profile.soc_at(ocv_v[ends] + _CURVE_STD_V) - profile.soc_at(ocv_v[ends] - _CURVE_STD_V)) / 2
    soc_span = end_soc - start_soc
    return _WindowReading(
        start_soc=float(start_soc),
        capacity_ah=float(np.ptp(points.charge_ah[ends]) / soc_span),
        relative_std=float(np.sqrt((soc_stds**2 + _CURVE_STD_SOC**2).sum()) / soc_span),
    )
