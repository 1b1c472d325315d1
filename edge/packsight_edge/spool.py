"""All that the agent keeps, in one SQLite file: rows yet to be sent, its state and its bundles."""

import json
import logging
import sqlite3
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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
_BATCH_BYTES = 200_000
_THINNEST = 4
# What SQLite takes for a row beyond its body, about.
_ROW_BYTES = 120


class Spool:
    """Rows first lie in parts with no id. Sealing joins those into batches, whose rows then never change."""

    def __init__(self, folder: Path, most_mib: float) -> None:
        self.folder, self._most_bytes, self._lock = folder, most_mib * 2**20, threading.RLock()
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            (folder / "spool.sqlite").touch(0o600)
            self._db = sqlite3.connect(
                folder / "spool.sqlite", 30, isolation_level=None, check_same_thread=False
            )
            self._db.executescript(
                "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA journal_size_limit=1000000"
            )
        except (OSError, sqlite3.Error) as error:
            raise StorageError(f"The spool in {folder} cannot be opened ({error}).") from error
        with self.together():
            if not (version := self._db.execute("PRAGMA user_version").fetchone()[0]):
                for statement in _SCHEMA.split(";"):
                    self._db.execute(statement)
        if version > FORMAT_VERSION:
            raise InputError(f"The spool in {folder} has version {version}. Upgrade the agent.")

    @contextmanager
    def together(self) -> Iterator[None]:
        """All that is done inside survives a power cut, or none of it does."""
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

    def blob(self, name: str) -> bytes | None:
        with self.together():
            row = self._db.execute("SELECT value FROM kept WHERE name = ?", [name]).fetchone()
        return row[0] if row else None

    def keep_blob(self, name: str, value: bytes) -> None:
        with self.together():
            self._db.execute("INSERT OR REPLACE INTO kept VALUES (?, ?)", [name, value])

    def get(self, name: str) -> Any:
        return json.loads(self.blob(name) or "null")

    def keep(self, name: str, value: Any) -> None:
        self.keep_blob(name, json.dumps(value).encode())

    def add(self, rows: Telemetry, urgent: bool) -> None:
        with self.together():
            self._db.execute(
                "INSERT INTO batches (urgent, rows, body) VALUES (?, ?, ?)",
                [urgent, len(rows), to_binary(rows)],
            )

    def seal(self) -> None:
        with self.together():
            query = "SELECT number, urgent, rows, body FROM batches WHERE id IS NULL ORDER BY number"
            groups: list[list[Any]] = []
            for part in self._db.execute(query).fetchall():
                last = groups[-1] if groups else []
                fits = sum(len(p[3]) for p in last) < _BATCH_BYTES and sum(p[2] for p in last) < MAX_ROWS / 20
                last.append(part) if last and fits else groups.append([part])
            for group in groups:
                self._db.execute(
                    "DELETE FROM batches WHERE id IS NULL AND number > ? AND number <= ?",
                    [group[0][0], group[-1][0]],
                )
                self._db.execute(
                    "UPDATE batches SET urgent = ? WHERE number = ?", [any(p[1] for p in group), group[0][0]]
                )
                self._rewrite(group[0][0], concatenate([from_binary(gunzip(p[3])) for p in group]), 0)
            if groups:
                self._make_room()

    def next(self) -> tuple[str, bytes] | None:
        """Those that hold an alert first, and then the oldest."""
        with self.together():
            query = (
                "SELECT id, body FROM batches WHERE id NOT NULL AND refused IS NULL "
                "ORDER BY urgent DESC, number"
            )
            found: tuple[str, bytes] | None = self._db.execute(f"{query} LIMIT 1").fetchone()
        return found

    def sent(self, batch_id: str) -> None:
        with self.together():
            self._db.execute("DELETE FROM batches WHERE id = ?", [batch_id])

    def refused(self, batch_id: str, reason: str) -> None:
        """Kept, but passed over until the agent starts again."""
        with self.together():
            self._db.execute("UPDATE batches SET refused = ? WHERE id = ?", [reason, batch_id])

    def forgive(self) -> None:
        with self.together():
            self._db.execute("UPDATE batches SET refused = NULL WHERE refused NOT NULL")

    def figures(self) -> dict[str, int]:
        with self.together():
            query = f"SELECT total(rows), total(length(body) + {_ROW_BYTES}), count(refused) FROM batches"
            rows, size, refused = map(int, self._db.execute(query).fetchone())
            return {
                "rows": rows,
                "bytes": size,
                "refused_batches": refused,
                "rows_given_up": self.get("given_up") or 0,
            }

    def _rewrite(self, number: int, rows: Telemetry, thinned: int) -> None:
        values = [uuid.uuid4().hex, thinned, len(rows), to_binary(rows), number]
        self._db.execute(
            "UPDATE batches SET id = ?, thinned = ?, rows = ?, body = ? WHERE number = ?", values
        )

    def _make_room(self) -> None:
        """Halve the rows of the oldest batch that can bear it. Only when none can does the oldest go."""
        size, lost = self.figures()["bytes"], 0
        while size > self._most_bytes:
            spent = f"thinned >= {_THINNEST} OR rows < 2"
            query = (
                f"SELECT number, thinned, body, {spent} FROM batches ORDER BY urgent, {spent}, number LIMIT 1"
            )
            number, thinned, body, is_spent = self._db.execute(query).fetchone()
            rows = from_binary(gunzip(body))
            if is_spent:
                self._db.execute("DELETE FROM batches WHERE number = ?", [number])
            else:
                self._rewrite(number, rows.rows(slice(None, None, 2)), thinned + 1)
            size, lost = self.figures()["bytes"], lost + (len(rows) if is_spent else len(rows) // 2)
        if lost:
            self.keep("given_up", (self.get("given_up") or 0) + lost)
            log.warning("The spool is full: %d of its oldest rows were thinned out.", lost)
