"""Open transactions on the catalog's database, and migrate it to the present format version."""

import json
import sqlite3
import stat
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import pydantic_core
import sqlalchemy as sa

from packsight_ingest.store.catalog.schema import FORMAT_VERSION
from packsight_models.protocol.errors import InputError, StorageError, Unavailable

# These limits were chosen by judgement.
_LOCK_TIMEOUT_S = 60.0
"""How long a writer waits for another to commit."""
_SQLITE_RETRY_INTERVAL_S = 0.02
_POSTGRES_CONNECT_TIMEOUT_S = 10
_POSTGRES_EXTRA_CONNECTIONS = 40
"""How many connections a process may open beyond those that its pool keeps."""

_POSTGRES_LOCK_NOT_AVAILABLE = "55P03"
"""The SQLSTATE of a wait that outlasted `lock_timeout`."""

_CREATING_FILE = threading.Lock()
"""Closing a file drops all of the process's locks on it, so no thread may connect while another makes it."""


class Catalog:
    """The database: an SQLite file at `path`, or the PostgreSQL server at `url` if one is given.

    A transaction that is begun inside a writing one, on the same thread, is part of it. A failure of the
    database is raised as `Unavailable` if waiting may cure it, and otherwise as `StorageError`.
    """

    def __init__(self, path: Path, url: str | None = None) -> None:
        self.path = path
        self.is_sqlite = url is None
        self._engine = _sqlite_engine(path) if url is None else _postgres_engine(url)
        self._this_thread = threading.local()

    def __str__(self) -> str:
        return str(self.path) if self.is_sqlite else self._engine.url.render_as_string(hide_password=True)

    def close(self) -> None:
        self._engine.dispose()

    def reading(self) -> AbstractContextManager[sa.Connection]:
        """Open a transaction that sees one state of the catalog, and blocks nobody."""
        return self._transaction(writes=False, lock_timeout_s=_LOCK_TIMEOUT_S)

    def writing(self) -> AbstractContextManager[sa.Connection]:
        """Open a transaction that holds the write lock from its start, so that what it reads stays true."""
        return self._transaction(writes=True, lock_timeout_s=_LOCK_TIMEOUT_S)

    def check_writable(self, timeout_s: float) -> None:
        """Take the write lock and release it, or raise `Unavailable` if it stays held for `timeout_s`."""
        with self._transaction(writes=True, lock_timeout_s=timeout_s):
            pass

    def migrate(self) -> None:
        """Bring a new or older catalog to `FORMAT_VERSION`, in one transaction.

        Raises:
            InputError: The catalog was written by a later release.
        """
        with self.reading() as connection:
            if _stored_version(connection) == FORMAT_VERSION:
                return
        # Alembic is slow to import, and most catalogs need no migration.
        from alembic import command, config, script

        settings = config.Config()
        settings.set_main_option("script_location", "packsight_ingest.store.catalog:migrations")
        migrations = script.ScriptDirectory.from_config(settings).walk_revisions()
        known_versions = {migration.revision for migration in migrations}
        with self.writing() as connection:
            version = _stored_version(connection)
            if version is not None and version not in known_versions:
                raise InputError(
                    f"The catalog {self} has format version {version}, and this release reads "
                    f"up to {FORMAT_VERSION}. Upgrade Packsight."
                )
            settings.attributes["connection"] = connection
            command.upgrade(settings, "head")

    def integrity_problems(self) -> list[str]:
        """Return what SQLite's own check finds wrong with the file. A PostgreSQL server is not checked."""
        if not self.is_sqlite:
            return []
        with self.reading() as connection:
            lines = connection.exec_driver_sql("PRAGMA integrity_check").scalars()
            return [line for line in lines if line != "ok"]

    @contextmanager
    def _transaction(self, writes: bool, lock_timeout_s: float) -> Iterator[sa.Connection]:
        enclosing = getattr(self._this_thread, "writing_connection", None)
        if enclosing is not None:
            yield enclosing
            return
        try:
            with self._engine.begin() as connection:
                for statement in self._opening_statements(writes, lock_timeout_s):
                    connection.exec_driver_sql(statement)
                self._this_thread.writing_connection = connection if writes else None
                try:
                    yield connection
                finally:
                    self._this_thread.writing_connection = None
        except (sa.exc.DatabaseError, sa.exc.TimeoutError) as error:
            raise self._storage_error(error) from error

    def _opening_statements(self, writes: bool, lock_timeout_s: float) -> list[str]:
        timeout_ms = round(1000 * lock_timeout_s)
        if self.is_sqlite:
            return [f"PRAGMA busy_timeout = {timeout_ms}", "BEGIN IMMEDIATE"] if writes else ["BEGIN"]
        # The timeout is local to the transaction, since a pooler may give the next one another session.
        set_timeout = f"SET LOCAL lock_timeout = {timeout_ms}"
        if writes:
            # With one lock for all writers, PostgreSQL runs them one at a time, as SQLite does.
            return [f"{set_timeout}; SELECT pg_advisory_xact_lock(hashtext('packsight'))"]
        return [f"SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; {set_timeout}"]

    def _storage_error(self, error: sa.exc.SQLAlchemyError) -> StorageError:
        driver_error = getattr(error, "orig", error)
        if _is_lock_timeout(driver_error):
            return Unavailable(
                f"The catalog {self} is locked by another process, which has not let go in time. "
                "Try again, and if it stays locked, stop that process."
            )
        cause = str(driver_error).splitlines()[0]
        check = "the disk's free space and the file's permissions" if self.is_sqlite else "that it is running"
        message = f"The catalog {self} cannot be used: {cause}. Check {check}, or restore a backup."
        if isinstance(error, sa.exc.OperationalError | sa.exc.TimeoutError):
            return Unavailable(message)
        return StorageError(message)


def _is_lock_timeout(driver_error: object) -> bool:
    is_sqlite_busy = getattr(driver_error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
    return is_sqlite_busy or getattr(driver_error, "sqlstate", None) == _POSTGRES_LOCK_NOT_AVAILABLE


def _sqlite_engine(path: Path) -> sa.Engine:
    return sa.create_engine(
        "sqlite://",
        creator=partial(_connect_to_sqlite, path),
        poolclass=sa.QueuePool,
        max_overflow=-1,
        json_serializer=_to_json,
        json_deserializer=_from_json,
    )


def _postgres_engine(url: str) -> sa.Engine:
    return sa.create_engine(
        _parse_postgres_url(url).set(drivername="postgresql+psycopg"),
        pool_pre_ping=True,
        max_overflow=_POSTGRES_EXTRA_CONNECTIONS,
        # A prepared statement belongs to one session, and PgBouncer moves a client from session to session.
        connect_args={"connect_timeout": _POSTGRES_CONNECT_TIMEOUT_S, "prepare_threshold": None},
        json_serializer=_to_json,
        json_deserializer=_from_json,
    )


def _parse_postgres_url(url: str) -> sa.URL:
    """Parse the URL, or refuse it without quoting it: a password's unescaped @ makes its rest the host."""
    with suppress(ValueError, sa.exc.ArgumentError):
        parsed = sa.make_url(url)
        if "@" not in f"{parsed.host}{parsed.database}":
            return parsed
    raise InputError(
        "The setting database_url cannot be read. Write it as postgresql://USER:PASSWORD@HOST:PORT/DATABASE, "
        "and percent-encode the password or give it in the variable PGPASSWORD."
    )


def _make_private(path: Path) -> None:
    """Create the file for its owner alone, or close an existing one to other users: it holds secret keys.

    SQLite gives the write-ahead log the same permissions. If the file cannot be made, SQLite says why.
    """
    with _CREATING_FILE, suppress(OSError):
        path.touch(mode=0o600, exist_ok=False)
    for suffix in ("", "-wal", "-shm"):
        file = path.with_name(path.name + suffix)
        with suppress(OSError):
            mode = file.stat().st_mode
            if mode & stat.S_IRWXO:
                # SQLite never lets a group write, so a group that may was given the fleet on purpose.
                kept_bits = stat.S_IRWXU | stat.S_IRWXG if mode & stat.S_IWGRP else stat.S_IRWXU
                file.chmod(mode & kept_bits)


def _connect_to_sqlite(path: Path) -> sqlite3.Connection:
    _make_private(path)
    connection = sqlite3.connect(path, timeout=_LOCK_TIMEOUT_S, isolation_level=None, check_same_thread=False)
    deadline = time.monotonic() + _LOCK_TIMEOUT_S
    while True:
        try:
            connection.executescript(
                "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA foreign_keys=ON"
            )
        except sqlite3.OperationalError as error:
            # SQLite does not wait for the lock that turning WAL on needs.
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(_SQLITE_RETRY_INTERVAL_S)
        else:
            return connection


def _to_json(value: Any) -> str:
    # pydantic's encoder is the quicker, but refuses a lone surrogate, which users' text may hold.
    try:
        return pydantic_core.to_json(value).decode()
    except (ValueError, pydantic_core.PydanticSerializationError):
        return json.dumps(value)


def _from_json(text: str | bytes) -> Any:
    try:
        return pydantic_core.from_json(text)
    except ValueError:
        return json.loads(text)


def _stored_version(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table("alembic_version"):
        return None
    version: str | None = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
    return version
