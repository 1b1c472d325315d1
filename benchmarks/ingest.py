"""Measure how many batches a second a running service takes, and how soon an alert reaches a webhook.

An empty FastAPI route under the same load shows what the machine could do at best.
"""

import asyncio
import socket
import subprocess
import sys
import tempfile
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import NamedTuple

import numpy as np
from fastapi import FastAPI, Request

from benchmarks.running import Service, eventually, running
from packsight_models.protocol.batches import BINARY_TYPE, to_binary, to_json
from packsight_models.protocol.signals import Telemetry

VEHICLE_COUNT = 50
ROWS_PER_BATCH = 60
CELL_COUNT = 96
PACED_DURATION_S = 10
PACED_BATCHES_PER_S = 200
NAMEPLATE = {"rated_ah": 150, "chemistry": "nmc", "series": CELL_COUNT}

_BURNING_CELL_INDEX = 6
_BURNING_VOLTAGE_DROP_V = 2.0
_BURNING_TEMPERATURE_RISE_C = 80.0

empty_app = FastAPI()


@empty_app.put("/{path:path}")
async def discard_body(request: Request) -> dict:
    await request.body()
    return {}


class LoadResult(NamedTuple):
    requests_per_s: float
    p99_latency_ms: float


def minute(number: int, start_s: float = 1.7e9, burning: bool = False) -> Telemetry:
    """Make one minute of a parked pack's rows, at 1 Hz.

    Args:
        number: Which minute after `start_s` it is. It also seeds the noise.
        start_s: The Unix time at which minute 0 begins.
        burning: Whether, halfway through, one cell collapses and the hottest probe leaps.
    """
    rng = np.random.default_rng(number)
    cell_voltage_v = (3.9 + rng.normal(0, 0.002, (ROWS_PER_BATCH, CELL_COUNT))).round(3).astype(np.float32)
    temperature_max_c = np.full(ROWS_PER_BATCH, 26.0)
    if burning:
        second_half = slice(ROWS_PER_BATCH // 2, None)
        cell_voltage_v[second_half, _BURNING_CELL_INDEX] -= _BURNING_VOLTAGE_DROP_V
        temperature_max_c[second_half] += _BURNING_TEMPERATURE_RISE_C
    signals = {
        "current_a": rng.normal(0, 1, ROWS_PER_BATCH).round(1),
        "voltage_v": cell_voltage_v.sum(axis=1, dtype=float).round(1),
        "bms_soc": np.full(ROWS_PER_BATCH, 0.7),
        "temperature_min_c": np.full(ROWS_PER_BATCH, 24.0),
        "temperature_max_c": temperature_max_c,
        "cell_voltage_v": cell_voltage_v,
    }
    time_s = round(start_s) + ROWS_PER_BATCH * number + np.arange(ROWS_PER_BATCH)
    return Telemetry((1e6 * time_s).astype("datetime64[us]"), signals)


def batch_request(vehicle: int, batch_id: int, token: str, body: bytes) -> bytes:
    """Write a request by hand, since an HTTP library would take the processor time of the server."""
    head = (
        f"PUT /api/v1/vehicles/{vehicle}/batches/{batch_id} HTTP/1.1\r\n"
        "host: 127.0.0.1\r\n"
        f"authorization: Bearer {token}\r\n"
        f"content-type: {BINARY_TYPE}\r\n"
        "content-encoding: gzip\r\n"
        f"content-length: {len(body)}\r\n\r\n"
    )
    return head.encode() + body


async def send_batches(
    port: int, tokens: list[str], bodies: list[bytes], first_batch_id: int, batches_per_s: float | None = None
) -> LoadResult:
    """Have every vehicle send every body, each vehicle over a connection of its own.

    With `batches_per_s` the requests are spread evenly, and latency counts from when one was due, so that a
    backlog shows. Without it, each vehicle sends as soon as it has its last answer.
    """
    start_s = time.perf_counter()
    latencies_s = []

    async def send_as_vehicle(vehicle: int) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for index, body in enumerate(bodies):
            if batches_per_s:
                due_s = start_s + (index * VEHICLE_COUNT + vehicle) / batches_per_s
            else:
                due_s = time.perf_counter()
            await asyncio.sleep(max(due_s - time.perf_counter(), 0))
            writer.write(batch_request(vehicle, first_batch_id + index, tokens[vehicle], body))
            answer = await reader.readuntil(b"}")
            assert answer.startswith(b"HTTP/1.1 200"), answer
            latencies_s.append(time.perf_counter() - due_s)
        writer.close()

    await asyncio.gather(*map(send_as_vehicle, range(VEHICLE_COUNT)))
    elapsed_s = time.perf_counter() - start_s
    return LoadResult(len(latencies_s) / elapsed_s, 1000 * float(np.percentile(latencies_s, 99)))


def register_vehicles(service: Service) -> list[str]:
    """Register the vehicles, and return the token of each."""
    tokens = []
    for vehicle in range(VEHICLE_COUNT):
        service.api.put(f"/vehicles/{vehicle}", json=NAMEPLATE)
        tokens.append(service.api.post("/tokens", json={"vehicle": str(vehicle)}).json()["token"])
    return tokens


def alert_latency_s(service: Service) -> float:
    """Time a thermal event from the sending of its batch to the call of a webhook."""
    was_called = threading.Event()

    class Webhook(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            self.send_response_only(204)
            self.end_headers()
            was_called.set()

    with HTTPServer(("127.0.0.1", 0), Webhook) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        service.api.post("/destinations", json={"target": f"http://127.0.0.1:{server.server_port}"})
        start_s = time.perf_counter()
        batch = to_json(minute(1000, burning=True))
        service.api.put("/vehicles/0/batches/fire", json=batch).raise_for_status()
        was_called.wait(60)
        return time.perf_counter() - start_s


def compaction_s(service: Service) -> float:
    """Time the job that moves the waiting batches into segments."""
    start_s = time.perf_counter()
    service.run("compact")
    return time.perf_counter() - start_s


def load_empty_route(tokens: list[str], bodies: list[bytes]) -> LoadResult:
    """Send the same requests, as fast as possible, to a server that does nothing with them."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "uvicorn", "benchmarks.ingest:empty_app"]
    with subprocess.Popen([*command, "--port", str(port), "--log-level", "error"]) as server:
        try:
            eventually(lambda: socket.create_connection(("127.0.0.1", port)).close() is None)
            return asyncio.run(send_batches(port, tokens, bodies, first_batch_id=0))
        finally:
            server.terminate()


def run() -> None:
    # Each vehicle sends one batch to warm the service up, then a paced series, then a series at full speed.
    series_length = PACED_DURATION_S * PACED_BATCHES_PER_S // VEHICLE_COUNT
    first_unpaced = 1 + series_length
    bodies = [to_binary(minute(number)) for number in range(1 + 2 * series_length)]
    with (
        tempfile.TemporaryDirectory() as folder,
        running(Path(folder), log="warning", compact_every_s=3600) as service,
    ):
        tokens = register_vehicles(service)
        port = service.api.base_url.port
        asyncio.run(send_batches(port, tokens, bodies[:1], first_batch_id=0))
        service.run("compact")
        service.run("analyze")
        paced = asyncio.run(send_batches(port, tokens, bodies[1:first_unpaced], 1, PACED_BATCHES_PER_S))
        unpaced = asyncio.run(send_batches(port, tokens, bodies[first_unpaced:], first_unpaced))
        alert_s = alert_latency_s(service)
        compacted_per_s = 2 * series_length * VEHICLE_COUNT / compaction_s(service)
    empty_route = load_empty_route(tokens, bodies)

    print(
        f"At {paced.requests_per_s:.0f} batches a second of {len(bodies[0]):,} bytes, "
        f"the p99 is {paced.p99_latency_ms:.0f} ms."
    )
    print(
        f"At most {unpaced.requests_per_s:.0f} a second, against {empty_route.requests_per_s:.0f} for an "
        f"empty route: a ratio of {unpaced.requests_per_s / empty_route.requests_per_s:.2f}."
    )
    print(
        f"Compaction stores {compacted_per_s:.0f} a second. "
        f"A thermal event reached the webhook in {alert_s:.2f} s."
    )
