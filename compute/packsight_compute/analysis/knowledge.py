"""What is known of a pack type: its profile, which follows the data, and the registry's capacity models."""

import json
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
from packsight_compute.analysis.teaching import SKILL, can_teach, label_charges, tested_sources, train
from packsight_compute.analysis.vehicle import TypeKnowledge
from packsight_compute.freshness import digest
from packsight_compute.records import records_of
from packsight_compute.registry.versions import (
    Kind,
    State,
    Version,
    add_version,
    calibration_of,
    in_use,
    list_versions,
    model_of,
)
from packsight_compute.results import utc
from packsight_ingest.store import Store
from packsight_models.capacity.evidence import Method
from packsight_models.capacity.pieces import Labelled
from packsight_models.capacity.verdict import MIN_TEACHERS
from packsight_models.errors import Unavailable
from packsight_models.field.calibration import Calibration
from packsight_models.field.stretches import Stretch

T = TypeVar("T")
IN_THE_CLOUD = {Kind.NETWORK: Method.NETWORK, Kind.LSSVM: Method.LSSVM}


def learn_type(
    store: Store, client: Client, name: str, members: list[Member], full: bool
) -> "Future[None] | None":
    """Bring the profile up to date; and train the first models, or with `full` new ones."""
    members = [member for member in members if member.can_be_modelled]
    if not (sources := choose_sources(store, members)):
        return None
    key, profiles, task = sources_key(store, sources), list_versions(store, name, Kind.PROFILE), None
    fresh = not (profiles and profiles[0].key == key)
    if fresh:
        samples = [
            client.submit(or_nothing, sample_stretches, store, s, len(sources), pure=False) for s in sources
        ]
        task = client.submit(_calibrate, store, name, key, samples, sources, pure=False)
    sources = sources + [source for source in tested_sources(store, members) if source not in sources]
    key = digest(sources_key(store, sources), [records_of(source.member.vehicle).tests for source in sources])
    networks = list_versions(store, name, Kind.NETWORK)
    settled = any(version.state != State.REJECTED for version in networks)
    if len(members) < MIN_TEACHERS or any(v.key == key for v in networks) or (settled and not full):
        return task
    calibration, rated_ah = client.submit(_calibration, store, name, task, pure=False), typical_ah(sources)
    labels = [client.submit(or_nothing, _label, store, s, calibration, rated_ah, pure=False) for s in sources]
    return client.submit(_teach, store, name, key, calibration, labels, sources, pure=False)


def versions_in_use(store: Store, name: str) -> dict[Kind, Version]:
    return {kind: version for kind in (Kind.PROFILE, *IN_THE_CLOUD) if (version := in_use(store, name, kind))}


def knowledge_of(store: Store, versions: dict[Kind, Version]) -> TypeKnowledge:
    calibration = calibration_of(store, versions[Kind.PROFILE]) if Kind.PROFILE in versions else None
    models = {method: model_of(store, versions[k]) for k, method in IN_THE_CLOUD.items() if k in versions}
    return TypeKnowledge(calibration, models, tuple(version.id for version in versions.values()))


def sources_key(store: Store, sources: Sequence[Source]) -> str:
    segments = {name: store.segments(name) for name in {source.member.vehicle.id for source in sources}}
    return digest(
        [
            (s.member.layout, s.block, [g.id for g in s.block.touched(segments[s.member.vehicle.id])])
            for s in sources
        ]
    )


def typical_ah(sources: Sequence[Source]) -> float:
    return float(np.median([source.member.layout.nominal_ah or 0.0 for source in sources]))


def described(store: Store, name: str, sources: Sequence[Source]) -> dict[str, Any]:
    """What a version was made from, and how many charges the type's analysis had counted by then."""
    blocks = [source.block for source in sources]
    summaries = (result.summary for result in store.results.all().values() if result.summary)
    return {
        "vehicles": sorted({source.member.vehicle.id for source in sources}),
        "from": utc(min(blocks).start_s).isoformat(),
        "to": utc(max(blocks).end_s).isoformat(),
        "counted": sum(summary["charges_counted"] for summary in summaries if summary["pack_type"] == name),
    }


def or_nothing(read: Callable[..., list[T]], *arguments: Any) -> list[T]:
    try:
        return read(*arguments)
    except Unavailable:
        raise
    except Exception:
        # The vehicle's own analysis meets the same fault and records it; the rest of its type goes on.
        return []


def _calibrate(
    store: Store, name: str, key: str, samples: list[list[Stretch]], sources: list[Source]
) -> None:
    if found := calibrate_type(samples, sources[0].member.layout):
        metrics = {
            "voltage_error_mv": round(1000 * found.profile.voltage_std_v, 2),
            "scale": found.scale.value,
        }
        data = described(store, name, sources) | {"charges": found.charges}
        content = json.dumps(found.to_dict()).encode()
        add_version(
            store, name, Kind.PROFILE, key, content, data, metrics, True, in_use(store, name, Kind.PROFILE)
        )


def _calibration(store: Store, name: str, _: None) -> Calibration | None:
    version = in_use(store, name, Kind.PROFILE)
    return calibration_of(store, version) if version else None


def _label(store: Store, source: Source, calibration: Calibration | None, rated_ah: float) -> list[Labelled]:
    return label_charges(store, source, calibration, rated_ah, calibration.profile if calibration else None)


def _teach(
    store: Store,
    name: str,
    key: str,
    calibration: Calibration | None,
    labels: list[list[Labelled]],
    sources: list[Source],
) -> None:
    if not (calibration and can_teach(labelled := [item for own in labels for item in own])):
        return
    data = described(store, name, sources) | {"charges": len(labelled)}
    for kind in IN_THE_CLOUD:
        if model := train(kind, labelled, typical_ah(sources), calibration.profile):
            metrics = {
                "error": round(model.errors.bias_std, 5),
                "baseline_error": round(model.facts["label_std"], 5),
            }
            wins = metrics["error"] < SKILL * metrics["baseline_error"]
            add_version(store, name, kind, key, model.to_bytes(), data, metrics, wins)
