"""The repository of the address at which the service last started, which commands put in links."""

import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import service_address


class ServiceAddressRepository(Repository):
    def find(self) -> str | None:
        url: str | None = self._scalar(sa.select(service_address.c.url))
        return url

    def save(self, url: str) -> None:
        with self._catalog.writing():
            self._write(sa.delete(service_address))
            self._write(sa.insert(service_address).values(url=url))
