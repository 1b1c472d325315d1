"""The repository of tokens. It holds the hash of each secret, and never the secret."""

from collections.abc import Collection
from dataclasses import dataclass

import sqlalchemy as sa

from packsight_ingest.store.catalog.keys import is_possible_id
from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import tokens, users

_WITHOUT_DIGEST = tokens.c["id", "kind", "subject", "label", "created_us", "expires_us"]
# This runs for every request, so it is built once and fetches the user's role too.
_SELECT_HOLDER = (
    sa.select(
        tokens.c.id.label("token_id"),
        *tokens.c["kind", "subject", "former_subjects", "expires_us"],
        users.c.role,
    )
    .outerjoin(users, users.c.name == tokens.c.subject)
    .where(tokens.c.digest == sa.bindparam("digest"))
)


@dataclass(frozen=True)
class TokenRow:
    id: int
    kind: str
    subject: str
    """The user's name or the vehicle's id, according to the kind."""
    label: str
    created_us: int
    expires_us: int | None
    """None if the token lasts until it is revoked."""


@dataclass(frozen=True)
class TokenHolder:
    token_id: int
    kind: str
    subject: str
    former_subjects: list[str] | None
    """The ids that a vehicle had before it was renamed."""
    expires_us: int | None
    role: str | None
    """The role of the user whose name is `subject`. For a vehicle's token this means nothing."""


class TokenRepository(Repository):
    def find_holder(self, digest: str) -> TokenHolder | None:
        """Return who holds the token with this hash, even if it has expired."""
        row = self._first_row(_SELECT_HOLDER, {"digest": digest})
        return None if row is None else TokenHolder(**row._asdict())

    def of_kinds(self, kinds: Collection[str], subject: str | None = None) -> list[TokenRow]:
        """Return the tokens of these kinds, oldest first: everyone's, or one subject's."""
        query = sa.select(*_WITHOUT_DIGEST).where(tokens.c.kind.in_(kinds)).order_by(tokens.c.id)
        if subject is not None:
            query = query.where(tokens.c.subject == subject)
        return [TokenRow(**row._asdict()) for row in self._rows(query)]

    def add(
        self, *, kind: str, digest: str, subject: str, label: str, created_us: int, expires_us: int | None
    ) -> TokenRow:
        statement = sa.insert(tokens).values(
            kind=kind,
            digest=digest,
            subject=subject,
            label=label,
            created_us=created_us,
            expires_us=expires_us,
        )
        return TokenRow(**self._write_returning(statement.returning(*_WITHOUT_DIGEST))._asdict())

    def delete(self, token_id: int) -> bool:
        """Delete a token, and tell whether there was one."""
        return is_possible_id(token_id) and self._write(sa.delete(tokens).where(tokens.c.id == token_id)) > 0

    def delete_of_subject(self, subject: str, kinds: Collection[str]) -> None:
        self._write(sa.delete(tokens).where(tokens.c.subject == subject, tokens.c.kind.in_(kinds)))

    def delete_expired(self, now_us: int) -> None:
        self._write(sa.delete(tokens).where(tokens.c.expires_us < now_us))
