"""Transactions on the catalog, and bringing it to the present format version."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from packsight_ingest.store.schema import FORMAT_VERSION
from packsight_models.errors import InputError, StorageError

_LOCK_WAIT_S = 60.0


class Catalog:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._engine = sa.create_engine(
            "sqlite://", creator=self._connect, poolclass=sa.QueuePool, max_overflow=-1
        )

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A transaction that sees one state of the catalog."""
        with self._transaction("BEGIN") as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction that holds the write lock from its start, so that what it reads stays true."""
        with self._transaction("BEGIN IMMEDIATE") as connection:
            yield connection

    def migrate(self) -> None:
        with self.reading() as connection:
            if _version(connection) == FORMAT_VERSION:
                return
        from alembic import command, config, script

        settings = config.Config()
        settings.set_main_option("script_location", "packsight_ingest.store:migrations")
        known = {step.revision for step in script.ScriptDirectory.from_config(settings).walk_revisions()}
        with self.writing() as connection:
            if (version := _version(connection)) not in {None, *known}:
                raise InputError(
                    f"The fleet in {self.path.parent} has format version {version}, and this release reads "
                    f"up to {FORMAT_VERSION}. Upgrade Packsight."
                )
            settings.attributes["connection"] = connection
            command.upgrade(settings, "head")

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[sa.Connection]:
        try:
            with self._engine.begin() as connection:
                connection.exec_driver_sql(begin)
                yield connection
        except sa.exc.DatabaseError as error:
            raise StorageError(
                f"The catalog {self.path} cannot be used: {error.orig}. Check the disk's free space and "
                "the file's permissions, or restore it from a backup."
            ) from error

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self.path, _LOCK_WAIT_S, isolation_level=None, check_same_thread=False)
        deadline = time.monotonic() + _LOCK_WAIT_S
        while True:
            try:
                connection.executescript(
                    "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA foreign_keys=ON"
                )
            except sqlite3.OperationalError as error:
                # SQLite does not wait for the lock that turning WAL on needs.
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.02)
            else:
                return connection


def _version(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table("alembic_version"):
        return None
    version: str | None = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
    return version
