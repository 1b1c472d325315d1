"""What a block's charges say about capacity: counted, and as the pack type's models read them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from packsight_compute.analysis.blocks import Block
from packsight_models.calibration.field.calibration import Calibration
from packsight_models.capacity.charge_curves import PartialChargeCurve
from packsight_models.capacity.evidence import (
    CapacityEvidence,
    CapacityMethod,
    capacity_from_bms_soc,
    capacity_from_voltage,
)
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.cell.profile import CellProfile
from packsight_models.preprocessing.count_windows import charge_spans, charge_windows
from packsight_models.preprocessing.episodes import Episode
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries

Models = Mapping[CapacityMethod, CapacityModel]

# A model may have learnt its teacher's level by heart, so of a teacher it tells only the changes.
_TEACHER_BIAS = 0.1
_LEAST_BIAS = 0.005


@dataclass(frozen=True)
class Charges:
    spans: list[tuple[int, int]]
    counted: list[CapacityEvidence]


def count_charges(
    cell_series: EquivalentCellSeries, episodes: list[Episode], block: Block, calibration: Calibration | None
) -> Charges:
    spans = [span for span in charge_spans(cell_series, episodes) if block.holds(cell_series.time_s[span[1]])]
    counted = []
    for charge in charge_windows(cell_series, spans):
        by_voltage = capacity_from_voltage(charge, calibration) if calibration else None
        counted += [item for item in (by_voltage, capacity_from_bms_soc(charge)) if item]
    return Charges(spans, counted)


def profile_of(model: CapacityModel) -> CellProfile | None:
    """The profile whose overpotential was taken off the voltages that it learnt from."""
    return CellProfile.from_dict(model.facts["profile"]) if "profile" in model.facts else None


def read_charges(pieces: Mapping[float, PartialChargeCurve], models: Models) -> list[CapacityEvidence]:
    """Each model reads all the pieces in one batch."""
    evidence = []
    for method, model in models.items():
        found = model.read(list(pieces.values()))
        share, std = model.errors.unshrunk(found.share, found.std)
        for (time_s, piece), own, own_std in zip(pieces.items(), share.tolist(), std.tolist(), strict=True):
            if own > 0 and math.isfinite(own_std):
                heat_c = float(np.mean(piece.temperature_c))
                evidence.append(
                    CapacityEvidence(
                        time_s, own * model.rated_ah, own_std * model.rated_ah, method, temperature_c=heat_c
                    )
                )
    return evidence


def learned_bias_std(models: Models, vehicle_id: str) -> dict[CapacityMethod, float]:
    """As measured on vehicles that each model had not seen."""
    return {
        method: _TEACHER_BIAS
        if vehicle_id in model.facts["groups"]
        else max(model.errors.pooled_bias_std / model.errors.centre, _LEAST_BIAS)
        for method, model in models.items()
    }
