"""Compute a cell's OCV curve and capacity from its two electrodes and what ageing has taken from them.

The potentials are published fits, with the coefficients as PyBaMM's parameter sets give them: graphite and
NMC from Chen et al., J. Electrochem. Soc. 167 (2020) 080534, and LFP from Afshar et al. (2017). The
estimators are not given these fits. An electrode's stoichiometry is the share of its sites that hold lithium.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.nameplate import Chemistry

TABLE_SOC = np.linspace(-0.1, 1.1, 601)
"""The SoC points of an OCV table. It passes empty and full, since a pack's cells do not end together."""
_ANODE_STOICHIOMETRY = np.concatenate(
    [np.linspace(0.001, 0.1, 200, endpoint=False), np.linspace(0.1, 1.0, 900)]
)
"""The points at which the curve is computed. They are closer where graphite's potential is steep."""
_OVERCHARGE_SLOPE_V = 1.0
"""Past full, the curve rises by this much more for a whole charge, so that it never goes flat."""
_NMC_FULL_STOICHIOMETRY = 0.98
_NMC_FULL_SLOPE_V = 40.0
"""NMC's fit has no end, so past that stoichiometry its potential is made to fall this steeply."""
_CATHODE_STOICHIOMETRY = np.linspace(1.0, 0.0, 2001)


class OcvCurve(NamedTuple):
    ocv_v: Floats
    """The OCV at each of `TABLE_SOC`."""
    capacity: float
    """The charge between the voltage limits, as a share of what the new cathode can hold."""


@dataclass(frozen=True)
class Electrodes:
    """A new cell's electrode balance and voltage limits. Amounts are shares of what the cathode can hold."""

    chemistry: Chemistry
    anode_capacity: float
    lithium_inventory: float
    empty_v: float
    full_v: float

    def curve(
        self, lost_lithium: float = 0.0, lost_anode: float = 0.0, lost_cathode: float = 0.0
    ) -> OcvCurve:
        """Return the curve of the cell after ageing.

        Args:
            lost_lithium: The loss of lithium inventory (LLI), as a fraction.
            lost_anode: The anode's loss of active material (LAM), as a fraction.
            lost_cathode: The cathode's.
        """
        anode_lithium = _ANODE_STOICHIOMETRY * self.anode_capacity * (1 - lost_anode)
        cathode_lithium = self.lithium_inventory * (1 - lost_lithium) - anode_lithium
        cathode_stoichiometry = cathode_lithium / (1 - lost_cathode)
        reachable = cathode_stoichiometry > 0
        charge = anode_lithium[reachable]

        cathode_v = self._cathode_v(cathode_stoichiometry[reachable])
        anode_v = _graphite_v(_ANODE_STOICHIOMETRY[reachable])
        cell_v = np.maximum.accumulate(cathode_v - anode_v)

        empty_charge, full_charge = np.interp([self.empty_v, self.full_v], cell_v, charge)
        capacity = float(full_charge - empty_charge)
        ocv_v = np.interp(empty_charge + TABLE_SOC * capacity, charge, cell_v)
        return OcvCurve(ocv_v + _OVERCHARGE_SLOPE_V * np.maximum(TABLE_SOC - 1, 0), capacity)

    def excess_lithium(self, lost_anode: float, lost_cathode: float) -> float:
        """Return the share of the new cell's lithium for which a full cell's electrodes have no room left."""
        full_cathode_v = self.full_v + _graphite_v(_ANODE_STOICHIOMETRY[-1:])[0]
        cathode_v = np.maximum.accumulate(self._cathode_v(_CATHODE_STOICHIOMETRY))
        full_stoichiometry = np.interp(full_cathode_v, cathode_v, _CATHODE_STOICHIOMETRY)
        room = self.anode_capacity * (1 - lost_anode) + full_stoichiometry * (1 - lost_cathode)
        return max(float(1 - room / self.lithium_inventory), 0.0)

    def _cathode_v(self, stoichiometry: Floats) -> Floats:
        return _lfp_v(stoichiometry) if self.chemistry is Chemistry.LFP else _nmc_v(stoichiometry)


def _graphite_v(x: Floats) -> Floats:
    steps_v = (
        0.0909 * np.tanh(29.8538 * (x - 0.1234))
        + 0.04478 * np.tanh(14.9159 * (x - 0.2769))
        + 0.0205 * np.tanh(30.4444 * (x - 0.6103))
    )
    return np.asarray(0.2482 + 1.9793 * np.exp(-39.3631 * x) - steps_v)


def _nmc_v(x: Floats) -> Floats:
    steps_v = (
        0.0428 * np.tanh(18.5138 * (x - 0.5542))
        + 17.7326 * np.tanh(15.7890 * (x - 0.3117))
        - 17.5842 * np.tanh(15.9308 * (x - 0.3120))
    )
    full_fall_v = _NMC_FULL_SLOPE_V * np.maximum(x - _NMC_FULL_STOICHIOMETRY, 0)
    return np.asarray(4.4875 - 0.8090 * x - steps_v - full_fall_v)


def _lfp_v(x: Floats) -> Floats:
    return 3.4077 - 0.020269 * x + 0.5 * np.exp(-150 * x) - 0.9 * np.exp(-30 * (1 - x))
