"""Transactions on the catalog, and bringing it to the present format version."""

import json
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pydantic_core
import sqlalchemy as sa

from packsight_ingest.store.catalog.schema import FORMAT_VERSION
from packsight_models.protocol.errors import InputError, StorageError, Unavailable

_LOCK_WAIT_S = 60.0
# How a transaction begins, by (is SQLite, writes). One lock for all writers gives PostgreSQL SQLite's order.
_BEGIN = {
    (True, False): "BEGIN",
    (True, True): "BEGIN IMMEDIATE",
    (False, False): "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ",
    (False, True): "SELECT pg_advisory_xact_lock(hashtext('packsight'))",
}


def _to_json(value: Any) -> str:
    """pydantic's is several times as quick, but refuses half a character, as users' text may hold."""
    try:
        return pydantic_core.to_json(value).decode()
    except (ValueError, pydantic_core.PydanticSerializationError):
        return json.dumps(value)


def _from_json(text: str | bytes) -> Any:
    try:
        return pydantic_core.from_json(text)
    except ValueError:
        return json.loads(text)


_JSON: dict[str, Any] = {"json_serializer": _to_json, "json_deserializer": _from_json}


class Catalog:
    """A transaction that is begun inside a writing one, on the same thread, is part of it."""

    def __init__(self, path: Path, url: str | None = None) -> None:
        self.path, self.is_sqlite, self._open = path, url is None, threading.local()
        if url is None:
            self._engine = sa.create_engine(
                "sqlite://", creator=self._connect, poolclass=sa.QueuePool, max_overflow=-1, **_JSON
            )
        else:
            server = sa.make_url(url).set(drivername="postgresql+psycopg")
            self._engine = sa.create_engine(
                server, pool_pre_ping=True, max_overflow=40, connect_args={"connect_timeout": 10}, **_JSON
            )

    def __str__(self) -> str:
        return str(self.path) if self.is_sqlite else self._engine.url.render_as_string(hide_password=True)

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A transaction that sees one state of the catalog."""
        with self._transaction(False) as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction that holds the write lock from its start, so that what it reads stays true."""
        with self._transaction(True) as connection:
            yield connection

    def migrate(self) -> None:
        with self.reading() as connection:
            if _version(connection) == FORMAT_VERSION:
                return
        from alembic import command, config, script

        settings = config.Config()
        settings.set_main_option("script_location", "packsight_ingest.store.catalog:migrations")
        known = {step.revision for step in script.ScriptDirectory.from_config(settings).walk_revisions()}
        with self.writing() as connection:
            if (version := _version(connection)) not in {None, *known}:
                raise InputError(
                    f"The catalog {self} has format version {version}, and this release reads "
                    f"up to {FORMAT_VERSION}. Upgrade Packsight."
                )
            settings.attributes["connection"] = connection
            command.upgrade(settings, "head")

    @contextmanager
    def _transaction(self, writes: bool) -> Iterator[sa.Connection]:
        if outer := getattr(self._open, "connection", None):
            yield outer
            return
        try:
            with self._engine.begin() as connection:
                connection.exec_driver_sql(_BEGIN[self.is_sqlite, writes])
                self._open.connection = connection if writes else None
                try:
                    yield connection
                finally:
                    self._open.connection = None
        except (sa.exc.DatabaseError, sa.exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", error)).splitlines()[0]
            check = (
                "the disk's free space and the file's permissions" if self.is_sqlite else "that it is running"
            )
            outage = isinstance(error, sa.exc.OperationalError | sa.exc.TimeoutError)
            raise (Unavailable if outage else StorageError)(
                f"The catalog {self} cannot be used: {cause}. Check {check}, or restore a backup."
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
