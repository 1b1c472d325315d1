"""Routes that take data in: batches from vehicles, and files."""

import asyncio
import zlib
from typing import Annotated

from fastapi import APIRouter, Header, HTTPException, Path, Query, Request
from starlette.concurrency import run_in_threadpool

from packsight.web.context import Fleet, Json, Operator
from packsight_compute.auth import audit
from packsight_compute.auth.callers import CALLER, Forbidden, Role
from packsight_compute.jobs.uploads import UploadOptions, queue_import, stage_upload
from packsight_compute.live.inbox import Inbox, IncomingBatch
from packsight_ingest.store import Store
from packsight_models.protocol import batches
from packsight_models.protocol.errors import InputError

router = APIRouter(tags=["telemetry"])

_MOST_AT_ONCE, _MOST_WAITING = 100, 2000
_QUICK_BYTES = 64 << 10
_BINARY = {"schema": {"type": "string", "format": "binary"}}
_SERIES = {"type": "array", "items": {}}
_JSON = {
    "schema": {
        "type": "object",
        "required": ["time", "signals"],
        "properties": {"time": _SERIES, "signals": {"type": "object", "additionalProperties": _SERIES}},
    },
    "example": {
        "time": [1717164000, 1717164010],
        "signals": {"current_a": [-12.5, -13], "voltage_v": [371.2, 371.1]},
    },
}


class Intake:
    """Commits together all that came during the last commit, so that they share one wait for the disk."""

    def __init__(self, store: Store) -> None:
        self._inbox = Inbox(store)
        self._waiting: list[tuple[IncomingBatch, asyncio.Future[Json]]] = []
        self._writer: asyncio.Task[None] | None = None

    async def take(self, arrival: IncomingBatch) -> Json:
        if len(self._waiting) >= _MOST_WAITING:
            raise HTTPException(429, "The inbox is behind. Send it again shortly.", {"retry-after": "5"})
        receipt: asyncio.Future[Json] = asyncio.get_running_loop().create_future()
        self._waiting.append((arrival, receipt))
        if not self._writer or self._writer.done():
            self._writer = asyncio.create_task(self._write())
        return await asyncio.shield(receipt)

    async def _write(self) -> None:
        while self._waiting:
            taken, self._waiting = self._waiting[:_MOST_AT_ONCE], self._waiting[_MOST_AT_ONCE:]
            outcomes: list[Json | Exception]
            try:
                outcomes = [*await asyncio.to_thread(self._inbox.take, [arrival for arrival, _ in taken])]
            except Exception as error:
                outcomes = [error] * len(taken)
            for (_, receipt), outcome in zip(taken, outcomes, strict=True):
                receipt.set_exception(outcome) if isinstance(outcome, Exception) else receipt.set_result(
                    outcome
                )


@router.put(
    "/vehicles/{vehicle_id:path}/batches/{batch_id}",
    openapi_extra={
        "requestBody": {
            "required": True,
            "content": {"application/json": _JSON, batches.BINARY_TYPE: _BINARY},
        }
    },
)
async def send_batch(
    request: Request,
    vehicle_id: str,
    batch_id: Annotated[str, Path(pattern=r"^[A-Za-z0-9._:-]{1,100}$")],
    packsight_sent: Annotated[
        float | None, Header(ge=0, le=9e10, description="The sender's clock, in Unix seconds.")
    ] = None,
) -> Json:
    """Answers once the batch is durable. Sending it again is harmless."""
    caller = CALLER.get()
    if not (caller.may(Role.OPERATOR) or (caller.role is None and caller.name == vehicle_id)):
        raise Forbidden("This needs that vehicle's own token, or the operator role.")
    kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    coding = request.headers.get("content-encoding", "identity").lower()
    if kind not in ("application/json", batches.BINARY_TYPE) or coding not in ("gzip", "identity"):
        raise HTTPException(415, f"Send application/json or {batches.BINARY_TYPE}, plain or as gzip.")
    if not vehicle_id.isprintable():
        raise InputError("A vehicle's id is printable text.")
    body, sent_us = await request.body(), None if packsight_sent is None else round(packsight_sent * 1e6)

    def unpacked() -> IncomingBatch:
        content = batches.gunzip(body) if coding == "gzip" else body
        if kind == "application/json":
            return IncomingBatch(
                vehicle_id, batch_id, rows := batches.from_json(content), batches.to_binary(rows), sent_us
            )
        packed = body if coding == "gzip" else zlib.compress(body, 1, wbits=31)
        return IncomingBatch(vehicle_id, batch_id, batches.from_binary(content), packed, sent_us)

    quick = kind == batches.BINARY_TYPE and len(body) < _QUICK_BYTES
    intake: Intake = request.app.state.intake
    return await intake.take(unpacked() if quick else await run_in_threadpool(unpacked))


@router.post(
    "/uploads",
    status_code=202,
    openapi_extra={"requestBody": {"required": True, "content": {"application/octet-stream": _BINARY}}},
)
async def upload(
    request: Request, caller: Operator, fleet: Fleet, options: Annotated[UploadOptions, Query()]
) -> Json:
    """The body is one file, as `packsight import` reads it. Gives the job that imports it."""
    job = await run_in_threadpool(queue_import, fleet.store, await request.body(), options, str(caller))
    await run_in_threadpool(audit.record, fleet.store, caller, f"Uploaded {options.name}, as job {job.id}")
    return job.to_json()


@router.post("/uploads/held", include_in_schema=False)
async def hold(request: Request, _: Operator, fleet: Fleet) -> Json:
    """For the dashboard's preview."""
    return {"key": await run_in_threadpool(stage_upload, fleet.store, await request.body())}
