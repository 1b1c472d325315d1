"""The registry: versions, which of them is in use, and promoting and undoing."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import sqlalchemy as sa

from packsight_ingest.store import Store
from packsight_ingest.store.catalog.schema import models
from packsight_models.calibration.field.calibration import Calibration
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.protocol.errors import Conflict, NotFound
from packsight_models.protocol.timestamps import datetime_from_unix, now_us

_KEPT_UNUSED = 50


class ModelKind(StrEnum):
    PROFILE = "profile"
    NETWORK = "network"
    LSSVM = "lssvm"
    ONBOARD = "onboard"
    """The pruned CNN, on raw voltages."""


class ModelState(StrEnum):
    PROMOTED = "promoted"
    RETIRED = "retired"
    REJECTED = "rejected"
    UNDONE = "undone"


@dataclass(frozen=True)
class ModelVersion:
    id: int
    pack_type: str
    kind: str
    state: str
    key: str
    """Names the data that it was made from."""
    parent_id: int | None
    replaced_id: int | None
    created_us: int
    data: dict[str, Any]
    metrics: dict[str, Any]

    def to_json(self) -> dict[str, Any]:
        shown = {name: value for name, value in vars(self).items() if name not in ("key", "created_us")}
        return shown | {"created": datetime_from_unix(self.created_us / 1e6).isoformat()}


_COLUMNS = [column for column in models.c if column.name != "content"]


def list_versions(
    store: Store, pack_type: str | None = None, kind: ModelKind | None = None
) -> list[ModelVersion]:
    """The newest first."""
    wanted = {"pack_type": pack_type, "kind": kind and kind.value}
    query = sa.select(*_COLUMNS).filter_by(**{name: value for name, value in wanted.items() if value})
    with store.catalog.reading() as connection:
        return [ModelVersion(*row) for row in connection.execute(query.order_by(models.c.id.desc()))]


def find_version(store: Store, version_id: int) -> ModelVersion:
    with store.catalog.reading() as connection:
        row = (
            connection.execute(sa.select(*_COLUMNS).where(models.c.id == version_id)).first()
            if 0 < version_id < 2**31
            else None
        )
    if row is None:
        raise NotFound(f"There is no model {version_id}. `packsight models` lists them.")
    return ModelVersion(*row)


def promoted_version(store: Store, pack_type: str, kind: ModelKind) -> ModelVersion | None:
    return next((v for v in list_versions(store, pack_type, kind) if v.state == ModelState.PROMOTED), None)


def load_content(store: Store, version: ModelVersion) -> bytes:
    with store.catalog.reading() as connection:
        return bytes(
            connection.execute(sa.select(models.c.content).where(models.c.id == version.id)).scalar_one()
        )


def load_calibration(store: Store, version: ModelVersion) -> Calibration:
    return Calibration.from_dict(json.loads(load_content(store, version)))


def load_capacity_model(store: Store, version: ModelVersion) -> CapacityModel:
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
    """One that `wins` is promoted. Adding it again, as a job that is run twice would, changes nothing."""
    with store.catalog.writing() as connection:
        earlier = list_versions(store, pack_type, kind)
        if earlier and earlier[0].key == key:
            return earlier[0]
        values: dict[str, Any] = {
            "pack_type": pack_type,
            "kind": kind.value,
            "key": key,
            "content": content,
            "data": dict(data),
            "metrics": dict(metrics),
        }
        values |= {
            "state": (ModelState.RETIRED if wins else ModelState.REJECTED).value,
            "created_us": now_us(),
            "parent_id": parent and parent.id,
        }
        added = connection.execute(sa.insert(models).values(values).returning(models.c.id)).scalar_one()
        unused = [v.id for v in earlier if v.state != ModelState.PROMOTED][_KEPT_UNUSED:]
        # A young fleet's profile is made anew at every analysis, and no metric of a network rests on it.
        if kind is ModelKind.PROFILE and unused:
            connection.execute(sa.delete(models).where(models.c.id.in_(unused)))
        return promote(store, added) if wins else find_version(store, added)


def promote(store: Store, version_id: int) -> ModelVersion:
    """Put a version in use that once was, or that won its place."""
    with store.catalog.writing():
        version = find_version(store, version_id)
        if version.state == ModelState.REJECTED:
            raise Conflict(f"Model {version_id} did not beat both the one in use and the baseline.")
        if version.state != ModelState.PROMOTED:
            if current := promoted_version(store, version.pack_type, ModelKind(version.kind)):
                update_version(store, current.id, state=ModelState.RETIRED.value)
            update_version(
                store, version_id, state=ModelState.PROMOTED.value, replaced_id=current and current.id
            )
        return find_version(store, version_id)


def undo(store: Store, version_id: int) -> ModelVersion:
    """Go back to the version that this one replaced, or to none."""
    with store.catalog.writing():
        version = find_version(store, version_id)
        if version.state != ModelState.PROMOTED:
            raise Conflict(f"Model {version_id} is not in use, so there is nothing to undo.")
        update_version(store, version_id, state=ModelState.UNDONE.value)
        if version.replaced_id:
            update_version(store, version.replaced_id, state=ModelState.PROMOTED.value)
        return find_version(store, version_id)


def update_version(store: Store, version_id: int, **values: Any) -> None:
    with store.catalog.writing() as connection:
        connection.execute(sa.update(models).where(models.c.id == version_id).values(values))
