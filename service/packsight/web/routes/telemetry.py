"""Routes that take telemetry in, as batches or files, and give it back."""

import zlib
from functools import partial
from typing import Annotated, NamedTuple

from fastapi import APIRouter, Header, HTTPException, Path, Query, Request
from starlette.concurrency import run_in_threadpool

from packsight.web.batch_writer import BatchWriter
from packsight.web.context import (
    VEHICLE_PATH,
    Context,
    Json,
    Operator,
    Paging,
    VehicleId,
    Viewer,
    declare_access,
)
from packsight.web.openapi import BINARY_CONTENT, NO_TELEMETRY, NO_VEHICLE, documented_as, errors
from packsight.web.schemas.common import Page
from packsight.web.schemas.jobs import Job
from packsight.web.schemas.telemetry import (
    BATCH_JSON_CONTENT,
    BatchReceipt,
    FeedItem,
    Sender,
    Series,
    SetAsideBatch,
)
from packsight_compute.auth import audit
from packsight_compute.auth.callers import CALLER, Forbidden, Role
from packsight_compute.feeds.ledger import ItemState, list_items, list_senders
from packsight_compute.jobs.uploads import UploadOptions, queue_import, stage_upload
from packsight_compute.live.compaction import set_aside_batches
from packsight_compute.live.inbox import IncomingBatch
from packsight_compute.queries.series import downsampled
from packsight_ingest.importing.times import parse_instant
from packsight_models.protocol import batches
from packsight_models.protocol.errors import InputError

router = APIRouter(tags=["telemetry"])

_JSON_TYPE = "application/json"

_MAX_INLINE_DECODE_BYTES = 64 * 1024
"""A smaller binary batch is decoded on the event loop, to save a thread's overhead. Chosen by judgement."""

_GZIP_WBITS = 31
"""The value of zlib's `wbits` that writes a gzip header."""

BatchId = Annotated[
    str,
    Path(
        pattern=r"^[A-Za-z0-9._:-]{1,100}$",
        description="An id that the sender chooses, and never reuses for other rows of this vehicle.",
    ),
]
SenderClock = Annotated[
    float | None,
    Header(
        ge=0,
        le=9e10,
        description="The sender's clock, in Unix seconds. If it is ten minutes out, the batch is set aside.",
    ),
]
SignalNames = Annotated[
    list[str],
    Query(
        min_length=1,
        max_length=12,
        description="`soc`, `soc_std`, or a native column such as `current_a` or `cell_voltage_v_7`. "
        "Repeat it for each signal.",
    ),
]


class _BodyFormat(NamedTuple):
    is_json: bool
    is_gzipped: bool


@router.put(
    f"{VEHICLE_PATH}/batches/{{batch_id}}",
    summary="Send a batch",
    dependencies=[declare_access("vehicle-or-operator")],
    response_model=documented_as(BatchReceipt),
    responses=errors(
        {
            400: "The body is no batch, or a signal is in an unknown unit.",
            404: "The vehicle is not registered.",
            409: "A batch with this id came before, with other rows.",
            413: "The batch has too many bytes, rows or values.",
            415: "The content type or the content encoding is not supported.",
            429: "The caller has sent too many requests, or the inbox is behind.",
        }
    ),
    openapi_extra={
        "requestBody": {
            "description": "The rows, as JSON or in the binary form. Either may be compressed with gzip.",
            "required": True,
            "content": {_JSON_TYPE: BATCH_JSON_CONTENT, batches.BINARY_TYPE: BINARY_CONTENT},
        }
    },
)
async def send_batch(
    request: Request, vehicle_id: VehicleId, batch_id: BatchId, packsight_sent: SenderClock = None
) -> Json:
    """Store rows of a vehicle's telemetry, and run the safety rules on them.

    The answer comes once the batch is durable. Sending the same batch again is harmless. Percentages and
    millivolts are converted, and the answer tells of those, of invalid values and of a reversed current.
    """
    vehicle_id = _check_sender(vehicle_id)
    body_format = _body_format(request)
    if not vehicle_id.isprintable():
        raise InputError("A vehicle's id is printable text.")
    body = await request.body()
    sent_us = None if packsight_sent is None else round(packsight_sent * 1e6)

    decode = partial(_decode_batch, vehicle_id, batch_id, body, body_format, sent_us)
    is_quick = not body_format.is_json and len(body) < _MAX_INLINE_DECODE_BYTES
    batch = decode() if is_quick else await run_in_threadpool(decode)
    writer: BatchWriter = request.app.state.batch_writer
    return await writer.write(batch)


@router.post(
    "/uploads",
    summary="Upload a file",
    status_code=202,
    response_model=documented_as(Job),
    responses=errors({413: "The file is larger than the setting `upload_mib`."}),
    openapi_extra={
        "requestBody": {
            "description": "One file, in any format that `packsight import` reads.",
            "required": True,
            "content": {"application/octet-stream": BINARY_CONTENT},
        }
    },
)
async def upload(
    request: Request, caller: Operator, context: Context, options: Annotated[UploadOptions, Query()]
) -> Json:
    """Queue a job that imports a file. If the file is refused, the job fails and its `message` says why."""
    store = context.store
    job = await run_in_threadpool(queue_import, store, await request.body(), options, str(caller))
    await run_in_threadpool(audit.record, store, caller, f"Uploaded {options.name}, as job {job.id}")
    return job.to_json()


@router.post("/uploads/held", include_in_schema=False)
async def hold(request: Request, _: Operator, context: Context) -> Json:
    """Keep a file for the dashboard to preview before it is imported, and return the key to it."""
    return {"key": await run_in_threadpool(stage_upload, context.store, await request.body())}


@router.get(
    f"{VEHICLE_PATH}/series",
    summary="Read signals for plotting",
    response_model=documented_as(Series),
    responses=errors(NO_TELEMETRY | {400: "A signal is unknown, or a time cannot be read."}),
)
def series(
    _: Viewer,
    context: Context,
    vehicle_id: VehicleId,
    signal: SignalNames,
    start: Annotated[str | None, Query(description="The first time to include, in ISO 8601.")] = None,
    end: Annotated[str | None, Query(description="The first time after the range, in ISO 8601.")] = None,
    points: Annotated[int, Query(ge=1, le=5000, description="The number of spans.")] = 1000,
) -> Json:
    """Split a range of time into equal spans, and return each signal's lowest and highest value in each."""
    start_time = parse_instant(start, "start") if start else None
    end_time = parse_instant(end, "end") if end else None
    return downsampled(context.store, vehicle_id, signal, start_time, end_time, points)


@router.get(
    f"{VEHICLE_PATH}/set-aside",
    summary="List rows with a wrong clock",
    response_model=documented_as(Page[SetAsideBatch]),
    responses=errors(NO_VEHICLE),
)
def rows_set_aside(_: Viewer, context: Context, paging: Paging, vehicle_id: VehicleId) -> Json:
    """List the rows that came with a time that cannot be right, so that they can be corrected and resent."""
    context.store.registration(vehicle_id)  # This raises NotFound for an unknown vehicle.
    return paging.from_query(partial(set_aside_batches, context.store, vehicle_id))


@router.get("/feeds/items", summary="List what feeds brought", response_model=documented_as(Page[FeedItem]))
def feed_items(
    _: Viewer,
    context: Context,
    paging: Paging,
    state: Annotated[ItemState | None, Query(description="List only the items in this state.")] = None,
) -> Json:
    """List the files of the watched folder and the refused MQTT messages, newest first."""
    return paging.from_query(partial(list_items, context.store, state=state))


@router.get("/feeds/senders", summary="List doubtful senders", response_model=documented_as(Page[Sender]))
def senders(_: Viewer, context: Context, paging: Paging) -> Json:
    """List the vehicles whose live rows are converted, have had invalid values, or have a warning."""
    return paging.from_list(list_senders(context.store))


def _check_sender(vehicle_id: str) -> str:
    """Return the id to store under. After a rename, an agent goes on sending under its former id."""
    caller = CALLER.get()
    if caller.is_vehicle(vehicle_id):
        return caller.name
    if not caller.may(Role.OPERATOR):
        raise Forbidden("This needs that vehicle's own token, or the operator role.")
    return vehicle_id


def _body_format(request: Request) -> _BodyFormat:
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    encoding = request.headers.get("content-encoding", "identity").lower()
    if media_type not in (_JSON_TYPE, batches.BINARY_TYPE) or encoding not in ("gzip", "identity"):
        raise HTTPException(415, f"Send {_JSON_TYPE} or {batches.BINARY_TYPE}, plain or as gzip.")
    return _BodyFormat(is_json=media_type == _JSON_TYPE, is_gzipped=encoding == "gzip")


def _decode_batch(
    vehicle_id: str, batch_id: str, body: bytes, body_format: _BodyFormat, sent_us: int | None
) -> IncomingBatch:
    """Decode a body's rows, and put it in the gzipped binary form that the inbox keeps."""
    content = batches.gunzip(body) if body_format.is_gzipped else body
    if body_format.is_json:
        rows = batches.from_json(content)
        gzipped_binary = batches.to_binary(rows)
    else:
        rows = batches.from_binary(content)
        gzipped_binary = body if body_format.is_gzipped else zlib.compress(body, level=1, wbits=_GZIP_WBITS)
    return IncomingBatch(vehicle_id, batch_id, rows, gzipped_binary, sent_us)
