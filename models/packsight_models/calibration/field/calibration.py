"""What is known of a pack type's cells, and its stored form."""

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
"""The logarithm of the profile's capacity over a pack's, at which curves are tabled."""


class SocScale(StrEnum):
    """What fixed empty and full on the curve, from best to worst."""

    BMS_AT_REST = "bms_at_rest"
    BMS_COUNT = "bms_count"
    GENERIC_CURVE = "generic_curve"


@dataclass(frozen=True)
class Calibration:
    profile: CellProfile
    """That of a typical pack of the type."""
    electrodes: ElectrodeCurves
    slip: float
    """The typical pack's."""
    slip_per_fade: float
    """Near 1 for cells that age by losing lithium, and 0 for those whose curve keeps its shape."""
    scale: SocScale
    scale_std: float
    """The relative error that every capacity read from this curve shares."""
    charges: int
    """The number of charges that shaped the curve."""

    def profile_at(self, capacity_ah: float) -> CellProfile:
        """The profile of a pack of this type that holds `capacity_ah`."""
        return replace(
            self.profile,
            capacity_ah=capacity_ah,
            ocv_v=self._ocv(np.log(self.profile.capacity_ah / capacity_ah)),
        )

    @cached_property
    def curves(self) -> Floats:
        """An OCV table for each of `FADES`."""
        return np.array([self._ocv(fade) for fade in FADES], np.float32)

    def _ocv(self, fade: float) -> Floats:
        return self.electrodes.ocv(float(np.clip(self.slip + self.slip_per_fade * fade, *LLI_OFFSET_RANGE)))

    def to_dict(self) -> dict[str, Any]:
        electrodes = {name: volts.tolist() for name, volts in vars(self.electrodes).items()}
        figures = {
            name: getattr(self, name) for name in ("slip", "slip_per_fade", "scale", "scale_std", "charges")
        }
        return {
            "version": FORMAT_VERSION,
            "profile": self.profile.to_dict(),
            "electrodes": electrodes,
            **figures,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Calibration":
        return cls(
            CellProfile.from_dict(stored["profile"]),
            ElectrodeCurves(**{name: np.array(volts) for name, volts in stored["electrodes"].items()}),
            stored["slip"],
            stored["slip_per_fade"],
            SocScale(stored["scale"]),
            stored["scale_std"],
            stored["charges"],
        )
