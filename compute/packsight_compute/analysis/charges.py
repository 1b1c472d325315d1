"""Turn a block's charges into capacity evidence, by coulomb counting and by the learned models."""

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

CapacityModels = Mapping[CapacityMethod, CapacityModel]

_TRAINING_VEHICLE_BIAS_STD = 0.1
"""A model's bias on a vehicle that it was trained on, as a share of capacity.

The model may have memorised that vehicle's capacity. This value was chosen by judgement to be so wide that
the model's readings show only how the capacity changes, and not its level.
"""

_MIN_BIAS_STD = 0.005
"""The smallest bias that a model is credited with, as a share of capacity. Chosen by judgement."""


@dataclass(frozen=True)
class BlockCharges:
    """The charges that end in one block."""

    spans: list[tuple[int, int]]
    """The first and last row of each charge."""
    counted_evidence: list[CapacityEvidence]
    """The capacities that coulomb counting gives: up to two for each charge that is long enough."""


def count_charges(
    cell_series: EquivalentCellSeries, episodes: list[Episode], block: Block, calibration: Calibration | None
) -> BlockCharges:
    """Find the charges that end in the block, and estimate capacity from each by coulomb counting.

    The SoC gained is read from the voltage, if there is a calibration, and again from the BMS.
    """
    spans = [
        (first, last)
        for first, last in charge_spans(cell_series, episodes)
        if block.contains(cell_series.time_s[last])
    ]
    evidence = []
    for window in charge_windows(cell_series, spans):
        from_voltage = capacity_from_voltage(window, calibration) if calibration else None
        from_bms = capacity_from_bms_soc(window)
        evidence += [item for item in (from_voltage, from_bms) if item]
    return BlockCharges(spans, evidence)


def training_profile(model: CapacityModel) -> CellProfile | None:
    """Return the profile whose overpotential was taken off the model's training voltages, if any was."""
    if "profile" not in model.facts:
        return None
    return CellProfile.from_dict(model.facts["profile"])


def learned_evidence(
    curves: Mapping[float, PartialChargeCurve], models: CapacityModels
) -> list[CapacityEvidence]:
    """Estimate capacity from each charge curve with each model.

    Args:
        curves: The charge curves, by the time at which each charge ended, in seconds since 1970.
        models: The pack type's models.

    Returns:
        The evidence, without the curves that a model declined to read.
    """
    evidence = []
    for method, model in models.items():
        readings = model.read(list(curves.values()))
        shares, stds = model.errors.unshrunk(readings.share, readings.std)
        for (time_s, curve), share, std in zip(curves.items(), shares.tolist(), stds.tolist(), strict=True):
            if share > 0 and math.isfinite(std):
                item = CapacityEvidence(
                    time_s=time_s,
                    capacity_ah=share * model.rated_ah,
                    std_ah=std * model.rated_ah,
                    method=method,
                    temperature_c=float(np.mean(curve.temperature_c)),
                )
                evidence.append(item)
    return evidence


def learned_bias_std(models: CapacityModels, vehicle_id: str) -> dict[CapacityMethod, float]:
    """Return the error that all of a model's readings of this vehicle share, as a share of capacity."""
    return {method: _bias_std(model, vehicle_id) for method, model in models.items()}


def _bias_std(model: CapacityModel, vehicle_id: str) -> float:
    if vehicle_id in model.facts["groups"]:
        return _TRAINING_VEHICLE_BIAS_STD
    held_out_bias_std = model.errors.pooled_bias_std / model.errors.centre
    return max(held_out_bias_std, _MIN_BIAS_STD)
