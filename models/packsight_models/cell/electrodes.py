"""How a cell's open-circuit voltage (OCV) changes with age (docs/methods/cell-model.md, eq. 9).

The OCV is `cathode(position) - anode(position - lli_offset)`. Loss of lithium inventory (LLI) shifts the two
electrodes against each other. For a new cell the offset is 0, and the position is the SoC. Loss of active
material only shrinks the ampere-hours that the position spans, and keeps the curve's shape.

The constants here were chosen by judgement, and not fitted to half-cell measurements.
"""

from dataclasses import dataclass

import numpy as np

from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import MIN_RISE_V, OCV_SOC
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.nameplate import Chemistry

POSITION = np.linspace(-0.1, 1.1, 121)
"""The knots of the electrodes' curves, in units of a new cell's SoC."""

LLI_OFFSET_RANGE = (-0.02, 0.4)
"""The offsets that a calibration may find, in units of a new cell's SoC."""

# Graphite's stages against lithium, smoothed over the range of anode sizes that cells are built with.
_GRAPHITE_SOC = (0.12, 0.2, 0.3, 0.5, 0.8, 1.0)
_GRAPHITE_V = (0.21, 0.17, 0.13, 0.122, 0.087, 0.085)

_END_SPAN_SOC = 0.02
"""The span of SoC, just inside empty and full, over which the curve's slope there is taken."""
_MIN_END_SLOPE_V = 1.0
"""The least slope assumed there, in volts per unit of SoC, so that a flat end cannot move far."""
_EMPTY_SHIFT_RANGE = (-0.04, 0.01)
"""How far the position of empty may lie from the LLI offset."""
_FULL_RANGE = (1.0, 1.03)
"""Where the position of full may lie."""

_ANODE_KNEE_SOC = 0.12
"""Below this SoC, the fall of the cell's voltage is put down to the anode."""
_CATHODE_STRAIGHT_BELOW_SOC = 0.4
"""Below this SoC, a cathode other than LFP is taken to be a straight line."""
_LFP_RISE_SOC = 0.95
"""Below this SoC, an LFP cathode is taken to be flat."""


@dataclass(frozen=True)
class ElectrodeCurves:
    """Each electrode's potential against lithium, in volts, at each of `POSITION`."""

    cathode_v: Floats
    anode_v: Floats

    def at(self, position: Floats, lli_offset: Floats | float) -> Floats:
        """Return the cell's OCV at each position."""
        cathode_v: Floats = np.interp(position, POSITION, self.cathode_v)
        anode_v: Floats = np.interp(position - lli_offset, POSITION, self.anode_v)
        return np.asarray(cathode_v - anode_v)

    def ends(self, lli_offset: float) -> tuple[float, float]:
        """Return the positions at which an aged cell has the new cell's voltages of empty and of full."""
        new_positions = np.array([0.0, _END_SPAN_SOC, 1 - _END_SPAN_SOC, 1.0])
        empty_v, near_empty_v, near_full_v, full_v = self.at(new_positions, 0.0)
        aged_empty_v, aged_full_v = self.at(np.array([lli_offset, 1.0]), lli_offset)

        # Past its ends the curve was never measured, so each end moves along the slope just inside it.
        empty_slope = max((near_empty_v - empty_v) / _END_SPAN_SOC, _MIN_END_SLOPE_V)
        full_slope = max((full_v - near_full_v) / _END_SPAN_SOC, _MIN_END_SLOPE_V)
        empty = lli_offset + np.clip((empty_v - aged_empty_v) / empty_slope, *_EMPTY_SHIFT_RANGE)
        full = np.clip(1 + (full_v - aged_full_v) / full_slope, *_FULL_RANGE)
        return float(empty), float(full)

    def ocv(self, lli_offset: float) -> Floats:
        """Return an aged cell's OCV at each of `OCV_SOC`, strictly rising."""
        empty, full = self.ends(lli_offset)
        return make_increasing(self.at(empty + OCV_SOC * (full - empty), lli_offset))


def generic_electrodes(chemistry: Chemistry) -> ElectrodeCurves:
    """Split a chemistry's generic OCV into its two electrodes."""
    return split_ocv(generic_ocv(chemistry), chemistry)


def split_ocv(ocv_v: Floats, chemistry: Chemistry) -> ElectrodeCurves:
    """Split a new cell's OCV, given at each of `OCV_SOC`, into its two electrodes.

    The knee near empty is given to the anode, and so are all the steps of an LFP cell.
    """
    cell_v = _extrapolate_to_positions(ocv_v)
    if chemistry is Chemistry.LFP:
        plateau_v = np.interp(_LFP_RISE_SOC, OCV_SOC, ocv_v)
        cathode_v: Floats = np.maximum(cell_v, plateau_v) + _GRAPHITE_V[-1]
    else:
        cathode_v = _straighten_low_end(cell_v + np.interp(POSITION, _GRAPHITE_SOC, _GRAPHITE_V))
    return ElectrodeCurves(cathode_v=cathode_v, anode_v=cathode_v - cell_v)


def _extrapolate_to_positions(ocv_v: Floats) -> Floats:
    """Resample a curve from `OCV_SOC` to `POSITION`, continuing it straight past empty and full."""
    soc_spacing = OCV_SOC[1]
    below_empty = np.minimum(POSITION, 0) * (ocv_v[1] - ocv_v[0])
    above_full = np.maximum(POSITION - 1, 0) * (ocv_v[-1] - ocv_v[-2])
    return np.asarray(np.interp(POSITION, OCV_SOC, ocv_v) + (below_empty + above_full) / soc_spacing)


def _straighten_low_end(cathode_v: Floats) -> Floats:
    knee_v, joint_v = np.interp([_ANODE_KNEE_SOC, _CATHODE_STRAIGHT_BELOW_SOC], POSITION, cathode_v)
    span_soc = _CATHODE_STRAIGHT_BELOW_SOC - _ANODE_KNEE_SOC
    straight_v = knee_v + (POSITION - _ANODE_KNEE_SOC) * (joint_v - knee_v) / span_soc
    return np.where(POSITION < _CATHODE_STRAIGHT_BELOW_SOC, straight_v, cathode_v)


def make_increasing(volts: Floats) -> Floats:
    """Return a curve near `volts` that rises by at least `MIN_RISE_V` from each point to the next.

    It is the mean of the lowest such curve above the values and the highest such curve below them.
    """
    ramp_v = MIN_RISE_V * np.arange(len(volts))
    detrended_v = volts - ramp_v
    upper_envelope_v = np.maximum.accumulate(detrended_v)
    lower_envelope_v = np.minimum.accumulate(detrended_v[::-1])[::-1]
    return np.asarray(ramp_v + (upper_envelope_v + lower_envelope_v) / 2)
