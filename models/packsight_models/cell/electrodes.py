"""How a cell's curve changes as it ages: its two electrodes slip against each other as lithium is lost.

The OCV is `cathode(u) - anode(u - slip)`. For a new cell the slip is 0 and the position `u` is the SoC.
Lost active material only shrinks the ampere-hours that `u` spans, and keeps the curve's shape.
"""

from dataclasses import dataclass

import numpy as np

from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import MIN_RISE_V, OCV_SOC
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.nameplate import Chemistry

POSITION = np.linspace(-0.1, 1.1, 121)
LLI_OFFSET_RANGE = (-0.02, 0.4)

# Graphite's stages against lithium, smoothed over the range of anode sizes that cells are built with.
_GRAPHITE_SOC, _GRAPHITE_V = (0.12, 0.2, 0.3, 0.5, 0.8, 1.0), (0.21, 0.17, 0.13, 0.122, 0.087, 0.085)
_END_SOC, _LEAST_END_SLOPE_V = 0.02, 1.0
_KNEE_SOC, _LFP_RISE_SOC = 0.12, 0.95


@dataclass(frozen=True)
class ElectrodeCurves:
    """Volts at each of `POSITION`."""

    cathode_v: Floats
    anode_v: Floats

    def at(self, position: Floats, slip: Floats | float) -> Floats:
        cathode_v: Floats = np.interp(position, POSITION, self.cathode_v)
        return np.asarray(cathode_v - np.interp(position - slip, POSITION, self.anode_v))

    def ends(self, slip: float) -> tuple[float, float]:
        """The positions at which the voltage is that of the new cell when empty and when full."""
        empty_v, low_v, high_v, full_v = self.at(np.array([0.0, _END_SOC, 1 - _END_SOC, 1.0]), 0.0)
        # Past its ends the curve was never measured, so each end moves along the slope just inside it.
        aged_empty_v, aged_full_v = self.at(np.array([slip, 1.0]), slip)
        empty = slip + (empty_v - aged_empty_v) / max((low_v - empty_v) / _END_SOC, _LEAST_END_SLOPE_V)
        full = 1 + (full_v - aged_full_v) / max((full_v - high_v) / _END_SOC, _LEAST_END_SLOPE_V)
        return float(np.clip(empty, slip - 0.04, slip + 0.01)), float(np.clip(full, 1.0, 1.03))

    def ocv(self, slip: float) -> Floats:
        """At each of `OCV_SOC`."""
        empty, full = self.ends(slip)
        return make_increasing(self.at(empty + OCV_SOC * (full - empty), slip))


def generic_electrodes(chemistry: Chemistry) -> ElectrodeCurves:
    """The generic curve, split: the knee at empty is the anode's, and so are all of an LFP cell's steps."""
    ocv = generic_ocv(chemistry)
    beyond = np.minimum(POSITION, 0) * (ocv[1] - ocv[0]) + np.maximum(POSITION - 1, 0) * (ocv[-1] - ocv[-2])
    cell_v = np.interp(POSITION, OCV_SOC, ocv) + beyond / OCV_SOC[1]
    if chemistry is Chemistry.LFP:
        cathode_v = np.maximum(cell_v, np.interp(_LFP_RISE_SOC, OCV_SOC, ocv)) + _GRAPHITE_V[-1]
    else:
        cathode_v = cell_v + np.interp(POSITION, _GRAPHITE_SOC, _GRAPHITE_V)
        knee_v, later_v = np.interp([_KNEE_SOC, 0.4], POSITION, cathode_v)
        straight_v = knee_v + (POSITION - _KNEE_SOC) * (later_v - knee_v) / (0.4 - _KNEE_SOC)
        cathode_v = np.where(POSITION < 0.4, straight_v, cathode_v)
    return ElectrodeCurves(cathode_v, cathode_v - cell_v)


def make_increasing(volts: Floats) -> Floats:
    """The mean of the lowest rising curve above these values and the highest below, made to rise strictly."""
    ramp = MIN_RISE_V * np.arange(len(volts))
    level = volts - ramp
    return np.asarray(ramp + (np.maximum.accumulate(level) + np.minimum.accumulate(level[::-1])[::-1]) / 2)
