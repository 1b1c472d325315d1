"""Turn a block's rows into capacity evidence, by coulomb counting and by the learned models."""

import math
from collections.abc import Mapping

import numpy as np

from packsight_compute.analysis.blocks import Block
from packsight_compute.inventory.pack_settings import PackSettings
from packsight_models.capacity.anchors import VoltageLimits
from packsight_models.capacity.charge_curves import PartialChargeCurve
from packsight_models.capacity.evidence import (
    CapacityEvidence,
    CapacityMethod,
)
from packsight_models.capacity.extraction import CapacityRecords, extract_capacity_records
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.cell.profile import CellProfile
from packsight_models.preprocessing.episodes import split_episodes
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.layout import Layout

CapacityModels = Mapping[CapacityMethod, CapacityModel]

_TRAINING_VEHICLE_BIAS_STD = 0.1
"""A model's bias on a vehicle that it was trained on, as a share of capacity.

The model may have memorised that vehicle's capacity. This value was chosen by judgement to be so wide that
the model's readings show only how the capacity changes, and not its level.
"""

_MIN_BIAS_STD = 0.005
"""The smallest bias that a model is credited with, as a share of capacity. Chosen by judgement."""


def voltage_limits(layout: Layout, settings: PackSettings) -> VoltageLimits | None:
    """Return the voltages of an empty and a full cell, or None if the pack's cells are not known."""
    if not (layout.chemistry and layout.series):
        return None
    return VoltageLimits.of(layout.chemistry, settings.cell_voltage_limits_v)


def read_capacity_records(
    cell_series: EquivalentCellSeries, block: Block, layout: Layout, settings: PackSettings
) -> CapacityRecords:
    """Extract the records of the charges and drives that end in the block."""
    limits = voltage_limits(layout, settings)
    return extract_capacity_records(cell_series, split_episodes(cell_series), limits, block.contains)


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
