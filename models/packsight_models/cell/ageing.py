"""How the curve of a pack with more or less capacity than the profile's lies on the profile's curve."""

from dataclasses import replace

import numpy as np

from packsight_models.arrays import Floats
from packsight_models.cell.profile import OCV_SOC, CellProfile
from packsight_models.compiled import kernel

# On an LFP cell's curve: past the graphite step, and short of the rise at full.
_UPPER_PLATEAU = (0.75, 0.94)


@kernel
def aged_position(soc: float, stretch: float) -> float:
    """The SoC on the profile's curve that has this pack's voltage at `soc`.

    A cell that loses active material keeps the shape of its curve. An LFP cell that loses lithium
    keeps the graphite's features at the same ampere-hours from empty, and its upper plateau shortens.
    `stretch` is (capacity / the profile's capacity) ** held_share, where held_share is 0 in the first
    case and 1 in the second.
    """
    low, high = _UPPER_PLATEAU
    if soc >= high or stretch == 1.0:
        return soc
    corner = min(low / stretch, high - 0.02)
    if soc <= corner:
        return soc * stretch
    return high - (high - corner * stretch) * (high - soc) / (high - corner)


@kernel
def aged_positions(soc: Floats, stretch: float) -> Floats:
    return np.array([aged_position(value, stretch) for value in soc])


def aged_profile(profile: CellProfile, capacity_ah: float, held_share: float) -> CellProfile:
    """The profile of a pack of this type that holds `capacity_ah`."""
    positions = aged_positions(OCV_SOC, (capacity_ah / profile.capacity_ah) ** held_share)
    return replace(profile, capacity_ah=capacity_ah, ocv_v=profile.ocv(positions))
