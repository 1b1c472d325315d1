"""The laboratory ageing families, and the protocol by which a capacity model is scored on them."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from benchmarks.drive_data import DATA
from packsight_ingest.lab.ageing_tables import read_family
from packsight_models.capacity.charge_curves import LabelledCurve, PartialChargeCurve

SCORED_ABOVE = 0.7
SEEDS = (0, 1, 2)


@dataclass(frozen=True)
class Family:
    folder: str
    rated_ah: float
    cells: tuple[str, ...]

    def split(self, held_out: str) -> tuple[list[LabelledCurve], list[LabelledCurve]]:
        """The other cells' charges, and this one's: unflagged, and above 70% of rated capacity."""
        labelled = [
            item
            for item in charges_of(self.folder, self.rated_ah)
            if item.group in self.cells and item.capacity_share > SCORED_ABOVE
        ]
        return [i for i in labelled if i.group != held_out], [i for i in labelled if i.group == held_out]


FAMILIES = {
    "CALCE CS2": Family("calce_cs2", 1.1, ("CS2_35", "CS2_36", "CS2_37")),
    "NASA at 24 °C": Family("nasa_pcoe", 2.0, ("B0005", "B0006", "B0018", "B0036")),
    "ESSL1": Family("essl1_lfp", 102.0, ("cell1", "cell4", "cell5", "cell6")),
}


@cache
def charges_of(folder: str, rated_ah: float) -> list[LabelledCurve]:
    return read_family(DATA / "ageing" / folder, rated_ah)


def random_parts(labelled: list[LabelledCurve], share: float, seed: int) -> list[PartialChargeCurve]:
    """One piece of each charge, which starts anywhere."""
    draw = np.random.default_rng([seed, 99])
    return [item.piece.part(draw.uniform(0, max(item.piece.share - share, 0)), share) for item in labelled]


def labels_of(labelled: list[LabelledCurve]) -> np.ndarray:
    return np.array([item.capacity_share for item in labelled])


def rmse(found: np.ndarray, labels: np.ndarray) -> float:
    """In % of rated capacity, over the pieces that were read."""
    return 100 * float(np.sqrt(np.nanmean((found - labels) ** 2)))
