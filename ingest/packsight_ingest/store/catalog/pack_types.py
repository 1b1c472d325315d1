"""The repository of each pack type's settings."""

from typing import Any

import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import pack_settings


class PackTypeRepository(Repository):
    def settings(self, name: str) -> dict[str, Any] | None:
        """Return the settings that were saved for a pack type, or None if none were."""
        query = sa.select(pack_settings.c.settings).where(pack_settings.c.pack_type == name)
        settings: dict[str, Any] | None = self._scalar(query)
        return settings

    def save_settings(self, name: str, settings: dict[str, Any]) -> None:
        """Replace all of a pack type's settings."""
        with self._catalog.writing():
            self._write(sa.delete(pack_settings).where(pack_settings.c.pack_type == name))
            self._write(sa.insert(pack_settings), {"pack_type": name, "settings": settings})
