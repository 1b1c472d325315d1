"""Batches a second into a running service, beside an empty FastAPI route; and an alert's way to a webhook."""

import asyncio
import socket
import subprocess
import sys
import tempfile
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
from fastapi import FastAPI, Request

from benchmarks.running import eventually, running
from packsight_models.protocol.batches import BINARY_TYPE, to_binary, to_json
from packsight_models.protocol.signals import Telemetry

VEHICLES, ROWS, CELLS, SECONDS, RATE = 50, 60, 96, 10, 200
NAMEPLATE = {"rated_ah": 150, "chemistry": "nmc", "series": CELLS}

empty = FastAPI()


@empty.put("/{path:path}")
async def nothing(request: Request) -> dict:
    await request.body()
    return {}


def minute(number: int, start_s: float = 1.7e9, burning: bool = False) -> Telemetry:
    """A minute of a parked pack at 1 Hz."""
    draw, since = np.random.default_rng(number), (np.arange(ROWS) >= ROWS // 2) * burning
    cell_v = (3.9 + draw.normal(0, 0.002, (ROWS, CELLS))).round(3).astype(np.float32)
    cell_v[:, 6] -= 2 * since
    signals = {
        "current_a": draw.normal(0, 1, ROWS).round(1),
        "voltage_v": cell_v.sum(axis=1, dtype=float).round(1),
        "bms_soc": np.full(ROWS, 0.7),
        "temperature_min_c": np.full(ROWS, 24.0),
        "temperature_max_c": 26.0 + 80 * since,
        "cell_voltage_v": cell_v,
    }
    return Telemetry(
        (1e6 * (round(start_s) + ROWS * number + np.arange(ROWS))).astype("datetime64[us]"), signals
    )


async def load(
    port: int, tokens: list[str], bodies: list[bytes], first: int, rate: float | None
) -> tuple[float, float]:
    """Requests a second, and the p99 in ms. At a `rate`, the wait counts from when a request was due."""
    began, waits = time.perf_counter(), []

    async def vehicle(number: int) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for k, body in enumerate(bodies):
            due = began + (k * VEHICLES + number) / rate if rate else time.perf_counter()
            await asyncio.sleep(max(due - time.perf_counter(), 0))
            head = f"PUT /api/v1/vehicles/{number}/batches/{first + k} HTTP/1.1\r\nhost: 127.0.0.1\r\n"
            head += f"authorization: Bearer {tokens[number]}\r\ncontent-type: {BINARY_TYPE}\r\n"
            writer.write(
                f"{head}content-encoding: gzip\r\ncontent-length: {len(body)}\r\n\r\n".encode() + body
            )
            answer = await reader.readuntil(b"}")
            assert answer.startswith(b"HTTP/1.1 200"), answer
            waits.append(time.perf_counter() - due)
        writer.close()

    await asyncio.gather(*map(vehicle, range(VEHICLES)))
    return len(waits) / (time.perf_counter() - began), 1000 * float(np.percentile(waits, 99))


def seconds_to_webhook(api) -> float:
    heard = threading.Event()

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            self.send_response_only(204)
            self.end_headers()
            heard.set()

    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        api.post("/destinations", json={"target": f"http://127.0.0.1:{server.server_port}"})
        began = time.perf_counter()
        api.put("/vehicles/0/batches/fire", json=to_json(minute(1000, burning=True))).raise_for_status()
        heard.wait(60)
        return time.perf_counter() - began


def run() -> None:
    count = SECONDS * RATE // VEHICLES
    bodies = [to_binary(minute(number)) for number in range(2 * count + 1)]
    with (
        tempfile.TemporaryDirectory() as folder,
        running(Path(folder), log="warning", compact_every_s=3600) as service,
    ):
        tokens = []
        for number in range(VEHICLES):
            service.api.put(f"/vehicles/{number}", json=NAMEPLATE)
            tokens.append(service.api.post("/tokens", json={"vehicle": str(number)}).json()["token"])
        port = service.api.base_url.port
        asyncio.run(load(port, tokens, bodies[:1], 0, None))
        service.run("compact"), service.run("analyze")
        paced, p99_ms = asyncio.run(load(port, tokens, bodies[1 : count + 1], 1, RATE))
        most, _ = asyncio.run(load(port, tokens, bodies[count + 1 :], count + 1, None))
        alert_s = seconds_to_webhook(service.api)
        began = time.perf_counter()
        service.run("compact")
        compacted = 2 * count * VEHICLES / (time.perf_counter() - began)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [
        sys.executable,
        "-m",
        "uvicorn",
        "benchmarks.ingest:empty",
        "--port",
        str(port),
        "--log-level",
        "error",
    ]
    with subprocess.Popen(command) as server:
        try:
            eventually(lambda: socket.create_connection(("127.0.0.1", port)).close() is None)
            bare, _ = asyncio.run(load(port, tokens, bodies, 0, None))
        finally:
            server.terminate()
    print(f"At {paced:.0f} batches a second of {len(bodies[0]):,} bytes, the p99 is {p99_ms:.0f} ms.")
    print(
        f"At most {most:.0f} a second, against {bare:.0f} for an empty route: a ratio of {most / bare:.2f}."
    )
    print(
        f"Compaction stores {compacted:.0f} a second. A thermal event reached the webhook in {alert_s:.2f} s."
    )
