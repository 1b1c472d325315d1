"""Retrain a pack type's models on its newest labels, and judge them on vehicles that they have not seen."""

import hashlib
from collections.abc import Callable, Sequence

import numpy as np
from distributed import Client

from packsight_compute.analysis.charges import profile_of
from packsight_compute.analysis.pack_type_models import (
    describe_training_data,
    empty_on_failure,
    sources_key,
    typical_ah,
)
from packsight_compute.analysis.pack_types import PackTypeMember, SourceBlock, choose_sources
from packsight_compute.analysis.pseudo_labels import (
    MAX_ERROR_OVER_BASELINE,
    has_enough_labels,
    label_charges,
    tested_sources,
    train,
)
from packsight_compute.queries.health import VehicleHealth, fleet_health
from packsight_compute.registry.versions import (
    ModelKind,
    ModelVersion,
    add_version,
    list_versions,
    load_calibration,
    load_capacity_model,
    promoted_version,
)
from packsight_compute.results.freshness import digest
from packsight_compute.retraining.preview import add_preview, analysed_members
from packsight_ingest.store import Store
from packsight_models.capacity.charge_curves import LabelledCurve
from packsight_models.capacity.estimate import MIN_TRAINING_VEHICLES
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.cell.profile import CellProfile
from packsight_models.protocol.errors import NotFound

_FEWEST_UNSEEN, _HELD_OUT_SHARE = 2, 0.25
_DRIFTED, _LEAST_DRIFT, _CHARGES_FOR_DRIFT = 2.0, 0.015, 20
_JUDGED_SHARE = 0.2


def types_due(store: Store, after_charges: int) -> dict[str, str]:
    """The pack types that are worth retraining, each with the reason."""
    types: dict[str, list[VehicleHealth]] = {}
    for health in fleet_health(store):
        if health.summary:
            types.setdefault(health.summary.pack_type, []).append(health)
    due = {}
    for name, vehicles in types.items():
        summaries = [health.summary for health in vehicles if health.summary]
        tried, current = (
            list_versions(store, name, ModelKind.NETWORK),
            promoted_version(store, name, ModelKind.NETWORK),
        )
        new = sum(summary.charges_counted for summary in summaries) - (
            tried[0].data["counted"] if tried else 0
        )
        errors = [summary.network_error for summary in summaries if summary.network_error is not None]
        error = float(np.sqrt(np.mean(np.square(errors)))) if errors else 0.0
        if len(summaries) < MIN_TRAINING_VEHICLES:
            continue
        if new >= after_charges:
            due[name] = f"{new} charges have been counted since the last training"
        elif (
            current
            and new >= _CHARGES_FOR_DRIFT
            and error > max(_DRIFTED * current.metrics["error"], _LEAST_DRIFT)
        ):
            due[name] = f"the network's error has drifted to {error:.1%}"
    return due


def retrain(store: Store, client: Client, name: str, progress: Callable[[float], None]) -> str:
    """Tell what came of it."""
    members, version = analysed_members(store, name), promoted_version(store, name, ModelKind.PROFILE)
    if not (members and version):
        raise NotFound(
            f"No analysed vehicle is of the pack type {name!r}. `packsight pack-type` lists the types."
        )
    calibration, sources = load_calibration(store, version), _sources(store, members)
    rated_ah, key, outcomes = (
        typical_ah(sources),
        digest("retrained", sources_key(store, sources), version.id),
        [],
    )
    gathered: dict[str, list[LabelledCurve]] = {}

    def labels(profile: CellProfile | None) -> list[LabelledCurve]:
        if (own := digest(profile and profile.to_dict())) not in gathered:
            tasks = [
                client.submit(
                    empty_on_failure, label_charges, store, s, calibration, rated_ah, profile, pure=False
                )
                for s in sources
            ]
            gathered[own] = [item for task in tasks for item in task.result()]
        return gathered[own]

    kinds = (ModelKind.NETWORK, ModelKind.LSSVM, ModelKind.ONBOARD)
    for number, kind in enumerate(kinds, 1):
        profile = None if kind is ModelKind.ONBOARD else calibration.profile
        if not has_enough_labels(labelled := labels(profile)):
            return f"{name}: too few of its vehicles take long charges; {MIN_TRAINING_VEHICLES} are needed."
        current = promoted_version(store, name, kind)
        incumbent = load_capacity_model(store, current) if current else None
        tested, start = _held_out(labelled, incumbent)
        start = None if kind is ModelKind.LSSVM else start
        training = [item for item in labelled if item.group not in tested]
        if model := client.submit(train, kind, training, rated_ah, profile, start, pure=False).result():
            usual = float(np.mean([item.capacity_share for item in training]))
            metrics = {
                "error": _error(model, labelled, tested, usual),
                "baseline_error": _error(None, labelled, tested, usual),
            }
            if current and incumbent:
                own = _error(
                    incumbent, labels(profile_of(incumbent)), tested, usual * rated_ah / incumbent.rated_ah
                )
                # On vehicles that it was trained on it looks better than it is, and its own record says more.
                seen = tested & set(incumbent.facts["groups"])
                metrics["current_error"] = max(own, current.metrics["error"]) if seen else own
            wins = metrics["error"] < min(
                MAX_ERROR_OVER_BASELINE * metrics["baseline_error"], metrics.get("current_error", np.inf)
            )
            data = describe_training_data(store, name, sources) | {
                "charges": len(training),
                "tested_on": sorted(tested),
            }
            added = add_version(
                store, name, kind, key, model.to_bytes(), data, metrics, wins, current if start else None
            )
            add_preview(store, client, added, current)
            outcomes.append(_told(added))
        progress(number / len(kinds))
    return f"{name}: {'; '.join(outcomes) or 'its charges are too short for any model'}."


def _sources(store: Store, members: list[PackTypeMember]) -> list[SourceBlock]:
    sources = choose_sources(store, members, latest=True)
    return sources + [source for source in tested_sources(store, members) if source not in sources]


def _held_out(
    labelled: Sequence[LabelledCurve], incumbent: CapacityModel | None
) -> tuple[set[str], CapacityModel | None]:
    """The vehicles to judge on, and the model to transfer from: only one that has never seen them."""
    names = sorted({item.group for item in labelled}, key=lambda name: hashlib.sha256(name.encode()).digest())
    count = max(_FEWEST_UNSEEN, round(_HELD_OUT_SHARE * len(names)))
    unseen = [name for name in names if incumbent and name not in incumbent.facts["groups"]]
    return (set(unseen[:count]), incumbent) if len(unseen) >= _FEWEST_UNSEEN else (set(names[:count]), None)


def _error(
    model: CapacityModel | None, labelled: Sequence[LabelledCurve], tested: set[str], usual: float
) -> float:
    """The RMS over vehicles of the mean error on a short piece of each charge. To decline is `usual`."""
    errors, draw = [], np.random.default_rng(0)
    length = model.window_share if model and model.method == "cnn" else _JUDGED_SHARE
    for name in sorted(tested):
        own = [item for item in labelled if item.group == name]
        pieces = [i.piece.part(draw.uniform(0, max(i.piece.share - length, 0)), length) for i in own]
        labels, error = np.array([item.capacity_share for item in own]), None
        if model and np.isfinite((found := model.read(pieces)).share).any():
            share, std = model.errors.unshrunk(found.share, found.std)
            error = np.nansum((share - labels) / std**2) / np.nansum(std**-2.0)
        errors.append(usual - labels.mean() if error is None else error)
    return round(float(np.sqrt(np.mean(np.square(errors)))), 5)


def _told(version: ModelVersion) -> str:
    return f"{version.kind} {version.id} {version.state}, at {version.metrics['error']:.1%} error"
