"""Commit arriving telemetry batches in groups, so that they share one wait for the disk."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from fastapi import HTTPException

from packsight.web.context import Json
from packsight.web.errors import RETRY_SHORTLY
from packsight_compute.live.inbox import Inbox, IncomingBatch
from packsight_ingest.store import Store

_MAX_BATCHES_PER_COMMIT = 100
"""This bounds how long one commit holds the catalog's write lock. It was chosen by judgement."""

_MAX_PENDING_BATCHES = 2000
"""Beyond this backlog, senders are told to wait, which bounds the memory used. It was chosen by judgement."""


class _PendingBatch(NamedTuple):
    batch: IncomingBatch
    receipt: asyncio.Future[Json]


class BatchWriter:
    """A group commit: all batches that arrive during one commit go into the next."""

    def __init__(self, store: Store) -> None:
        self._inbox = Inbox(store)
        self._pending: list[_PendingBatch] = []
        self._writing_task: asyncio.Task[None] | None = None

    async def write(self, batch: IncomingBatch) -> Json:
        """Return the batch's receipt once it is durable, or raise the reason why it was refused."""
        if len(self._pending) >= _MAX_PENDING_BATCHES:
            raise HTTPException(429, "The inbox is behind. Send it again shortly.", RETRY_SHORTLY)
        receipt: asyncio.Future[Json] = asyncio.get_running_loop().create_future()
        self._pending.append(_PendingBatch(batch, receipt))
        if self._writing_task is None or self._writing_task.done():
            self._writing_task = asyncio.create_task(self._write_pending())
        # If the request is cancelled, the receipt must not be: the writing task will still set it.
        return await asyncio.shield(receipt)

    async def _write_pending(self) -> None:
        while self._pending:
            group = self._pending[:_MAX_BATCHES_PER_COMMIT]
            del self._pending[:_MAX_BATCHES_PER_COMMIT]
            outcomes = await self._commit([pending.batch for pending in group])
            for pending, outcome in zip(group, outcomes, strict=True):
                if isinstance(outcome, Exception):
                    pending.receipt.set_exception(outcome)
                else:
                    pending.receipt.set_result(outcome)

    async def _commit(self, batches: list[IncomingBatch]) -> Sequence[Json | Exception]:
        """Return a receipt or an error for each batch. If the commit fails, they all get its error."""
        try:
            return await asyncio.to_thread(self._inbox.take, batches)
        except Exception as error:
            return [error] * len(batches)
