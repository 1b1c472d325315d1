"""Retrain a pack type's models on its newest charges, and judge them on vehicles that they have not seen."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from distributed import Client

from packsight_compute.analysis.charges import training_profile
from packsight_compute.analysis.pack_type_models import (
    describe_training_data,
    empty_on_failure,
    median_nominal_ah,
    sources_key,
)
from packsight_compute.analysis.pack_types import SourceBlock, choose_recent_sources
from packsight_compute.analysis.pseudo_labels import (
    has_enough_labels,
    label_charges,
    should_promote,
    train_model,
    with_workshop_blocks,
)
from packsight_compute.queries.health import fleet_health
from packsight_compute.registry.versions import (
    ModelKind,
    ModelVersion,
    add_version,
    list_versions,
    load_calibration,
    load_capacity_model,
    load_pack_type_scale,
    promoted_version,
)
from packsight_compute.results.freshness import digest
from packsight_compute.results.schema import VehicleSummary
from packsight_compute.retraining.preview import add_preview, analysed_members
from packsight_ingest.store import Store
from packsight_models.calibration.field.calibration import Calibration
from packsight_models.capacity.charge_curves import LabelledCurve, PartialChargeCurve
from packsight_models.capacity.estimate import MIN_TRAINING_VEHICLES
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.capacity.pack_type_scale import PackTypeScale
from packsight_models.cell.profile import CellProfile
from packsight_models.protocol.errors import NotFound

# The values below were chosen by judgement.
_HELD_OUT_SHARE = 0.25
"""The share of the vehicles on which a new model is judged, and not trained."""
_MIN_HELD_OUT_VEHICLES = 2
"""The fewest vehicles on which it is judged."""
_TEST_WINDOW_SHARE = 0.2
"""A model is judged on a part of each charge that holds this share of the rated capacity."""
_DRIFT_ERROR_RATIO = 2.0
"""The network has drifted when its error is this many times its error at training."""
_MIN_DRIFT_ERROR = 0.015
"""An error below this share of the capacity never counts as drift."""
_MIN_NEW_CHARGES_FOR_DRIFT = 20
"""The new counted charges that are needed before drift starts a retraining."""

_RETRAINED_KINDS = (ModelKind.NETWORK, ModelKind.LSSVM, ModelKind.ONBOARD)


def types_due(store: Store, after_charges: int) -> dict[str, str]:
    """Return the pack types that are worth retraining, each with the reason.

    A type is due once `after_charges` new charges have been counted, or its network has drifted.
    """
    summaries_by_type = defaultdict(list)
    for health in fleet_health(store):
        if health.summary:
            summaries_by_type[health.summary.pack_type].append(health.summary)
    reasons = {}
    for pack_type, summaries in summaries_by_type.items():
        if reason := _reason_to_retrain(store, pack_type, summaries, after_charges):
            reasons[pack_type] = reason
    return reasons


def _reason_to_retrain(
    store: Store, pack_type: str, summaries: list[VehicleSummary], after_charges: int
) -> str | None:
    if len(summaries) < MIN_TRAINING_VEHICLES:
        return None
    networks = list_versions(store, pack_type, ModelKind.NETWORK)
    counted_at_training = networks[0].data["counted"] if networks else 0
    new_charges = sum(summary.charges_counted for summary in summaries) - counted_at_training
    if new_charges >= after_charges:
        return f"{new_charges} charges have been counted since the last training"

    network = promoted_version(store, pack_type, ModelKind.NETWORK)
    errors = [summary.network_error for summary in summaries if summary.network_error is not None]
    if network and errors and new_charges >= _MIN_NEW_CHARGES_FOR_DRIFT:
        error = _root_mean_square(errors)
        if error > max(_DRIFT_ERROR_RATIO * network.metrics["error"], _MIN_DRIFT_ERROR):
            return f"the network's error has drifted to {error:.1%}"
    return None


@dataclass
class _Retraining:
    """What the models of one retraining share."""

    store: Store
    client: Client
    pack_type: str
    calibration: Calibration
    scale: PackTypeScale
    sources: list[SourceBlock]
    rated_ah: float
    """The capacity of which the labels are shares."""
    key: str
    """The digest of the data, under which the new versions are stored."""
    _labels_by_profile: dict[str, list[LabelledCurve]] = field(default_factory=dict)

    def labelled_curves(self, profile: CellProfile | None) -> list[LabelledCurve]:
        """Label the sources' charges, with this profile's overpotential taken off; once for each profile."""
        profile_key = digest(profile.to_dict() if profile else None)
        if profile_key not in self._labels_by_profile:
            tasks = []
            for source in self.sources:
                arguments = (self.store, source, self.calibration, self.scale, self.rated_ah, profile)
                tasks.append(self.client.submit(empty_on_failure, label_charges, *arguments, pure=False))
            self._labels_by_profile[profile_key] = [curve for task in tasks for curve in task.result()]
        return self._labels_by_profile[profile_key]


def retrain(store: Store, client: Client, pack_type: str, progress: Callable[[float], None]) -> str:
    """Train a new version of each kind of capacity model, and promote those that win.

    Args:
        store: The fleet.
        client: The Dask cluster that does the work.
        pack_type: The type's name.
        progress: Called with the share of the kinds that are done, from 0 to 1.

    Returns:
        One sentence that says what became of each model.

    Raises:
        NotFound: The type has no analysed vehicle, or no cell profile.
    """
    run = _prepare(store, client, pack_type)
    outcomes = []
    for kinds_done, kind in enumerate(_RETRAINED_KINDS, 1):
        # The on-board model reads raw voltages.
        profile = None if kind is ModelKind.ONBOARD else run.calibration.profile
        if not has_enough_labels(run.labelled_curves(profile)):
            needed = MIN_TRAINING_VEHICLES
            return f"{pack_type}: too few of its vehicles take long charges; {needed} are needed."
        if version := _retrain_kind(run, kind, profile):
            error = version.metrics["error"]
            outcomes.append(f"{version.kind} {version.id} {version.state}, at {error:.1%} error")
        progress(kinds_done / len(_RETRAINED_KINDS))
    return f"{pack_type}: {'; '.join(outcomes) or 'its charges are too short for any model'}."


def _prepare(store: Store, client: Client, pack_type: str) -> _Retraining:
    members = analysed_members(store, pack_type)
    profile_version = promoted_version(store, pack_type, ModelKind.PROFILE)
    if not (members and profile_version):
        raise NotFound(
            f"No analysed vehicle is of the pack type {pack_type!r}. `packsight pack-type` lists the types."
        )
    sources = with_workshop_blocks(store, members, choose_recent_sources(store, members))
    return _Retraining(
        store=store,
        client=client,
        pack_type=pack_type,
        calibration=load_calibration(store, profile_version),
        scale=load_pack_type_scale(store, profile_version),
        sources=sources,
        rated_ah=median_nominal_ah(sources),
        key=digest("retrained", sources_key(store, sources), profile_version.id),
    )


def _retrain_kind(run: _Retraining, kind: ModelKind, profile: CellProfile | None) -> ModelVersion | None:
    """Train, judge and register one model. Return None if the charges are too short for its kind."""
    labelled = run.labelled_curves(profile)
    current_version = promoted_version(run.store, run.pack_type, kind)
    current_model = load_capacity_model(run.store, current_version) if current_version else None

    held_out = _choose_held_out_vehicles(labelled, current_model)
    training = [curve for curve in labelled if curve.group not in held_out]
    # Starting from a model that has seen the held-out vehicles would leak them into the new one.
    can_transfer = kind is not ModelKind.LSSVM and current_model and not _has_seen(current_model, held_out)
    start = current_model if can_transfer else None
    model = run.client.submit(train_model, kind, training, run.rated_ah, profile, start, pure=False).result()
    if model is None:
        return None

    mean_share = float(np.mean([curve.capacity_share for curve in training]))
    metrics = {
        "error": _held_out_error(model, labelled, held_out, mean_share),
        "baseline_error": _held_out_error(None, labelled, held_out, mean_share),
    }
    if current_version and current_model:
        metrics["current_error"] = _current_error(run, current_version, current_model, held_out, mean_share)
    wins = should_promote(metrics["error"], metrics["baseline_error"], metrics.get("current_error", math.inf))

    data = describe_training_data(run.store, run.pack_type, run.sources)
    data |= {"charges": len(training), "tested_on": sorted(held_out)}
    parent = current_version if start else None
    content = model.to_bytes()
    version = add_version(run.store, run.pack_type, kind, run.key, content, data, metrics, wins, parent)
    add_preview(run.store, run.client, version, current_version)
    return version


def _choose_held_out_vehicles(
    labelled: Sequence[LabelledCurve], current_model: CapacityModel | None
) -> set[str]:
    """Choose the vehicles to judge on: if possible, ones that the model in use has never seen."""
    # Ordering by a hash is repeatable, and unrelated to how the operator numbered the vehicles.
    vehicle_ids = sorted(
        {curve.group for curve in labelled}, key=lambda name: hashlib.sha256(name.encode()).digest()
    )
    count = max(_MIN_HELD_OUT_VEHICLES, round(_HELD_OUT_SHARE * len(vehicle_ids)))
    if current_model:
        unseen = [name for name in vehicle_ids if name not in current_model.facts["groups"]]
        if len(unseen) >= _MIN_HELD_OUT_VEHICLES:
            return set(unseen[:count])
    return set(vehicle_ids[:count])


def _has_seen(model: CapacityModel, vehicle_ids: set[str]) -> bool:
    return not vehicle_ids.isdisjoint(model.facts["groups"])


def _current_error(
    run: _Retraining, version: ModelVersion, model: CapacityModel, held_out: set[str], mean_share: float
) -> float:
    """Judge the model in use on the same vehicles, with curves prepared as its own training data was."""
    labelled = run.labelled_curves(training_profile(model))
    error = _held_out_error(model, labelled, held_out, mean_share * run.rated_ah / model.rated_ah)
    if _has_seen(model, held_out):
        # On vehicles that it was trained on it looks better than it is, and its own record says more.
        return max(error, float(version.metrics["error"]))
    return error


def _held_out_error(
    model: CapacityModel | None, labelled: Sequence[LabelledCurve], held_out: set[str], fallback_share: float
) -> float:
    """Return the RMS over vehicles of the mean error on a short part of each charge.

    Without a model, or where it declines all of a vehicle's charges, the guess is `fallback_share`.
    """
    rng = np.random.default_rng(0)
    window_share = model.window_share if model and model.method == "cnn" else _TEST_WINDOW_SHARE
    errors = []
    for vehicle_id in sorted(held_out):
        charges = [curve for curve in labelled if curve.group == vehicle_id]
        windows = [_random_window(charge.curve, window_share, rng) for charge in charges]
        labels = np.array([charge.capacity_share for charge in charges])
        error = _weighted_mean_error(model, windows, labels) if model else None
        errors.append(fallback_share - labels.mean() if error is None else error)
    return round(_root_mean_square(errors), 5)


def _random_window(
    curve: PartialChargeCurve, window_share: float, rng: np.random.Generator
) -> PartialChargeCurve:
    start_share = rng.uniform(0, max(curve.share - window_share, 0))
    return curve.part(start_share, window_share)


def _weighted_mean_error(
    model: CapacityModel, windows: list[PartialChargeCurve], labels: np.ndarray
) -> float | None:
    """Weight each reading's error by its precision. Return None if the model reads no window."""
    readings = model.read(windows)
    if not np.isfinite(readings.share).any():
        return None
    shares, stds = model.errors.unshrunk(readings.share, readings.std)
    return float(np.nansum((shares - labels) / stds**2) / np.nansum(stds**-2.0))


def _root_mean_square(values: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
