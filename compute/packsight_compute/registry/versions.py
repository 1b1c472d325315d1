"""Add and load the versions of a pack type's models, and decide which is in use."""

import json
from collections.abc import Mapping
from enum import StrEnum
from typing import Any, Self, Unpack

from packsight_ingest.store import Store
from packsight_ingest.store.catalog.model_versions import ModelVersionChanges, ModelVersionRow
from packsight_models.calibration.field.calibration import Calibration
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.capacity.pack_type_scale import PackTypeScale
from packsight_models.protocol.errors import Conflict, NotFound
from packsight_models.protocol.timestamps import datetime_from_unix, now_us

_MAX_UNUSED_PROFILES = 50
"""How many profiles that are not in use a pack type keeps. It was chosen by judgement."""


class ModelKind(StrEnum):
    PROFILE = "profile"
    NETWORK = "network"
    LSSVM = "lssvm"
    ONBOARD = "onboard"
    """The pruned CNN that vehicles run on raw voltages."""


class ModelState(StrEnum):
    PROMOTED = "promoted"
    """In use. At most one version of each kind and pack type is."""
    RETIRED = "retired"
    """Replaced by a later promotion."""
    REJECTED = "rejected"
    """Lost the comparison when it was trained, or is a fit that failed, and can never be promoted."""
    UNDONE = "undone"
    """Taken out of use by an operator."""


class ModelVersion(ModelVersionRow):
    """A version in the registry, without the model itself."""

    @classmethod
    def from_row(cls, row: ModelVersionRow) -> Self:
        return cls(**vars(row))

    @property
    def is_failed_fit(self) -> bool:
        """Whether this only records that a profile could not be fitted. Its metrics' `note` says why."""
        return self.kind == ModelKind.PROFILE and self.state == ModelState.REJECTED

    def to_json(self) -> dict[str, Any]:
        """Return the version as the API shows it."""
        return {
            "id": self.id,
            "pack_type": self.pack_type,
            "kind": self.kind,
            "state": self.state,
            "parent_id": self.parent_id,
            "replaced_id": self.replaced_id,
            "data": self.data,
            "metrics": self.metrics,
            "created": datetime_from_unix(self.created_us / 1e6).isoformat(),
        }


def list_versions(
    store: Store, pack_type: str | None = None, kind: ModelKind | None = None
) -> list[ModelVersion]:
    """Return the versions, newest first: all of them, or those of one pack type or kind."""
    rows = store.model_versions.all(pack_type, kind.value if kind else None)
    return [ModelVersion.from_row(row) for row in rows]


def find_version(store: Store, version_id: int) -> ModelVersion:
    """Return a version, or raise `NotFound`."""
    row = store.model_versions.find(version_id)
    if row is None:
        raise NotFound(f"There is no model {version_id}. `packsight models` lists them.")
    return ModelVersion.from_row(row)


def promoted_version(store: Store, pack_type: str, kind: ModelKind) -> ModelVersion | None:
    """Return the version that is in use, if any is."""
    for version in list_versions(store, pack_type, kind):
        if version.state == ModelState.PROMOTED:
            return version
    return None


def load_content(store: Store, version: ModelVersion) -> bytes:
    """Return a version's model as it was serialised."""
    return store.model_versions.content(version.id)


def load_calibration(store: Store, version: ModelVersion) -> Calibration:
    """Load a version of the kind `PROFILE` that is not a failed fit."""
    return Calibration.from_dict(json.loads(load_content(store, version)))


def encode_profile(calibration: Calibration | None, scale: PackTypeScale) -> bytes:
    """Return the content of a version of the kind `PROFILE`. A scale holds only for its own calibration."""
    stored = calibration.to_dict() if calibration else {}
    return json.dumps(stored | {"capacity_scale": scale.to_dict()}).encode()


def load_pack_type_scale(store: Store, version: ModelVersion) -> PackTypeScale:
    """Load the scale of a version of the kind `PROFILE`. One that has none gives the cautious default."""
    stored = json.loads(load_content(store, version)).get("capacity_scale")
    return PackTypeScale.from_dict(stored) if stored else PackTypeScale()


def load_capacity_model(store: Store, version: ModelVersion) -> CapacityModel:
    """Load a version of any kind but `PROFILE`."""
    return CapacityModel.from_bytes(load_content(store, version))


def add_version(
    store: Store,
    pack_type: str,
    kind: ModelKind,
    key: str,
    content: bytes,
    data: Mapping[str, Any],
    metrics: Mapping[str, Any],
    wins: bool,
    parent: ModelVersion | None = None,
) -> ModelVersion:
    """Add a version. If the newest one has the same key, as when a job is run twice, return that instead.

    Args:
        store: The fleet.
        pack_type: The pack type that the model is for.
        kind: The kind of model.
        key: Identifies the data that it was made from.
        content: The serialised model.
        data: A description of that data, as JSON.
        metrics: How well it did, as JSON.
        wins: Whether to promote it. Otherwise it is kept as rejected.
        parent: The version that it was derived from.
    """
    with store.catalog.writing():
        earlier_versions = list_versions(store, pack_type, kind)
        if earlier_versions and earlier_versions[0].key == key:
            return earlier_versions[0]
        # A winner is added as retired, so that `promote` treats it as any other version.
        state = ModelState.RETIRED if wins else ModelState.REJECTED
        version_id = store.model_versions.add(
            pack_type=pack_type,
            kind=kind.value,
            state=state.value,
            key=key,
            parent_id=parent.id if parent else None,
            created_us=now_us(),
            data=dict(data),
            metrics=dict(metrics),
            content=content,
        )
        if kind is ModelKind.PROFILE:
            _prune_profiles(store, earlier_versions)
        return promote(store, version_id) if wins else find_version(store, version_id)


def promote(store: Store, version_id: int) -> ModelVersion:
    """Put a version in use and retire the present one. Raise `Conflict` if it was rejected."""
    with store.catalog.writing():
        version = find_version(store, version_id)
        if version.is_failed_fit:
            raise Conflict(f"Model {version_id} is a fit that failed, and holds no profile.")
        if version.state == ModelState.REJECTED:
            raise Conflict(f"Model {version_id} did not beat both the one in use and the baseline.")
        if version.state == ModelState.PROMOTED:
            return version
        in_use = promoted_version(store, version.pack_type, ModelKind(version.kind))
        if in_use:
            update_version(store, in_use.id, state=ModelState.RETIRED.value)
        replaced_id = in_use.id if in_use else None
        update_version(store, version_id, state=ModelState.PROMOTED.value, replaced_id=replaced_id)
        return find_version(store, version_id)


def retire(store: Store, pack_type: str, kind: ModelKind) -> None:
    """Leave the pack type with no version of this kind in use."""
    with store.catalog.writing():
        if in_use := promoted_version(store, pack_type, kind):
            update_version(store, in_use.id, state=ModelState.RETIRED.value)


def undo(store: Store, version_id: int) -> ModelVersion:
    """Go back to the version that this one replaced, or to none. Raise `Conflict` if it is not in use."""
    with store.catalog.writing():
        version = find_version(store, version_id)
        if version.state != ModelState.PROMOTED:
            raise Conflict(f"Model {version_id} is not in use, so there is nothing to undo.")
        if version.replaced_id and store.model_versions.find(version.replaced_id) is None:
            raise Conflict(
                f"The model that {version_id} replaced is no longer kept. Promote another instead."
            )
        update_version(store, version_id, state=ModelState.UNDONE.value)
        if version.replaced_id:
            update_version(store, version.replaced_id, state=ModelState.PROMOTED.value)
        return find_version(store, version_id)


def update_version(store: Store, version_id: int, **changes: Unpack[ModelVersionChanges]) -> None:
    store.model_versions.update(version_id, **changes)


def _prune_profiles(store: Store, profiles: list[ModelVersion]) -> None:
    """Delete the oldest unused profiles, of which a young fleet makes one at every analysis."""
    in_use = [profile for profile in profiles if profile.state == ModelState.PROMOTED]
    # The profile that an undo would go back to is kept too.
    kept_ids = {profile.id for profile in in_use} | {profile.replaced_id for profile in in_use}
    unused_ids = [profile.id for profile in profiles if profile.id not in kept_ids]
    if len(unused_ids) > _MAX_UNUSED_PROFILES:
        store.model_versions.delete(unused_ids[_MAX_UNUSED_PROFILES:])
