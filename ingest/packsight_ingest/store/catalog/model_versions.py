"""The repository of the versions of each pack type's models."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, TypedDict, Unpack

import sqlalchemy as sa

from packsight_ingest.store.catalog.keys import is_possible_id
from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import models

_WITHOUT_CONTENT = sa.select(*(column for column in models.c if column.name != "content"))


@dataclass(frozen=True)
class ModelVersionRow:
    id: int
    pack_type: str
    kind: str
    state: str
    key: str
    """Identifies the data that the version was made from."""
    parent_id: int | None
    """The version that it was derived from."""
    replaced_id: int | None
    """The version that was in use when it was last promoted."""
    created_us: int
    data: dict[str, Any]
    """A description of the data that it was made from."""
    metrics: dict[str, Any]


class ModelVersionChanges(TypedDict, total=False):
    state: str
    replaced_id: int | None
    metrics: dict[str, Any]


class ModelVersionRepository(Repository):
    def all(self, pack_type: str | None = None, kind: str | None = None) -> list[ModelVersionRow]:
        """Return the versions, newest first: all of them, or those of one pack type or kind."""
        query = _WITHOUT_CONTENT.order_by(models.c.id.desc())
        if pack_type:
            query = query.where(models.c.pack_type == pack_type)
        if kind:
            query = query.where(models.c.kind == kind)
        return [ModelVersionRow(**row._asdict()) for row in self._rows(query)]

    def find(self, version_id: int) -> ModelVersionRow | None:
        if not is_possible_id(version_id):
            return None
        row = self._first_row(_WITHOUT_CONTENT.where(models.c.id == version_id))
        return None if row is None else ModelVersionRow(**row._asdict())

    def content(self, version_id: int) -> bytes:
        """Return the serialised model of a version that exists."""
        query = sa.select(models.c.content).where(models.c.id == version_id)
        with self._catalog.reading() as connection:
            return bytes(connection.execute(query).scalar_one())

    def add(
        self,
        *,
        pack_type: str,
        kind: str,
        state: str,
        key: str,
        parent_id: int | None,
        created_us: int,
        data: dict[str, Any],
        metrics: dict[str, Any],
        content: bytes,
    ) -> int:
        """Add a version, and return its id."""
        statement = sa.insert(models).values(
            pack_type=pack_type,
            kind=kind,
            state=state,
            key=key,
            parent_id=parent_id,
            created_us=created_us,
            data=data,
            metrics=metrics,
            content=content,
        )
        return int(self._write_returning(statement.returning(models.c.id)).id)

    def update(self, version_id: int, **changes: Unpack[ModelVersionChanges]) -> None:
        self._write(sa.update(models).where(models.c.id == version_id).values(**changes))

    def delete(self, version_ids: Collection[int]) -> None:
        self._write(sa.delete(models).where(models.c.id.in_(version_ids)))
