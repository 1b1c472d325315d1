"""The result of a pack type's field calibration, and its stored form."""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np

from packsight_models.cell.electrodes import LLI_OFFSET_RANGE, ElectrodeCurves
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats

FORMAT_VERSION = 1

FADES = np.linspace(-0.4, 0.6, 101)
"""The fades at which OCV curves are tabulated. A fade is the log of the profile's capacity over a pack's."""


class SocScale(StrEnum):
    """What fixed empty and full on the OCV curve, from best to worst. The values are stored."""

    LABORATORY = "laboratory"
    BMS_AT_REST = "bms_at_rest"
    BMS_COUNT = "bms_count"
    GENERIC_CURVE = "generic_curve"


@dataclass(frozen=True)
class Calibration:
    """A pack type's cell model, and how its OCV curve changes as a pack ages."""

    profile: CellProfile
    """The profile of a typical pack of the type."""
    electrodes: ElectrodeCurves
    lli_offset: float
    """How far the loss of lithium inventory has shifted the typical pack's anode against its cathode."""
    lli_offset_per_fade: float
    """Near 1 for cells that age by losing lithium, and 0 for those whose curve keeps its shape."""
    scale: SocScale
    scale_std: float
    """The relative error that every capacity read from this curve shares."""
    charges: int
    """The number of charges that shaped the curve."""

    def profile_at(self, capacity_ah: float) -> CellProfile:
        """Return the profile of a pack of this type that holds `capacity_ah`."""
        fade = np.log(self.profile.capacity_ah / capacity_ah)
        return replace(self.profile, capacity_ah=capacity_ah, ocv_v=self._ocv_v(fade))

    @cached_property
    def ocv_tables_v(self) -> Floats:
        """An OCV table for each of `FADES`."""
        return np.array([self._ocv_v(fade) for fade in FADES], np.float32)

    def _ocv_v(self, fade: float) -> Floats:
        lli_offset = np.clip(self.lli_offset + self.lli_offset_per_fade * fade, *LLI_OFFSET_RANGE)
        return self.electrodes.ocv(float(lli_offset))

    def to_dict(self) -> dict[str, Any]:
        """Return the stored form, in which the LLI offset has the key `slip`."""
        return {
            "version": FORMAT_VERSION,
            "profile": self.profile.to_dict(),
            "electrodes": {
                "cathode_v": self.electrodes.cathode_v.tolist(),
                "anode_v": self.electrodes.anode_v.tolist(),
            },
            "slip": self.lli_offset,
            "slip_per_fade": self.lli_offset_per_fade,
            "scale": self.scale,
            "scale_std": self.scale_std,
            "charges": self.charges,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Calibration":
        """Read what `to_dict` returned."""
        electrodes = stored["electrodes"]
        return cls(
            profile=CellProfile.from_dict(stored["profile"]),
            electrodes=ElectrodeCurves(np.array(electrodes["cathode_v"]), np.array(electrodes["anode_v"])),
            lli_offset=stored["slip"],
            lli_offset_per_fade=stored["slip_per_fade"],
            scale=SocScale(stored["scale"]),
            scale_std=stored["scale_std"],
            charges=stored["charges"],
        )
