"""The laboratory ageing families, and the protocol by which a capacity model is scored on them."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from benchmarks.drive_data import DATA
from packsight_ingest.lab.ageing_tables import read_family
from packsight_models.capacity.charge_curves import LabelledCurve, PartialChargeCurve

MIN_CAPACITY_SHARE = 0.7
"""Only cycles above this share of rated capacity are trained on and scored."""
SEEDS = (0, 1, 2)
_TEST_STREAM = 99
"""Keeps the random test windows apart from the draws of a training with the same seed."""


@dataclass(frozen=True)
class Family:
    """Cells of one type that were aged alike."""

    folder: str
    rated_ah: float
    cells: tuple[str, ...]

    def charges(self) -> list[LabelledCurve]:
        """Return the cells' charges that are unflagged and above `MIN_CAPACITY_SHARE`."""
        return [
            charge
            for charge in _read_charges(self.folder, self.rated_ah)
            if charge.group in self.cells and charge.capacity_share > MIN_CAPACITY_SHARE
        ]

    def charges_of(self, cell: str) -> list[LabelledCurve]:
        return [charge for charge in self.charges() if charge.group == cell]

    def charges_without(self, cell: str) -> list[LabelledCurve]:
        return [charge for charge in self.charges() if charge.group != cell]


FAMILIES = {
    "CALCE CS2": Family("calce_cs2", 1.1, ("CS2_35", "CS2_36", "CS2_37")),
    "NASA at 24 °C": Family("nasa_pcoe", 2.0, ("B0005", "B0006", "B0018", "B0036")),
    "ESSL1": Family("essl1_lfp", 102.0, ("cell1", "cell4", "cell5", "cell6")),
}


@cache
def _read_charges(folder: str, rated_ah: float) -> list[LabelledCurve]:
    return read_family(DATA / "ageing" / folder, rated_ah)


def random_parts(labelled: list[LabelledCurve], share: float, seed: int) -> list[PartialChargeCurve]:
    """Cut a part that takes in `share` of rated capacity from each charge, starting anywhere."""
    rng = np.random.default_rng([seed, _TEST_STREAM])
    parts = []
    for charge in labelled:
        start_share = rng.uniform(0, max(charge.curve.share - share, 0))
        parts.append(charge.curve.part(start_share, share))
    return parts


def rmse_percent(predicted: np.ndarray, truth: np.ndarray) -> float:
    """Return the RMSE of fractions in percentage points, leaving out NaNs."""
    return 100 * float(np.sqrt(np.nanmean((predicted - truth) ** 2)))
