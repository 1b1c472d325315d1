"""The repository of the counts of failed attempts to sign in."""

import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import sign_in_failures

# `.c.count` could be mistaken for a method of the collection.
_COUNT = sign_in_failures.c["count"]


class SignInFailureRepository(Repository):
    """Each count has a key that stands for a user's name or a client's address."""

    def count(self, key: str) -> int:
        return self._scalar(sa.select(_COUNT).where(sign_in_failures.c.key == key)) or 0

    def save(self, key: str, count: int, last_us: int) -> None:
        """Set a count, and the time of the last attempt that it includes."""
        with self._catalog.writing():
            self.delete(key)
            self._write(sa.insert(sign_in_failures).values(key=key, count=count, last_us=last_us))

    def decrement(self, key: str) -> None:
        self._write(sa.update(sign_in_failures).where(sign_in_failures.c.key == key).values(count=_COUNT - 1))

    def delete(self, key: str) -> None:
        self._write(sa.delete(sign_in_failures).where(sign_in_failures.c.key == key))

    def delete_old(self, last_before_us: int) -> None:
        """Delete the counts whose last attempt was before the given time."""
        self._write(sa.delete(sign_in_failures).where(sign_in_failures.c.last_us < last_before_us))
