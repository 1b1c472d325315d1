"""Learn a pack type on Dask, or take what is stored: its cell profile, and then its capacity models."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from distributed import Client, Future

from packsight_compute.analysis.pack_types import (
    Member,
    Source,
    calibrate_type,
    choose_sources,
    sample_stretches,
)
from packsight_compute.analysis.teaching import label_charges, teach, tested_sources
from packsight_compute.analysis.vehicle import TypeKnowledge
from packsight_compute.freshness import digest
from packsight_compute.records import records_of
from packsight_ingest.store import Store
from packsight_models.capacity.evidence import Method
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.capacity.pieces import Labelled
from packsight_models.capacity.verdict import MIN_TEACHERS
from packsight_models.field.calibration import Calibration
from packsight_models.field.stretches import Stretch

T = TypeVar("T")


def learn_type(
    store: Store, client: Client, name: str, members: list[Member], full: bool
) -> tuple[str, "Future[TypeKnowledge] | TypeKnowledge"]:
    """A key that changes with what is known of the type, and that knowledge."""
    members = [member for member in members if member.can_be_modelled]
    if not (sources := choose_sources(store, members)):
        return "", TypeKnowledge()
    profile_key, stored = _key(store, sources), store.pack_types.profile(name)
    calibration: Any
    if stored and stored[0] == profile_key and not full:
        calibration = Calibration.from_dict(stored[1])
    else:
        samples = [
            client.submit(_or_nothing, sample_stretches, store, s, len(sources), pure=False) for s in sources
        ]
        calibration = client.submit(
            _calibrate, store, name, profile_key, samples, sources[0].member, pure=False
        )
    if len(members) < MIN_TEACHERS:
        return profile_key, client.submit(TypeKnowledge, calibration, pure=False)

    sources += [source for source in tested_sources(store, members) if source not in sources]
    key = digest(_key(store, sources), [records_of(source.member.vehicle).tests for source in sources])
    if (models := store.pack_types.models(name, key)) is not None and not full:
        return key, client.submit(_stored, calibration, models, pure=False)
    rated_ah = float(np.median([source.member.layout.nominal_ah or 0.0 for source in sources]))
    labels = [
        client.submit(_or_nothing, label_charges, store, s, calibration, rated_ah, pure=False)
        for s in sources
    ]
    return key, client.submit(_teach, store, name, key, calibration, labels, rated_ah, pure=False)


def _key(store: Store, sources: Sequence[Source]) -> str:
    return digest(
        [
            (
                s.member.layout,
                s.block,
                [g.id for g in store.segments(s.member.vehicle.id) if s.block.touches(g)],
            )
            for s in sources
        ]
    )


def _or_nothing(read: Callable[..., list[T]], *arguments: Any) -> list[T]:
    try:
        return read(*arguments)
    except Exception:
        # The vehicle's own analysis meets the same fault and records it; the rest of its type goes on.
        return []


def _calibrate(
    store: Store, name: str, key: str, samples: list[list[Stretch]], member: Member
) -> Calibration | None:
    if calibration := calibrate_type(samples, member.layout):
        store.pack_types.save_profile(name, key, calibration.to_dict())
    return calibration


def _teach(
    store: Store,
    name: str,
    key: str,
    calibration: Calibration | None,
    labels: list[list[Labelled]],
    rated_ah: float,
) -> TypeKnowledge:
    models = teach([item for own in labels for item in own], rated_ah)
    store.pack_types.save_models(name, key, {method: model.to_bytes() for method, model in models.items()})
    return TypeKnowledge(calibration, models)


def _stored(calibration: Calibration | None, models: dict[str, bytes]) -> TypeKnowledge:
    return TypeKnowledge(
        calibration, {Method(m): CapacityModel.from_bytes(content) for m, content in models.items()}
    )
