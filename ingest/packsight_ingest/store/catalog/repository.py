"""The base class of the catalog's repositories."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import sqlalchemy as sa

from packsight_ingest.store.catalog.database import Catalog

AnyRow: TypeAlias = sa.Row[*tuple[Any, ...]]
"""A row of a result, with any number of columns."""


class Repository:
    """Runs single statements, each in a transaction of its own or in the caller's writing one."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def _rows(self, query: sa.Executable) -> Sequence[AnyRow]:
        with self._catalog.reading() as connection:
            return connection.execute(query).all()

    def _first_row(self, query: sa.Executable, parameters: Mapping[str, Any] | None = None) -> AnyRow | None:
        with self._catalog.reading() as connection:
            return connection.execute(query, parameters).first()

    def _scalar(self, query: sa.Executable, parameters: Mapping[str, Any] | None = None) -> Any:
        """Return the first column of the first row, or None if there is no row."""
        with self._catalog.reading() as connection:
            return connection.scalar(query, parameters)

    def _write(self, statement: sa.Executable, parameters: Mapping[str, Any] | None = None) -> int:
        """Run an insert, update or delete, and return the number of rows that it matched."""
        with self._catalog.writing() as connection:
            return connection.execute(statement, parameters).rowcount

    def _write_returning(self, statement: sa.Executable) -> AnyRow:
        """Run a statement that has a RETURNING clause, and return its one row."""
        with self._catalog.writing() as connection:
            return connection.execute(statement).one()
