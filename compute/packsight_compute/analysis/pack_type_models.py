"""Keep each pack type's cell profile and capacity models up to date, and load those in use."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
from distributed import Client, Future

from packsight_compute.analysis.charges import CapacityModels
from packsight_compute.analysis.pack_types import (
    PackTypeMember,
    SourceBlock,
    choose_calibration_sources,
    sample_windows,
)
from packsight_compute.analysis.profile_fit import ProfileFit, fit_type_profile
from packsight_compute.analysis.pseudo_labels import (
    has_enough_labels,
    label_charges,
    should_promote,
    train_model,
    with_workshop_blocks,
)
from packsight_compute.analysis.scale_sample import BlockSample, fit_scale, new_pack_time_s, sample_block
from packsight_compute.inventory.pack_settings import PackSettings, read_settings
from packsight_compute.inventory.vehicle_records import vehicle_records
from packsight_compute.registry.versions import (
    ModelKind,
    ModelState,
    ModelVersion,
    add_version,
    encode_profile,
    list_versions,
    load_calibration,
    load_capacity_model,
    load_pack_type_scale,
    promoted_version,
    retire,
)
from packsight_compute.results import freshness
from packsight_compute.results.freshness import digest
from packsight_ingest.store import Store
from packsight_models.calibration.field.calibration import Calibration
from packsight_models.capacity.charge_curves import LabelledCurve
from packsight_models.capacity.estimate import MIN_TRAINING_VEHICLES
from packsight_models.capacity.evidence import CapacityMethod
from packsight_models.capacity.pack_type_scale import PackTypeScale
from packsight_models.protocol.errors import Unavailable
from packsight_models.protocol.timestamps import datetime_from_unix

T = TypeVar("T")

CLOUD_MODEL_METHODS = {ModelKind.NETWORK: CapacityMethod.NETWORK, ModelKind.LSSVM: CapacityMethod.LSSVM}
"""The kinds of capacity model that the analysis uses, with the method that each one's evidence bears."""


@dataclass(frozen=True)
class PackTypeModels:
    """What has been learnt of a pack type. The default is a type of which nothing is known."""

    calibration: Calibration | None = None
    scale: PackTypeScale = field(default_factory=PackTypeScale)
    capacity_models: CapacityModels = field(default_factory=dict)
    version_ids: tuple[int, ...] = ()
    """The ids of these in the registry."""
    profile_note: str | None = None
    """Why the type's profile could not be fitted, or why its laboratory profile is not trusted."""


def versions_in_use(store: Store, pack_type: str) -> dict[ModelKind, ModelVersion]:
    """Return the promoted version of each kind that the analysis uses, where there is one.

    If the last fit of a profile failed, the record of that failure is returned alone: the capacity models
    were taught by a profile, and cannot be trusted without one.
    """
    profiles = list_versions(store, pack_type, ModelKind.PROFILE)
    has_profile = any(version.state == ModelState.PROMOTED for version in profiles)
    if profiles and profiles[0].is_failed_fit and not has_profile:
        return {ModelKind.PROFILE: profiles[0]}
    versions = {}
    for kind in (ModelKind.PROFILE, *CLOUD_MODEL_METHODS):
        if version := promoted_version(store, pack_type, kind):
            versions[kind] = version
    return versions


def load_pack_type_models(store: Store, versions: dict[ModelKind, ModelVersion]) -> PackTypeModels:
    """Load these versions from the registry."""
    profile_version = versions.get(ModelKind.PROFILE)
    return PackTypeModels(
        calibration=load_calibration(store, profile_version)
        if profile_version and not profile_version.is_failed_fit
        else None,
        scale=load_pack_type_scale(store, profile_version) if profile_version else PackTypeScale(),
        capacity_models={
            method: load_capacity_model(store, versions[kind])
            for kind, method in CLOUD_MODEL_METHODS.items()
            if kind in versions
        },
        version_ids=tuple(version.id for version in versions.values()),
        profile_note=profile_version.metrics.get("note") if profile_version else None,
    )


def update_pack_type_models(
    store: Store, client: Client, pack_type: str, members: list[PackTypeMember], full: bool
) -> "Future[None] | None":
    """Start fitting the type's profile if its sample has changed, and training its first capacity models.

    With `full`, the profile is always fitted, and new capacity models are also trained for a type that has
    some, if their data has changed.

    Returns:
        The task that ends when all is stored, or None if there is nothing to do.
    """
    members = [member for member in members if member.can_be_modelled]
    sources = choose_calibration_sources(store, members)
    if not sources:
        return None
    curve_sources = sources
    sources = with_workshop_blocks(store, members, curve_sources)
    workshop_tests = [vehicle_records(source.member.vehicle).tests for source in sources]
    key = digest(sources_key(store, sources), workshop_tests)
    lab_key = _lab_profile_key(read_settings(store, pack_type))
    if lab_key:
        key = digest(key, lab_key)
    has_new_scale = _retire_models_of_other_scale(store, pack_type, lab_key)

    calibration_task = _start_calibration(store, client, pack_type, key, curve_sources, sources, full)
    needs_training = has_new_scale or _needs_training(store, pack_type, key, full)
    if len(members) < MIN_TRAINING_VEHICLES or not needs_training:
        return calibration_task
    return _start_training(store, client, pack_type, key, sources, calibration_task)


def sources_key(store: Store, sources: Sequence[SourceBlock]) -> str:
    """Digest the data in these blocks. Each version in the registry is stored under such a key."""
    vehicle_ids = {source.member.vehicle.id for source in sources}
    segments = {vehicle_id: store.packs.segments(vehicle_id) for vehicle_id in vehicle_ids}
    contents = []
    for source in sources:
        overlapping = source.block.overlapping_segments(segments[source.member.vehicle.id])
        contents.append((source.member.layout, source.block, [segment.id for segment in overlapping]))
    return digest(contents)


def median_nominal_ah(sources: Sequence[SourceBlock]) -> float:
    """Return the capacity of which a pack type's models give their readings as shares."""
    return float(np.median([source.member.layout.nominal_ah or 0.0 for source in sources]))


def describe_training_data(store: Store, pack_type: str, sources: Sequence[SourceBlock]) -> dict[str, Any]:
    """Record what a version was made from, and how many charges the type's analysis had counted by then."""
    blocks = [source.block for source in sources]
    summaries = [result.summary for result in store.results.all().values() if result.summary]
    return {
        "vehicles": sorted({source.member.vehicle.id for source in sources}),
        "from": datetime_from_unix(min(blocks).start_s).isoformat(),
        "to": datetime_from_unix(max(blocks).end_s).isoformat(),
        "counted": sum(each["charges_counted"] for each in summaries if each["pack_type"] == pack_type),
    }


def empty_on_failure(read: Callable[..., list[T]], *arguments: Any) -> list[T]:
    """Call `read` on one vehicle's data, and return an empty list if anything but an outage stops it.

    The vehicle's own analysis meets the same fault and records it, while the rest of its type goes on.
    """
    try:
        return read(*arguments)
    except Unavailable:
        raise
    except Exception:
        return []


def _lab_profile_key(settings: PackSettings) -> str | None:
    """Digest the laboratory's SoC scale, or return None if the type has no laboratory profile."""
    return digest(settings.profile, settings.cell_voltage_limits_v) if settings.profile else None


def _retire_models_of_other_scale(store: Store, pack_type: str, lab_key: str | None) -> bool:
    """Retire the capacity models if the laboratory profile has changed, and return whether it has.

    They would go on reading capacities on the scale of the profile that taught them.
    """
    profiles = list_versions(store, pack_type, ModelKind.PROFILE)
    if not profiles or profiles[0].data.get("lab_profile") == lab_key:
        return False
    for kind in (*CLOUD_MODEL_METHODS, ModelKind.ONBOARD):
        retire(store, pack_type, kind)
    return True


def _start_calibration(
    store: Store,
    client: Client,
    pack_type: str,
    data_key: str,
    curve_sources: list[SourceBlock],
    scale_sources: list[SourceBlock],
    full: bool,
) -> "Future[None] | None":
    """Submit the fit of a new profile and its scale, unless the newest one was fitted in the same way."""
    settings = read_settings(store, pack_type)
    new_pack_times_s = [new_pack_time_s(source) for source in scale_sources]
    scale_settings = (settings.cell_voltage_limits_v, settings.rating, settings.usable_share)
    key = digest(data_key, new_pack_times_s, scale_settings, freshness.MODEL_VERSION)
    profiles = list_versions(store, pack_type, ModelKind.PROFILE)
    if profiles and profiles[0].key.startswith(key) and not full:
        return None

    windows = [
        client.submit(empty_on_failure, sample_windows, store, source, len(curve_sources), pure=False)
        for source in curve_sources
    ]
    fit = client.submit(fit_type_profile, windows, curve_sources[0].member.layout, settings, pure=False)
    calibration = client.submit(attrgetter("calibration"), fit, pure=False)
    samples = [
        client.submit(empty_on_failure, sample_block, store, source, calibration, settings, pure=False)
        for source in scale_sources
    ]
    return client.submit(
        _register_profile, store, pack_type, key, settings, fit, samples, scale_sources, pure=False
    )


def _register_profile(
    store: Store,
    pack_type: str,
    input_key: str,
    settings: PackSettings,
    fit: ProfileFit,
    samples: list[BlockSample],
    sources: list[SourceBlock],
) -> None:
    """Promote the new profile, since a profile simply follows the data. A failed fit is kept as rejected."""
    calibration = fit.calibration
    if not (calibration or fit.note):
        return
    content = encode_profile(calibration, fit_scale(sources, samples, calibration, settings))
    # The key ends with the fit's outcome, so that a second fit of the same data is kept only if it differs.
    key = f"{input_key}:{digest(content)}"
    data = describe_training_data(store, pack_type, sources)
    data["charges"] = calibration.charges if calibration else 0
    if lab_key := _lab_profile_key(settings):
        data["lab_profile"] = lab_key
    with store.catalog.writing():
        parent = promoted_version(store, pack_type, ModelKind.PROFILE)
        has_fit = calibration is not None
        if not has_fit:
            retire(store, pack_type, ModelKind.PROFILE)
        metrics = _profile_metrics(fit)
        add_version(store, pack_type, ModelKind.PROFILE, key, content, data, metrics, has_fit, parent)


def _profile_metrics(fit: ProfileFit) -> dict[str, Any]:
    metrics: dict[str, Any] = {"note": fit.note} if fit.note else {}
    if fit.calibration:
        metrics["voltage_error_mv"] = round(1000 * fit.calibration.profile.voltage_std_v, 2)
        metrics["scale"] = fit.calibration.scale.value
    return metrics


def _needs_training(store: Store, pack_type: str, key: str, full: bool) -> bool:
    networks = list_versions(store, pack_type, ModelKind.NETWORK)
    if any(version.key == key for version in networks):
        return False
    # Once a network has been accepted, replacing it is left to retraining.
    return full or all(version.state == ModelState.REJECTED for version in networks)


def _start_training(
    store: Store,
    client: Client,
    pack_type: str,
    key: str,
    sources: list[SourceBlock],
    calibration_task: "Future[None] | None",
) -> "Future[None]":
    profile = client.submit(_promoted_profile, store, pack_type, calibration_task, pure=False)
    rated_ah = median_nominal_ah(sources)
    labels = [
        client.submit(empty_on_failure, _label_source, store, source, profile, rated_ah, pure=False)
        for source in sources
    ]
    return client.submit(_train_and_register, store, pack_type, key, profile, labels, sources, pure=False)


def _promoted_profile(store: Store, pack_type: str, _awaited: None) -> PackTypeModels:
    """Load the profile in use, alone. The last argument only makes Dask wait for the task that fits it."""
    version = promoted_version(store, pack_type, ModelKind.PROFILE)
    return load_pack_type_models(store, {ModelKind.PROFILE: version} if version else {})


def _label_source(
    store: Store, source: SourceBlock, profile: PackTypeModels, rated_ah: float
) -> list[LabelledCurve]:
    calibration = profile.calibration
    if calibration is None:
        return []
    return label_charges(store, source, calibration, profile.scale, rated_ah, calibration.profile)


def _train_and_register(
    store: Store,
    pack_type: str,
    key: str,
    profile: PackTypeModels,
    labels_by_source: list[list[LabelledCurve]],
    sources: list[SourceBlock],
) -> None:
    calibration = profile.calibration
    labelled = [curve for labels in labels_by_source for curve in labels]
    if calibration is None or not has_enough_labels(labelled):
        return
    data = describe_training_data(store, pack_type, sources) | {"charges": len(labelled)}
    for kind in CLOUD_MODEL_METHODS:
        model = train_model(kind, labelled, median_nominal_ah(sources), calibration.profile)
        if model is None:
            continue
        error = round(model.errors.bias_std, 5)
        baseline_error = round(model.facts["label_std"], 5)
        metrics = {"error": error, "baseline_error": baseline_error}
        wins = should_promote(error, baseline_error)
        add_version(store, pack_type, kind, key, model.to_bytes(), data, metrics, wins)
