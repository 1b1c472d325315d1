"""What is known of a pack type: its profile, which follows the data, and the registry's capacity models."""

import json
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from distributed import Client, Future

from packsight_compute.analysis.pack_types import (
    PackTypeMember,
    SourceBlock,
    calibrate_type,
    choose_sources,
    sample_windows,
)
from packsight_compute.analysis.pseudo_labels import (
    MAX_ERROR_OVER_BASELINE,
    has_enough_labels,
    label_charges,
    tested_sources,
    train,
)
from packsight_compute.analysis.vehicle_pipeline import PackTypeModels
from packsight_compute.inventory.vehicle_records import vehicle_records
from packsight_compute.registry.versions import (
    ModelKind,
    ModelState,
    ModelVersion,
    add_version,
    list_versions,
    load_calibration,
    load_capacity_model,
    promoted_version,
)
from packsight_compute.results.freshness import digest
from packsight_ingest.store import Store
from packsight_models.calibration.field.calibration import Calibration
from packsight_models.capacity.charge_curves import LabelledCurve
from packsight_models.capacity.estimate import MIN_TRAINING_VEHICLES
from packsight_models.capacity.evidence import CapacityMethod
from packsight_models.preprocessing.count_windows import CoulombCountWindow
from packsight_models.protocol.errors import Unavailable
from packsight_models.protocol.timestamps import datetime_from_unix

T = TypeVar("T")
CLOUD_MODEL_METHODS = {ModelKind.NETWORK: CapacityMethod.NETWORK, ModelKind.LSSVM: CapacityMethod.LSSVM}


def update_pack_type_models(
    store: Store, client: Client, name: str, members: list[PackTypeMember], full: bool
) -> "Future[None] | None":
    """Bring the profile up to date; and train the first models, or with `full` new ones."""
    members = [member for member in members if member.can_be_modelled]
    if not (sources := choose_sources(store, members)):
        return None
    key, profiles, task = sources_key(store, sources), list_versions(store, name, ModelKind.PROFILE), None
    fresh = not (profiles and profiles[0].key == key)
    if fresh:
        samples = [
            client.submit(empty_on_failure, sample_windows, store, s, len(sources), pure=False)
            for s in sources
        ]
        task = client.submit(_calibrate, store, name, key, samples, sources, pure=False)
    sources = sources + [source for source in tested_sources(store, members) if source not in sources]
    key = digest(
        sources_key(store, sources), [vehicle_records(source.member.vehicle).tests for source in sources]
    )
    networks = list_versions(store, name, ModelKind.NETWORK)
    settled = any(version.state != ModelState.REJECTED for version in networks)
    if len(members) < MIN_TRAINING_VEHICLES or any(v.key == key for v in networks) or (settled and not full):
        return task
    calibration, rated_ah = client.submit(_calibration, store, name, task, pure=False), typical_ah(sources)
    labels = [
        client.submit(empty_on_failure, _label, store, s, calibration, rated_ah, pure=False) for s in sources
    ]
    return client.submit(_teach, store, name, key, calibration, labels, sources, pure=False)


def versions_in_use(store: Store, name: str) -> dict[ModelKind, ModelVersion]:
    return {
        kind: version
        for kind in (ModelKind.PROFILE, *CLOUD_MODEL_METHODS)
        if (version := promoted_version(store, name, kind))
    }


def load_pack_type_models(store: Store, versions: dict[ModelKind, ModelVersion]) -> PackTypeModels:
    calibration = (
        load_calibration(store, versions[ModelKind.PROFILE]) if ModelKind.PROFILE in versions else None
    )
    models = {
        method: load_capacity_model(store, versions[k])
        for k, method in CLOUD_MODEL_METHODS.items()
        if k in versions
    }
    return PackTypeModels(calibration, models, tuple(version.id for version in versions.values()))


def sources_key(store: Store, sources: Sequence[SourceBlock]) -> str:
    segments = {name: store.segments(name) for name in {source.member.vehicle.id for source in sources}}
    return digest(
        [
            (s.member.layout, s.block, [g.id for g in s.block.touched(segments[s.member.vehicle.id])])
            for s in sources
        ]
    )


def typical_ah(sources: Sequence[SourceBlock]) -> float:
    return float(np.median([source.member.layout.nominal_ah or 0.0 for source in sources]))


def describe_training_data(store: Store, name: str, sources: Sequence[SourceBlock]) -> dict[str, Any]:
    """What a version was made from, and how many charges the type's analysis had counted by then."""
    blocks = [source.block for source in sources]
    summaries = (result.summary for result in store.results.all().values() if result.summary)
    return {
        "vehicles": sorted({source.member.vehicle.id for source in sources}),
        "from": datetime_from_unix(min(blocks).start_s).isoformat(),
        "to": datetime_from_unix(max(blocks).end_s).isoformat(),
        "counted": sum(summary["charges_counted"] for summary in summaries if summary["pack_type"] == name),
    }


def empty_on_failure(read: Callable[..., list[T]], *arguments: Any) -> list[T]:
    try:
        return read(*arguments)
    except Unavailable:
        raise
    except Exception:
        # The vehicle's own analysis meets the same fault and records it; the rest of its type goes on.
        return []


def _calibrate(
    store: Store, name: str, key: str, samples: list[list[CoulombCountWindow]], sources: list[SourceBlock]
) -> None:
    if found := calibrate_type(samples, sources[0].member.layout):
        metrics = {
            "voltage_error_mv": round(1000 * found.profile.voltage_std_v, 2),
            "scale": found.scale.value,
        }
        data = describe_training_data(store, name, sources) | {"charges": found.charges}
        content = json.dumps(found.to_dict()).encode()
        add_version(
            store,
            name,
            ModelKind.PROFILE,
            key,
            content,
            data,
            metrics,
            True,
            promoted_version(store, name, ModelKind.PROFILE),
        )


def _calibration(store: Store, name: str, _: None) -> Calibration | None:
    version = promoted_version(store, name, ModelKind.PROFILE)
    return load_calibration(store, version) if version else None


def _label(
    store: Store, source: SourceBlock, calibration: Calibration | None, rated_ah: float
) -> list[LabelledCurve]:
    return label_charges(store, source, calibration, rated_ah, calibration.profile if calibration else None)


def _teach(
    store: Store,
    name: str,
    key: str,
    calibration: Calibration | None,
    labels: list[list[LabelledCurve]],
    sources: list[SourceBlock],
) -> None:
    if not (calibration and has_enough_labels(labelled := [item for own in labels for item in own])):
        return
    data = describe_training_data(store, name, sources) | {"charges": len(labelled)}
    for kind in CLOUD_MODEL_METHODS:
        if model := train(kind, labelled, typical_ah(sources), calibration.profile):
            metrics = {
                "error": round(model.errors.bias_std, 5),
                "baseline_error": round(model.facts["label_std"], 5),
            }
            wins = metrics["error"] < MAX_ERROR_OVER_BASELINE * metrics["baseline_error"]
            add_version(store, name, kind, key, model.to_bytes(), data, metrics, wins)
