"""What an operator can state about a pack."""

import math
from dataclasses import dataclass
from enum import StrEnum

from packsight_models.protocol.errors import InputError

MAX_SERIES = 2000
"""The most cells in series that a pack may have. It bounds the width of cell arrays from any source."""


class Chemistry(StrEnum):
    """A lithium-ion cell's cathode material."""

    NMC = "nmc"
    NCA = "nca"
    LFP = "lfp"
    LCO = "lco"
    LMO = "lmo"


def parse_chemistry(name: str) -> Chemistry:
    """Read a chemistry's name in any case, or raise InputError."""
    try:
        return Chemistry(name.lower())
    except ValueError:
        raise InputError(f"The chemistry {name!r} is unknown. Give one of {', '.join(Chemistry)}.") from None


@dataclass(frozen=True)
class PackSpec:
    """A pack's nameplate. A field is None if the operator has not stated it.

    Vehicles with the same `pack_type` share one cell profile. Vehicles with no `pack_type` share
    one if their other three fields agree.
    """

    rated_ah: float | None = None
    chemistry: Chemistry | None = None
    series: int | None = None
    pack_type: str | None = None

    def __post_init__(self) -> None:
        if self.rated_ah is not None and not (math.isfinite(self.rated_ah) and self.rated_ah > 0):
            raise InputError(f"The rated capacity must be above 0 Ah, not {self.rated_ah}.")
        if self.series is not None and not 1 <= self.series <= MAX_SERIES:
            raise InputError(f"The number of cells in series must be 1 to {MAX_SERIES}, not {self.series}.")
        if self.pack_type is not None and not (self.pack_type.strip() and self.pack_type.isprintable()):
            raise InputError(f"A pack type's name must be printable text, not {self.pack_type!r}.")

    def over(self, earlier: "PackSpec") -> "PackSpec":
        """Return this nameplate, with `earlier` filling in the fields that it does not state."""
        return PackSpec(
            self.rated_ah or earlier.rated_ah,
            self.chemistry or earlier.chemistry,
            self.series or earlier.series,
            self.pack_type or earlier.pack_type,
        )
