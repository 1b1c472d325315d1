"""Label a fleet's charges with its own capacity estimates, and train capacity models on them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from packsight_compute.analysis.blocks import Block, VehicleHistory
from packsight_compute.analysis.charges import read_capacity_records
from packsight_compute.analysis.pack_types import PackTypeMember, SourceBlock
from packsight_compute.inventory.pack_settings import read_settings
from packsight_compute.inventory.vehicle_records import workshop_evidence
from packsight_compute.registry.versions import ModelKind
from packsight_ingest.store import Store
from packsight_models.calibration.field.calibration import Calibration
from packsight_models.capacity.charge_curves import LabelledCurve
from packsight_models.capacity.estimate import MIN_TRAINING_VEHICLES, ErrorModel, estimate_capacity
from packsight_models.capacity.evidence import CapacityEvidence, CapacityMethod
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.capacity.levels import MAX_DISTANCE_S
from packsight_models.capacity.pack_charge_curves import charge_curves
from packsight_models.capacity.pack_type_scale import PackTypeScale
from packsight_models.capacity.unknown import LogFacts, why_unknown
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import evenly_spaced_indices
from packsight_models.protocol.errors import InputError

# The values below were chosen by judgement.
_MAX_WORKSHOP_BLOCKS = 64
"""The most blocks that are added to a training sample for their workshop tests."""
_MAX_CHARGES_PER_BLOCK = 40
"""The most charges that one block gives to a training sample."""
_MIN_LABELLED_CHARGES = 60
"""No model is trained on fewer charges than this."""
_MAX_ERROR_OVER_BASELINE = 0.95
"""A model must bring the error of guessing the fleet's mean below this share of it."""
_NETWORK_EFFORT = 0.15
"""The network's training time, as a share of that for a laboratory model."""
_ONBOARD_EFFORT = 3 * _NETWORK_EFFORT
"""The same for the on-board CNN."""
_LSSVM_WINDOW_SHARE = 0.12
"""The most charge between the LS-SVM's two voltages, as a share of the rated capacity."""
_ONBOARD_WINDOW_SHARE = 0.35
"""The charge that the on-board CNN reads, as a share of the rated capacity."""


def with_workshop_blocks(
    store: Store, members: Sequence[PackTypeMember], sources: list[SourceBlock]
) -> list[SourceBlock]:
    """Return the sources, followed by the other blocks that lie nearest to a workshop test."""
    tested = []
    for member in members:
        tests = workshop_evidence(member.vehicle)
        if not tests:
            continue
        blocks = VehicleHistory(store, member.vehicle.id).blocks
        nearest_blocks = {_block_nearest_to(test.time_s, blocks) for test in tests}
        tested += [SourceBlock(member, block) for block in sorted(filter(None, nearest_blocks))]
    sampled = [tested[index] for index in evenly_spaced_indices(len(tested), _MAX_WORKSHOP_BLOCKS)]
    return sources + [source for source in sampled if source not in sources]


def _block_nearest_to(time_s: float, blocks: Sequence[Block]) -> Block | None:
    def distance_s(block: Block) -> float:
        return max(block.start_s - time_s, time_s - block.end_s)

    near = [block for block in blocks if distance_s(block) < MAX_DISTANCE_S]
    return min(near, key=distance_s, default=None)


def label_charges(
    store: Store,
    source: SourceBlock,
    calibration: Calibration,
    scale: PackTypeScale,
    rated_ah: float,
    profile: CellProfile | None,
) -> list[LabelledCurve]:
    """Label a block's charges, short ones too, with the capacity that its long ones and nearby tests give.

    Args:
        store: The fleet.
        source: The vehicle and the block.
        calibration: The pack type's calibration, with which the long charges are counted.
        scale: The pack type's scale, to which the labels are brought.
        rated_ah: The capacity of which the labels are shares.
        profile: The profile whose overpotential is taken off the voltages, or None to leave them raw.

    Returns:
        The labelled curves. There are none if the capacity is unknown or changed suddenly in the block.
    """
    vehicle = source.member.vehicle
    layout = source.member.layout
    history = VehicleHistory(store, vehicle.id)
    cell_series = history.equivalent_cell(source.block, layout.series, layout.nominal_ah or rated_ah)
    settings = read_settings(store, source.member.pack_type)
    records = read_capacity_records(cell_series, source.block, layout, settings)
    curves = charge_curves(cell_series, records.charge_spans, rated_ah, profile)
    if not curves:
        return []
    end_times_s = np.array(list(curves))[evenly_spaced_indices(len(curves), _MAX_CHARGES_PER_BLOCK)]

    evidence = _labelling_evidence(source, records.evidence(calibration))
    errors = ErrorModel(scale, settings.current_gain_std)
    estimate = estimate_capacity(evidence, [], errors, vehicle.spec.rated_ah, end_times_s)
    capacity = estimate.history
    if capacity is None or capacity.steps or why_unknown(estimate, LogFacts(rated_ah=vehicle.spec.rated_ah)):
        return []
    return [
        LabelledCurve(curves[time_s], float(capacity_ah / rated_ah), vehicle.id)
        for time_s, capacity_ah in zip(end_times_s, capacity.value_ah, strict=True)
    ]


def _labelling_evidence(source: SourceBlock, counted: list[CapacityEvidence]) -> list[CapacityEvidence]:
    # The BMS's count alone would teach the models the BMS's own belief.
    if all(item.method is CapacityMethod.BMS_COUNT for item in counted):
        counted = []
    earliest_s = source.block.start_s - MAX_DISTANCE_S
    latest_s = source.block.end_s + MAX_DISTANCE_S
    tests = [test for test in workshop_evidence(source.member.vehicle) if earliest_s < test.time_s < latest_s]
    return sorted(counted + tests, key=lambda item: item.time_s)


def has_enough_labels(labelled: Sequence[LabelledCurve]) -> bool:
    """Return whether there are enough charges, from enough vehicles, to train on."""
    vehicle_ids = {curve.group for curve in labelled}
    return len(vehicle_ids) >= MIN_TRAINING_VEHICLES and len(labelled) >= _MIN_LABELLED_CHARGES


def should_promote(error: float, baseline_error: float, current_error: float = math.inf) -> bool:
    """Decide whether a newly trained model goes into use. All errors are shares of the rated capacity.

    Args:
        error: The new model's error on vehicles that it was not trained on.
        baseline_error: The error of guessing the fleet's mean capacity for every vehicle.
        current_error: The error of the model in use, if the new one was compared with it.
    """
    return error < _MAX_ERROR_OVER_BASELINE * baseline_error and error < current_error


def train_model(
    kind: ModelKind,
    labelled: Sequence[LabelledCurve],
    rated_ah: float,
    profile: CellProfile | None,
    start: CapacityModel | None = None,
) -> CapacityModel | None:
    """Train one kind of capacity model on a pack type's labelled charges.

    Args:
        kind: The network, the LS-SVM or the on-board CNN.
        labelled: What `label_charges` returned.
        rated_ah: The capacity of which the labels are shares.
        profile: The profile that was given to `label_charges`. It is stored with the model.
        start: A model whose weights training starts from.

    Returns:
        The model, or None if the charges are too short for this kind.
    """
    # Training loads PyTorch, which most analyses do not need.
    from packsight_models.capacity.learned.augment import Augmentation
    from packsight_models.capacity.learned.training import TrainingOptions, train_capacity_model

    if kind is ModelKind.LSSVM:
        options = TrainingOptions("lssvm", window_share=_LSSVM_WINDOW_SHARE)
    elif kind is ModelKind.ONBOARD:
        options = TrainingOptions(
            "cnn",
            window_share=_ONBOARD_WINDOW_SHARE,
            start=start,
            prune=True,
            tuned=True,
            effort=_ONBOARD_EFFORT,
        )
    else:
        # Packs of one type are alike, so their voltages vary little. Current and temperature vary widely,
        # or a charger and a climate would tell the network which vehicle it sees. Chosen by judgement.
        augmentation = Augmentation(
            offset_v=0.0007, resistance_v=0.001, size=0.005, current=0.3, temperature_c=8.0, blend=0.0
        )
        options = TrainingOptions(start=start, effort=_NETWORK_EFFORT, variations=[augmentation])
    try:
        model = train_capacity_model(labelled, rated_ah, options)
    except InputError:
        return None

    vehicles_seen = set(model.facts["groups"])
    if start:
        vehicles_seen.update(start.facts["groups"])
    facts = model.facts | {"groups": sorted(vehicles_seen)}
    if profile:
        facts["profile"] = profile.to_dict()
    return replace(model, facts=facts)
