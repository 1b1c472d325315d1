"""All that the agent keeps, in one SQLite file: rows yet to be sent, its state and its bundles."""

import json
import logging
import os
import sqlite3
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

from packsight_models.protocol.batches import MAX_ROWS, from_binary, gunzip, to_binary
from packsight_models.protocol.errors import InputError, StorageError
from packsight_models.protocol.signals import Telemetry, concatenate

log = logging.getLogger("packsight.edge")

FORMAT_VERSION = 1
_SCHEMA = f"""
CREATE TABLE kept (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE batches (number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT, urgent INTEGER NOT NULL,
    thinned INTEGER NOT NULL DEFAULT 0, refused TEXT, rows INTEGER NOT NULL, body BLOB NOT NULL);
PRAGMA user_version = {FORMAT_VERSION};
"""
_LOCK_TIMEOUT_S = 30

# A batch takes no further part once it has reached either size. Both lie far below the server's limits.
_FULL_BATCH_BYTES = 200_000
_FULL_BATCH_ROWS = MAX_ROWS // 20

_MAX_HALVINGS = 4
"""A full spool thins a batch down to one row in 16, before it drops any batch."""

_RECORD_OVERHEAD_BYTES = 120
"""About what SQLite needs for a batch's record, beyond its body."""


class Key(StrEnum):
    """The names under which the agent keeps values in the spool. They are part of its stored format."""

    IDENTITY = "identity"
    """The vehicle's id, its token and the root of trust, as given at enrolment."""
    ENROLMENT_CODE_HASH = "code"
    ESTIMATORS = "onboard"
    ALERTS = "alerts"
    BUNDLE = "bundle"
    PREVIOUS_BUNDLE = "previous"
    LAST_SWITCH = "switch"
    """The running bundle's id, and the time of the data at which it took over."""
    REFUSED_BUNDLES = "refused"
    UPDATE_PROBLEM = "update_problem"
    LINK_PROBLEM = "link_problem"
    SOURCE_PROBLEM = "source_problem"
    INPUT_CHECK = "input_check"
    """What the checks of units and of the current's sign remember."""
    ROWS_GIVEN_UP = "given_up"


class Batch(NamedTuple):
    """A sealed batch, with its body in the gzipped binary form."""

    id: str
    body: bytes


class _Part(NamedTuple):
    """Rows that were saved together, and are not yet sealed into a batch."""

    number: int
    is_urgent: bool
    row_count: int
    body: bytes


class Spool:
    """The agent's durable memory. It is safe to use from several threads.

    Rows are first saved as parts, which have no id. Sealing joins parts into a batch with an id. The rows
    under an id never change, so the server can tell a batch that was sent twice.
    """

    def __init__(self, folder: Path, max_mib: float) -> None:
        self.folder = folder
        self._max_bytes = max_mib * 2**20
        self._lock = threading.RLock()
        self._db = _connect(folder)
        with self.transaction():
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if not version:
                for statement in _SCHEMA.split(";"):
                    self._db.execute(statement)
        if version > FORMAT_VERSION:
            raise InputError(f"The spool in {folder} has version {version}. Upgrade the agent.")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Make all that is done inside survive a power cut, or none of it. Transactions may be nested."""
        with self._lock:
            if self._db.in_transaction:
                yield
                return
            try:
                self._db.execute("BEGIN IMMEDIATE")
                with self._db:
                    yield
            except sqlite3.Error as error:
                raise StorageError(f"The spool in {self.folder} cannot be used ({error}).") from error

    def get_bytes(self, key: Key) -> bytes | None:
        with self.transaction():
            row = self._db.execute("SELECT value FROM kept WHERE name = ?", [key]).fetchone()
        return row[0] if row else None

    def put_bytes(self, key: Key, value: bytes) -> None:
        with self.transaction():
            self._db.execute("INSERT OR REPLACE INTO kept VALUES (?, ?)", [key, value])

    def get(self, key: Key) -> Any:
        """Return a value that was kept as JSON, or None if there is none."""
        return json.loads(self.get_bytes(key) or "null")

    def put(self, key: Key, value: Any) -> None:
        """Keep a value as JSON."""
        self.put_bytes(key, json.dumps(value).encode())

    def add(self, rows: Telemetry, urgent: bool) -> None:
        """Save rows as a part. Urgent rows hold an alert: they are sent first and thinned last."""
        with self.transaction():
            self._db.execute(
                "INSERT INTO batches (urgent, rows, body) VALUES (?, ?, ?)",
                [urgent, len(rows), to_binary(rows)],
            )

    def seal(self) -> None:
        """Join all parts into batches that can be sent, and keep the spool within its size."""
        with self.transaction():
            query = "SELECT number, urgent, rows, body FROM batches WHERE id IS NULL ORDER BY number"
            parts = [_Part(*row) for row in self._db.execute(query).fetchall()]
            for group in _grouped_into_batches(parts):
                self._seal_group(group)
            if parts:
                self._make_room()

    def next(self) -> Batch | None:
        """Return the batch to send next: an urgent one if there is any, and otherwise the oldest."""
        query = """
            SELECT id, body FROM batches WHERE id NOT NULL AND refused IS NULL
            ORDER BY urgent DESC, number LIMIT 1
        """
        with self.transaction():
            row = self._db.execute(query).fetchone()
        return Batch(*row) if row else None

    def mark_sent(self, batch_id: str) -> None:
        """Delete a batch that the server has stored."""
        with self.transaction():
            self._db.execute("DELETE FROM batches WHERE id = ?", [batch_id])

    def mark_refused(self, batch_id: str, reason: str) -> None:
        """Keep a batch that the server has refused, but skip it until `retry_refused` is called."""
        with self.transaction():
            self._db.execute("UPDATE batches SET refused = ? WHERE id = ?", [reason, batch_id])

    def retry_refused(self, only_urgent: bool = False) -> None:
        """Let `next` return the refused batches again."""
        with self.transaction():
            self._db.execute(
                "UPDATE batches SET refused = NULL WHERE refused NOT NULL AND urgent >= ?", [only_urgent]
            )

    def usage(self) -> dict[str, int]:
        """Count the rows and bytes that wait, the refused batches, and the rows lost to a full spool."""
        query = "SELECT total(rows), total(length(body) + ?), count(refused) FROM batches"
        with self.transaction():
            rows, size, refused = self._db.execute(query, [_RECORD_OVERHEAD_BYTES]).fetchone()
            return {
                "rows": int(rows),
                "bytes": int(size),
                "refused_batches": refused,
                "rows_given_up": self.get(Key.ROWS_GIVEN_UP) or 0,
            }

    def _seal_group(self, parts: list[_Part]) -> None:
        """Turn the first part's record into the batch of all these parts, and delete the others."""
        first_number = parts[0].number
        self._db.execute(
            "DELETE FROM batches WHERE id IS NULL AND number > ? AND number <= ?",
            [first_number, parts[-1].number],
        )
        is_urgent = any(part.is_urgent for part in parts)
        self._db.execute("UPDATE batches SET urgent = ? WHERE number = ?", [is_urgent, first_number])
        rows = concatenate([from_binary(gunzip(part.body)) for part in parts])
        self._replace_rows(first_number, rows, halvings=0)

    def _replace_rows(self, number: int, rows: Telemetry, halvings: int) -> None:
        """Give a record other rows, and with them a new id."""
        self._db.execute(
            "UPDATE batches SET id = ?, thinned = ?, rows = ?, body = ? WHERE number = ?",
            [uuid.uuid4().hex, halvings, len(rows), to_binary(rows), number],
        )

    def _make_room(self) -> None:
        lost_rows = 0
        while self.usage()["bytes"] > self._max_bytes:
            lost_rows += self._thin_or_drop_oldest()
        if lost_rows:
            self.put(Key.ROWS_GIVEN_UP, (self.get(Key.ROWS_GIVEN_UP) or 0) + lost_rows)
            log.warning("The spool is full: %d of its oldest rows were thinned out.", lost_rows)

    def _thin_or_drop_oldest(self) -> int:
        """Halve the oldest batch that can still be halved, or else drop the oldest. Count the rows lost."""
        query = """
            SELECT number, thinned, body, thinned >= ? OR rows < 2 AS is_thinnest FROM batches
            ORDER BY urgent, is_thinnest, number LIMIT 1
        """
        number, halvings, body, is_thinnest = self._db.execute(query, [_MAX_HALVINGS]).fetchone()
        rows = from_binary(gunzip(body))
        if is_thinnest:
            self._db.execute("DELETE FROM batches WHERE number = ?", [number])
            return len(rows)
        kept_rows = rows.rows(slice(None, None, 2))
        self._replace_rows(number, kept_rows, halvings + 1)
        return len(rows) - len(kept_rows)


def _connect(folder: Path) -> sqlite3.Connection:
    """Open the spool's file, which only this user may read, since it holds the vehicle's token."""
    path = folder / "spool.sqlite"
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        path.touch(0o600)
        if os.geteuid() == 0 and path.stat().st_uid == 0:
            # After an enrolment by root, the service's own user must still be able to open its spool.
            folder_status = folder.stat()
            os.chown(path, folder_status.st_uid, folder_status.st_gid, follow_symlinks=False)
        connection = sqlite3.connect(
            path, timeout=_LOCK_TIMEOUT_S, isolation_level=None, check_same_thread=False
        )
        connection.executescript(
            "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA journal_size_limit=1000000"
        )
    except PermissionError as error:
        raise StorageError(
            f"This user may not open the spool in {folder}. Give that folder and its files to the user "
            "that runs the agent, and run this as that user."
        ) from error
    except (OSError, sqlite3.Error) as error:
        raise StorageError(f"The spool in {folder} cannot be opened ({error}).") from error
    return connection


def _grouped_into_batches(parts: list[_Part]) -> list[list[_Part]]:
    groups: list[list[_Part]] = []
    for part in parts:
        if not groups or _is_full(groups[-1]):
            groups.append([])
        groups[-1].append(part)
    return groups


def _is_full(group: list[_Part]) -> bool:
    size = sum(len(part.body) for part in group)
    row_count = sum(part.row_count for part in group)
    return size >= _FULL_BATCH_BYTES or row_count >= _FULL_BATCH_ROWS
