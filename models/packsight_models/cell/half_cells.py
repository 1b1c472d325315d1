"""Generic half-cell curves: each electrode material's potential against lithium, while the cell charges.

An electrode's *share* runs from 0 to 1 as the cell charges. For a cathode that is from 3.0 to 4.3 V, or to
4.0 V for LFP, and for an anode from empty to full. docs/methods/data.md credits each source.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.nameplate import Chemistry

_GRID = np.linspace(0.0, 1.0, 501)

_END_SLOPE_V = 20.0
"""Beyond a share of 0 or 1 an electrode takes no more, so its potential runs off this steeply."""


@dataclass(frozen=True, eq=False)
class HalfCell:
    """One material's potential, in volts, at evenly spaced shares."""

    share: Floats
    volts: Floats
    slope_v: Floats

    @classmethod
    def through(cls, percent: tuple[int, ...], millivolts: tuple[int, ...]) -> "HalfCell":
        """Draw a smooth curve through the points of a table, and continue it steeply beyond its ends."""
        inside_v = PchipInterpolator(np.array(percent) / 100, np.array(millivolts) / 1000)(_GRID)
        rise_v = _END_SLOPE_V * np.sign(inside_v[-1] - inside_v[0])
        share = np.concatenate([[-1.0], _GRID, [2.0]])
        volts = np.concatenate([[inside_v[0] - rise_v], inside_v, [inside_v[-1] + rise_v]])
        return cls(share, volts, np.concatenate([[rise_v], np.gradient(inside_v, _GRID), [rise_v]]))

    def at(self, share: Floats) -> Floats:
        """Return the potential at each share."""
        return np.interp(share, self.share, self.volts)

    def slope_at(self, share: Floats) -> Floats:
        """Return the potential's derivative by the share."""
        is_inside = (share >= 0) & (share <= 1)
        return np.where(is_inside, np.interp(share, self.share, self.slope_v), self.slope_v[0])


# Millivolts at these percentages, read off public measurements and rounded.
_ANODE_PERCENT = (0, 1, 2, 4, 6, 10, 14, 20, 24, 36, 42, 48, 53, 62, 66, 70, 90, 96, 100)
_CATHODE_PERCENT = (0, 1, 3, 10, 20, 30, 40, 50, 60, 70, 76, 82, 86, 90, 94, 97, 99, 100)

# Of an LFP 18650 cell, at C/50 (PyDMA).
_GRAPHITE = HalfCell.through(
    _ANODE_PERCENT,
    (1010, 500, 377, 243, 205, 198, 170, 127, 118, 114, 111, 104, 82, 81, 80, 80, 75, 63, 10),
)
# Of the Molicel M35A, at C/50 (PyDMA).
_SILICON_GRAPHITE = HalfCell.through(
    _ANODE_PERCENT,
    (1696, 692, 554, 401, 321, 277, 247, 205, 199, 130, 118, 116, 115, 107, 88, 80, 76, 72, 50),
)
# Of an LFP 18650 cell, at C/50 (PyDMA).
_LFP = HalfCell.through(
    (0, 1, 3, 30, 60, 90, 97, 99, 100), (2814, 3375, 3440, 3442, 3447, 3453, 3459, 3504, 4000)
)
# NMC of the LG M36, at C/50 (PyDMA). The NCA of the Molicel M35A is within 20 mV of it.
_NICKEL_RICH = HalfCell.through(
    _CATHODE_PERCENT,
    (3006, 3539, 3554, 3584, 3638, 3700, 3752, 3811, 3906,
     4000, 4054, 4124, 4167, 4185, 4204, 4235, 4274, 4300),
)  # fmt: skip
# PyBaMM's parameter set Mohtat2020.
_NMC_532 = HalfCell.through(
    _CATHODE_PERCENT,
    (3000, 3365, 3556, 3650, 3707, 3738, 3768, 3808, 3867,
     3945, 4001, 4065, 4111, 4161, 4214, 4256, 4285, 4300),
)  # fmt: skip
# PyBaMM's parameter set Ai2020.
_LCO = HalfCell.through(
    _CATHODE_PERCENT,
    (3479, 3634, 3709, 3838, 3881, 3892, 3900, 3922, 3961,
     4017, 4059, 4108, 4146, 4184, 4226, 4258, 4283, 4300),
)  # fmt: skip
# The Nissan Leaf cell of generic_ocv.py with graphite's potential added, since no half-cell was at hand.
_LMO = HalfCell.through(
    (0, 3, 10, 20, 30, 40, 50, 60, 70, 80, 90, 97, 100),
    (3300, 3700, 3860, 3930, 3990, 4025, 4055, 4075, 4115, 4155, 4200, 4255, 4300),
)

_LAYERED_OXIDE_PAIRS = [
    (_NICKEL_RICH, _GRAPHITE),
    (_NICKEL_RICH, _SILICON_GRAPHITE),
    (_NMC_532, _GRAPHITE),
    (_LCO, _GRAPHITE),
]

ELECTRODE_PAIRS = {
    Chemistry.NMC: _LAYERED_OXIDE_PAIRS,
    Chemistry.NCA: _LAYERED_OXIDE_PAIRS,
    Chemistry.LCO: [(_LCO, _GRAPHITE)],
    Chemistry.LMO: [(_LMO, _GRAPHITE)],
    Chemistry.LFP: [(_LFP, _GRAPHITE)],
}
"""The cathodes and anodes that a cell of each chemistry may have. NMC may stand for any 4.2 V cell."""
