"""Labels from the fleet itself, and the models that are trained on them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from packsight_compute.analysis.blocks import VehicleHistory
from packsight_compute.analysis.charges import count_charges
from packsight_compute.analysis.pack_types import PackTypeMember, SourceBlock
from packsight_compute.inventory.vehicle_records import workshop_evidence
from packsight_compute.registry.versions import ModelKind
from packsight_ingest.store import Store
from packsight_models.calibration.field.calibration import Calibration
from packsight_models.capacity.charge_curves import LabelledCurve
from packsight_models.capacity.estimate import MIN_TRAINING_VEHICLES, UnknownCapacity, estimate_capacity
from packsight_models.capacity.evidence import CapacityMethod
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.capacity.pack_charge_curves import charge_curves
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import evenly_spaced_indices
from packsight_models.preprocessing.episodes import split_episodes
from packsight_models.preprocessing.equivalent_cell import build_equivalent_cell
from packsight_models.protocol.errors import InputError

_TEST_HOLDS_S = 45 * 86400
_MOST_TESTED_BLOCKS, _CHARGES_A_BLOCK = 64, 40
_FEWEST_CHARGES = 60
_EFFORT = 0.15
MAX_ERROR_OVER_BASELINE = 0.95
"""A model must bring the error of guessing the fleet's mean down to this share of it."""


def tested_sources(store: Store, members: Sequence[PackTypeMember]) -> list[SourceBlock]:
    """The blocks in which a workshop test was made."""
    sources = []
    for member in members:
        if tests := workshop_evidence(member.vehicle):
            blocks = VehicleHistory(store, member.vehicle.id).blocks
            sources += [SourceBlock(member, b) for b in blocks if any(b.holds(test.time_s) for test in tests)]
    return [sources[k] for k in evenly_spaced_indices(len(sources), _MOST_TESTED_BLOCKS)]


def label_charges(
    store: Store,
    source: SourceBlock,
    calibration: Calibration | None,
    rated_ah: float,
    profile: CellProfile | None,
) -> list[LabelledCurve]:
    """The block's charges, short ones too, at the capacity that its long ones and any test near it give."""
    member, block = source.member, source.block
    if calibration is None:
        return []
    telemetry = VehicleHistory(store, member.vehicle.id).pack_signals(block)
    cell_series = build_equivalent_cell(telemetry, member.layout.series, member.layout.nominal_ah or rated_ah)
    charges = count_charges(cell_series, split_episodes(cell_series), block, calibration)
    pieces = list(charge_curves(cell_series, charges.spans, rated_ah, profile).items())
    pieces = [pieces[k] for k in evenly_spaced_indices(len(pieces), _CHARGES_A_BLOCK)]
    # The BMS's count alone would teach the models the BMS's belief.
    evidence = (
        charges.counted if any(item.method is CapacityMethod.VOLTAGE for item in charges.counted) else []
    )
    tests = workshop_evidence(member.vehicle)
    evidence += [t for t in tests if block.start_s - _TEST_HOLDS_S < t.time_s < block.end_s + _TEST_HOLDS_S]
    if not pieces:
        return []
    evidence.sort(key=lambda item: item.time_s)
    found = estimate_capacity(
        evidence, 0, calibration, member.vehicle.spec.rated_ah, np.array([t for t, _ in pieces])
    )
    if isinstance(found, UnknownCapacity) or found.steps:
        return []
    return [
        LabelledCurve(piece, float(ah / rated_ah), member.vehicle.id)
        for (_, piece), ah in zip(pieces, found.value_ah, strict=True)
    ]


def has_enough_labels(labelled: Sequence[LabelledCurve]) -> bool:
    return (
        len({item.group for item in labelled}) >= MIN_TRAINING_VEHICLES and len(labelled) >= _FEWEST_CHARGES
    )


def train(
    kind: ModelKind,
    labelled: Sequence[LabelledCurve],
    rated_ah: float,
    profile: CellProfile | None,
    start: CapacityModel | None = None,
) -> CapacityModel | None:
    """None if the charges are too short for this kind. `profile` is the one that they were labelled with."""
    from packsight_models.capacity.learned.augment import Augmentation
    from packsight_models.capacity.learned.training import TrainingOptions, train_capacity_model

    # Packs of one type are alike, but a charger and a climate would tell one vehicle from another.
    alike = Augmentation(0.0007, 0.001, 0.005, current=0.3, temperature_c=8.0, blend=0.0)
    if kind is ModelKind.LSSVM:
        recipe = TrainingOptions("lssvm", window_share=0.12)
    elif kind is ModelKind.ONBOARD:
        recipe = TrainingOptions(
            "cnn", window_share=0.35, start=start, prune=True, tuned=True, effort=3 * _EFFORT
        )
    else:
        recipe = TrainingOptions(start=start, effort=_EFFORT, variations=[alike])
    try:
        model = train_capacity_model(labelled, rated_ah, recipe)
    except InputError:
        return None
    facts = {"groups": sorted({*model.facts["groups"], *(start.facts["groups"] if start else ())})}
    return replace(model, facts=model.facts | facts | ({"profile": profile.to_dict()} if profile else {}))
