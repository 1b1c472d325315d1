"""The repository of the catalog's half of the fleet's identity. `store/identity.py` has the other half."""

from dataclasses import dataclass
from enum import StrEnum

import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import fleet


class IdentityState(StrEnum):
    NEW = "new"
    """The catalog was made with its identity, and has claimed no storage yet."""
    MIGRATED = "migrated"
    """The catalog is older than its identity, so it may have files in a storage that it has not claimed."""
    PAIRED = "paired"
    """The identity has been written to the storage too."""


@dataclass(frozen=True)
class IdentityRow:
    id: str
    state: IdentityState


class IdentityRepository(Repository):
    """The table has exactly one row, which the migration adds."""

    def get(self) -> IdentityRow:
        (row,) = self._rows(sa.select(fleet))
        return IdentityRow(row.id, IdentityState(row.state))

    def mark_paired(self) -> None:
        self._write(sa.update(fleet).values(state=IdentityState.PAIRED.value))
