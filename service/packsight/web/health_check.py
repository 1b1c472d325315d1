"""Find out whether the catalog takes writes, for a route that anyone may call."""

import asyncio
import math
import time

from packsight_ingest.store import Store
from packsight_models.protocol.errors import StorageError

# These were chosen by judgement.
_LOCK_TIMEOUT_S = 3.0
"""Far longer than a healthy writer holds the lock, and short enough for a probe to wait for."""
_REUSE_S = 1.0
"""Callers within this time share one check, so that strangers cannot keep the write lock busy."""


class HealthCheck:
    """Checks one fleet, for one event loop."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._one_at_a_time = asyncio.Lock()
        self._checked_s = -math.inf
        self._error: StorageError | None = None

    async def run(self) -> None:
        """Raise `StorageError` if the catalog cannot be reached, or its write lock cannot be had."""
        async with self._one_at_a_time:
            if time.monotonic() - self._checked_s > _REUSE_S:
                # This is not the routes' pool of threads, which blocked writers may have filled.
                self._error = await asyncio.to_thread(self._find_error)
                self._checked_s = time.monotonic()
        if self._error:
            raise self._error

    def _find_error(self) -> StorageError | None:
        try:
            self._store.catalog.check_writable(_LOCK_TIMEOUT_S)
        except StorageError as error:
            return error
        return None
