"""How a simulated cell's wear divides into lost lithium, lost active material and resistance."""

from dataclasses import dataclass
from typing import NamedTuple

from packsight_models.simulator.electrodes import Electrodes

_MAX_LOSS = 0.45
"""No electrode loses more than this fraction of its active material."""


class Degradation(NamedTuple):
    """What ageing has done to a cell. Each is a fraction of the new cell's amount."""

    lost_lithium: float
    lost_anode: float
    lost_cathode: float
    resistance_growth: float


@dataclass(frozen=True)
class AgeingModes:
    """Each part of a cell's `Degradation`, as a multiple of its wear."""

    lithium: float
    anode: float
    cathode: float
    resistance: float

    def degradation(self, wear: float, electrodes: Electrodes) -> Degradation:
        """Return the losses at this wear (docs/methods/simulator.md, eq. 2)."""
        lost_anode = min(wear * self.anode, _MAX_LOSS)
        lost_cathode = min(wear * self.cathode, _MAX_LOSS)
        # Lithium that the anode has no room for is plated, and so is lost as well.
        lost_lithium = max(wear * self.lithium, electrodes.excess_lithium(lost_anode, lost_cathode))
        return Degradation(lost_lithium, lost_anode, lost_cathode, wear * self.resistance)
