"""Labels from the fleet itself, and the models that are trained on them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from packsight_compute.analysis.blocks import History
from packsight_compute.analysis.charges import count_charges
from packsight_compute.analysis.pack_types import Member, Source
from packsight_compute.records import workshop_evidence
from packsight_compute.registry.versions import Kind
from packsight_ingest.store import Store
from packsight_models.capacity.evidence import Method
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.capacity.pieces import Labelled
from packsight_models.capacity.verdict import MIN_TEACHERS, Unknown, judge_capacity
from packsight_models.cell.profile import CellProfile
from packsight_models.errors import InputError
from packsight_models.field.calibration import Calibration
from packsight_models.field.charge_pieces import charge_pieces
from packsight_models.field.episodes import split_episodes
from packsight_models.field.stretches import spread_evenly
from packsight_models.field.track import build_track

_TEST_HOLDS_S = 45 * 86400
_MOST_TESTED_BLOCKS, _CHARGES_A_BLOCK = 64, 40
_FEWEST_CHARGES = 60
_EFFORT = 0.15
SKILL = 0.95
"""A model must bring the error of guessing the fleet's mean down to this share of it."""


def tested_sources(store: Store, members: Sequence[Member]) -> list[Source]:
    """The blocks in which a workshop test was made."""
    sources = []
    for member in members:
        if tests := workshop_evidence(member.vehicle):
            blocks = History(store, member.vehicle.id).blocks
            sources += [Source(member, b) for b in blocks if any(b.holds(test.time_s) for test in tests)]
    return [sources[k] for k in spread_evenly(len(sources), _MOST_TESTED_BLOCKS)]


def label_charges(
    store: Store,
    source: Source,
    calibration: Calibration | None,
    rated_ah: float,
    profile: CellProfile | None,
) -> list[Labelled]:
    """The block's charges, short ones too, at the capacity that its long ones and any test near it give."""
    member, block = source.member, source.block
    if calibration is None:
        return []
    telemetry = History(store, member.vehicle.id).pack_signals(block)
    track = build_track(telemetry, member.layout.series, member.layout.nominal_ah or rated_ah)
    charges = count_charges(track, split_episodes(track), block, calibration)
    pieces = list(charge_pieces(track, charges.spans, rated_ah, profile).items())
    pieces = [pieces[k] for k in spread_evenly(len(pieces), _CHARGES_A_BLOCK)]
    # The BMS's count alone would teach the models the BMS's belief.
    evidence = charges.counted if any(item.method is Method.VOLTAGE for item in charges.counted) else []
    tests = workshop_evidence(member.vehicle)
    evidence += [t for t in tests if block.start_s - _TEST_HOLDS_S < t.time_s < block.end_s + _TEST_HOLDS_S]
    if not pieces:
        return []
    evidence.sort(key=lambda item: item.time_s)
    found = judge_capacity(
        evidence, 0, calibration, member.vehicle.spec.rated_ah, np.array([t for t, _ in pieces])
    )
    if isinstance(found, Unknown) or found.steps:
        return []
    return [
        Labelled(piece, float(ah / rated_ah), member.vehicle.id)
        for (_, piece), ah in zip(pieces, found.value_ah, strict=True)
    ]


def can_teach(labelled: Sequence[Labelled]) -> bool:
    return len({item.group for item in labelled}) >= MIN_TEACHERS and len(labelled) >= _FEWEST_CHARGES


def train(
    kind: Kind,
    labelled: Sequence[Labelled],
    rated_ah: float,
    profile: CellProfile | None,
    start: CapacityModel | None = None,
) -> CapacityModel | None:
    """None if the charges are too short for this kind. `profile` is the one that they were labelled with."""
    from packsight_models.capacity.learned.augment import Variation
    from packsight_models.capacity.learned.training import Recipe, train_capacity_model

    # Packs of one type are alike, but a charger and a climate would tell one vehicle from another.
    alike = Variation(0.0007, 0.001, 0.005, current=0.3, temperature_c=8.0, blend=0.0)
    if kind is Kind.LSSVM:
        recipe = Recipe("lssvm", window_share=0.12)
    elif kind is Kind.ONBOARD:
        recipe = Recipe("cnn", window_share=0.35, start=start, prune=True, tuned=True, effort=3 * _EFFORT)
    else:
        recipe = Recipe(start=start, effort=_EFFORT, variations=[alike])
    try:
        model = train_capacity_model(labelled, rated_ah, recipe)
    except InputError:
        return None
    facts = {"groups": sorted({*model.facts["groups"], *(start.facts["groups"] if start else ())})}
    return replace(model, facts=model.facts | facts | ({"profile": profile.to_dict()} if profile else {}))
