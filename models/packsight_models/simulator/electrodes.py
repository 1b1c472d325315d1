"""A cell's open-circuit curve and capacity, from its two electrodes and what ageing has taken from them.

The potentials are published fits, with the coefficients as PyBaMM's parameter sets give them: graphite
and NMC from Chen et al., J. Electrochem. Soc. 167 (2020) 080534, and LFP from Afshar et al. (2017).
The estimators know none of this.
"""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.nameplate import Chemistry

# A little past empty and full, since the cells of a pack do not end together.
TABLE_SOC = np.linspace(-0.1, 1.1, 601)
_ANODE_FILL = np.concatenate([np.linspace(0.001, 0.1, 200, endpoint=False), np.linspace(0.1, 1.0, 900)])


@dataclass(frozen=True)
class Electrodes:
    """Amounts are shares of what the new cathode can hold."""

    chemistry: Chemistry
    anode: float
    lithium: float
    empty_v: float
    full_v: float

    def curve(self, lost_lithium: float = 0.0, lost_material: float = 0.0) -> tuple[Floats, float]:
        """The OCV at each of `TABLE_SOC`, and the charge between `empty_v` and `full_v`."""
        in_anode = _ANODE_FILL * self.anode * (1 - lost_material)
        cathode_fill = (self.lithium * (1 - lost_lithium) - in_anode) / (1 - lost_material)
        possible = cathode_fill > 0
        cathode = _lfp_v if self.chemistry is Chemistry.LFP else _nmc_v
        volts = np.maximum.accumulate(cathode(cathode_fill[possible]) - _graphite_v(_ANODE_FILL[possible]))
        empty, full = np.interp([self.empty_v, self.full_v], volts, in_anode[possible])
        ocv_v = np.interp(empty + TABLE_SOC * (full - empty), in_anode[possible], volts)
        return ocv_v + np.maximum(TABLE_SOC - 1, 0), float(full - empty)


def _graphite_v(fill: Floats) -> Floats:
    steps = ((0.0909, 29.8538, 0.1234), (0.04478, 14.9159, 0.2769), (0.0205, 30.4444, 0.6103))
    return np.asarray(0.2482 + 1.9793 * np.exp(-39.3631 * fill) - _steps(fill, steps))


def _nmc_v(fill: Floats) -> Floats:
    steps = ((0.0428, 18.5138, 0.5542), (17.7326, 15.7890, 0.3117), (-17.5842, 15.9308, 0.3120))
    return 4.4875 - 0.8090 * fill - _steps(fill, steps)


def _lfp_v(fill: Floats) -> Floats:
    return 3.4077 - 0.020269 * fill + 0.5 * np.exp(-150 * fill) - 0.9 * np.exp(-30 * (1 - fill))


def _steps(fill: Floats, steps: tuple[tuple[float, float, float], ...]) -> Floats:
    return np.asarray(sum(height * np.tanh(sharpness * (fill - at)) for height, sharpness, at in steps))
