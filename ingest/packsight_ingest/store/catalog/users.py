"""The repository of users."""

from dataclasses import dataclass
from operator import attrgetter

import sqlalchemy as sa

from packsight_ingest.store.catalog.keys import is_possible_name
from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import users


@dataclass(frozen=True)
class UserRow:
    name: str
    role: str
    password_hash: str | None
    """None until the user has accepted an invitation."""


class UserRepository(Repository):
    def all(self) -> list[UserRow]:
        """Return the users in order of name."""
        rows = [UserRow(**row._asdict()) for row in self._rows(sa.select(users))]
        return sorted(rows, key=attrgetter("name"))

    def find(self, name: str) -> UserRow | None:
        if not is_possible_name(name):
            return None
        row = self._first_row(sa.select(users).where(users.c.name == name))
        return None if row is None else UserRow(**row._asdict())

    def save_role(self, name: str, role: str) -> None:
        """Change a user's role, adding the user if there is none of that name."""
        with self._catalog.writing():
            if not self._write(sa.update(users).where(users.c.name == name).values(role=role)):
                self._write(sa.insert(users).values(name=name, role=role))

    def save_password_hash(self, name: str, password_hash: str) -> None:
        self._write(sa.update(users).where(users.c.name == name).values(password_hash=password_hash))

    def delete(self, name: str) -> bool:
        """Delete a user, and tell whether there was one."""
        return is_possible_name(name) and self._write(sa.delete(users).where(users.c.name == name)) > 0
