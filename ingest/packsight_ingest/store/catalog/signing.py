"""The repository of the keys and metadata that sign the vehicles' updates, each kept as text by name."""

import sqlalchemy as sa

from packsight_ingest.store.catalog.keys import is_possible_name
from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import signing


class SigningRepository(Repository):
    def find(self, name: str) -> str | None:
        if not is_possible_name(name):
            return None
        value: str | None = self._scalar(sa.select(signing.c.value).where(signing.c.name == name))
        return value

    def save(self, name: str, value: str) -> None:
        with self._catalog.writing():
            self._write(sa.delete(signing).where(signing.c.name == name))
            self._write(sa.insert(signing).values(name=name, value=value))
