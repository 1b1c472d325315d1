"""A generic open-circuit voltage (OCV) curve for each chemistry, from which calibrations start."""

import numpy as np

from packsight_models.cell.profile import OCV_SOC
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.nameplate import Chemistry

_SOC = (0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 1.0)

# Millivolts at each of `_SOC`, read off public cycler measurements and rounded.
# docs/methods/data.md credits each set.
_MILLIVOLTS = {
    # Samsung INR18650-20R, between its slow charge and discharge (CALCE, University of Maryland).
    Chemistry.NMC: (3000, 3240, 3430, 3470, 3560, 3600, 3630, 3680, 3760, 3860, 3970, 4070, 4120, 4160, 4190),
    # Panasonic 18650PF, C/20 discharge (Kollmeyer, doi:10.17632/wykht8y7tg.1).
    Chemistry.NCA: (2800, 3080, 3260, 3330, 3460, 3550, 3600, 3670, 3770, 3860, 3950, 4050, 4090, 4130, 4180),
    # A123 18650, slow charge less about 35 mV of polarisation and hysteresis (CALCE).
    Chemistry.LFP: (2600, 2930, 3100, 3210, 3255, 3288, 3298, 3302, 3307, 3320, 3340, 3345, 3350, 3380, 3500),
    # CS2 prismatic cell, between its C/2 charge and 1C discharge (CALCE).
    Chemistry.LCO: (3300, 3520, 3650, 3690, 3760, 3790, 3820, 3850, 3900, 3950, 4010, 4100, 4140, 4170, 4190),
    # Nissan Leaf cell, C/3 charge less its resistive drop (Wiggins, Allu, Wang, doi:10.5281/zenodo.2580327).
    Chemistry.LMO: (3300, 3460, 3610, 3720, 3780, 3870, 3910, 3950, 3990, 4030, 4070, 4115, 4150, 4170, 4185),
}

_MAX_TYPICAL_LFP_V = 3.47
"""In the curves above, LFP is below this voltage until nearly full, and the others only at a low SoC."""


def generic_ocv(chemistry: Chemistry) -> Floats:
    """Return the chemistry's OCV, in volts, at each of `OCV_SOC`."""
    return np.interp(OCV_SOC, _SOC, _MILLIVOLTS[chemistry]) / 1000


def chemistry_from_voltage(typical_cell_v: float) -> Chemistry:
    """Guess the chemistry from a cell's median voltage. NMC stands for all of the 4.2 V class."""
    return Chemistry.LFP if typical_cell_v < _MAX_TYPICAL_LFP_V else Chemistry.NMC
