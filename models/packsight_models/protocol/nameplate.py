"""What an operator can state about a pack."""

import math
from dataclasses import dataclass
from enum import StrEnum

from packsight_models.protocol.errors import InputError

MAX_SERIES = 2000


class Chemistry(StrEnum):
    NMC = "nmc"
    NCA = "nca"
    LFP = "lfp"
    LCO = "lco"
    LMO = "lmo"


def parse_chemistry(name: str) -> Chemistry:
    try:
        return Chemistry(name.lower())
    except ValueError:
        raise InputError(f"The chemistry {name!r} is unknown. Give one of {', '.join(Chemistry)}.") from None


@dataclass(frozen=True)
class PackSpec:
    """A pack's nameplate. None means not stated: nothing here has a default.

    Vehicles with the same `pack_type` share one cell profile. Without that name, so do
    those whose other three figures agree.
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
        """These figures, with `earlier` filling in those not stated here."""
        return PackSpec(
            self.rated_ah or earlier.rated_ah,
            self.chemistry or earlier.chemistry,
            self.series or earlier.series,
            self.pack_type or earlier.pack_type,
        )
