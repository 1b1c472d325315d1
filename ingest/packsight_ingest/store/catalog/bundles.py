"""The repository of bundles: the packages of models and settings that are sent to vehicles."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import bundles


class BundleFacts(NamedTuple):
    digest: str
    """The SHA-256 of the bundle's content, in hexadecimal."""
    made_of: dict[str, Any]
    """The model versions and the SoC method that the bundle holds."""


class BundleRepository(Repository):
    def add(self, pack_type: str, made_of: dict[str, Any], serialise: Callable[[int], bytes]) -> int:
        """Add a bundle, and return its id.

        A bundle's content holds its own id, so `serialise` is called with the id to make the content.
        """
        placeholder = sa.insert(bundles).values(pack_type=pack_type, made_of=made_of, digest="", content=b"")
        with self._catalog.writing():
            bundle_id: int = self._write_returning(placeholder.returning(bundles.c.id)).id
            content = serialise(bundle_id)
            columns = {"content": content, "digest": hashlib.sha256(content).hexdigest()}
            self._write(sa.update(bundles).where(bundles.c.id == bundle_id).values(columns))
        return bundle_id

    def content(self, bundle_id: int) -> bytes | None:
        content = self._scalar(sa.select(bundles.c.content).where(bundles.c.id == bundle_id))
        return None if content is None else bytes(content)

    def facts(self, bundle_id: int) -> BundleFacts:
        """Describe a bundle that exists."""
        query = sa.select(bundles.c.digest, bundles.c.made_of).where(bundles.c.id == bundle_id)
        with self._catalog.reading() as connection:
            row = connection.execute(query).one()
        return BundleFacts(digest=row.digest, made_of=row.made_of)
