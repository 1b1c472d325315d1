"""Start real servers on loopback, and make certificates for them."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

from benchmarks.running import eventually

BIN = Path(sys.executable).parent
DASK_ON_LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]

DATABASE_USER = "postgres" if os.getuid() == 0 else None
"""PostgreSQL and PgBouncer refuse to run as root."""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def accepts_connections(port):
    socket.create_connection(("127.0.0.1", port)).close()
    return True


def start_server(stack, folder, environment, *command, port=None, user=None, stop_signal=signal.SIGTERM):
    """Start a process that ends with `stack`, wait until its port is open, and return it."""
    process = subprocess.Popen(
        [str(part) for part in command],
        env=os.environ | environment,
        user=user,
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    stack.enter_context(process)
    stack.callback(process.send_signal, stop_signal)
    if port:
        eventually(lambda: accepts_connections(port), 60)
    return process


def start_postgres(start, folder, port, lacking, password=None):
    """Start PostgreSQL with the user `packsight`. `start` is a partial call of `start_server`."""
    initdb = min(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not initdb:
        lacking("PostgreSQL is not installed: apt-get install postgresql")
    if DATABASE_USER:
        shutil.chown(folder, DATABASE_USER)
    authentication = ["-A", "trust"]
    if password:
        (folder / "password").write_text(password)
        authentication = ["-A", "scram-sha-256", "--pwfile", "password"]
    create = [initdb, *authentication, "-U", "packsight", "-E", "UTF8", "-N", "db"]
    subprocess.run(create, user=DATABASE_USER, cwd=folder, check=True, capture_output=True)
    serve = [initdb.with_name("postgres"), "-D", "db", "-p", port, "-h", "127.0.0.1", "-k", ""]
    # On SIGTERM it would wait for its clients to leave.
    start(*serve, port=port, user=DATABASE_USER, stop_signal=signal.SIGINT)
    is_ready = [initdb.with_name("pg_isready"), "-q", "-h", "127.0.0.1", "-p", str(port)]
    eventually(lambda: subprocess.run(is_ready).returncode == 0, 60)


def s3_environment(port):
    """Return the variables for an S3 server on loopback. Given credentials, no client looks for any."""
    return {
        "AWS_ENDPOINT": f"http://127.0.0.1:{port}",
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }


def make_certificate(folder, name, subject="IP:127.0.0.1"):
    """Write a self-signed certificate and its key, and return their paths."""
    certificate = folder / f"{name}.crt"
    key = folder / f"{name}.key"
    command = ["openssl", "req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-subj", f"/CN={name}", "-addext", f"subjectAltName={subject}"]
    subprocess.run([*command, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    return certificate, key
