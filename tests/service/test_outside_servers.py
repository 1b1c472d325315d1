"""PostgreSQL, PgBouncer, Redis with TLS and an S3 server, each started here on loopback."""

import shutil
import tempfile
import threading
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import httpx
import pytest
import yaml
from kombu.exceptions import OperationalError
from moto.server import ThreadedMotoServer
from starlette.testclient import TestClient

from benchmarks.running import eventually
from packsight.web import health_check
from packsight.web.app import create_app
from packsight_compute.auth import users
from packsight_compute.auth.callers import Role
from packsight_compute.jobs.celery_app import make_app
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_ingest.store.catalog import database
from packsight_ingest.store.location import IN_FOLDER, Location
from packsight_ingest.store.segments.backends import BackendUnreachable, BucketBackend
from packsight_models.protocol.errors import InputError, Unavailable
from tests.servers import (
    BIN,
    DATABASE_USER,
    free_port,
    make_certificate,
    s3_environment,
    start_postgres,
    start_server,
)

pytestmark = pytest.mark.slow

PASSWORD = "p@ss/w:rd#?%20"
"""Each of its signs has a meaning in a URL."""

PGBOUNCER_CONFIG = """[databases]
postgres = host=127.0.0.1 port={sql_port}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users
pool_mode = transaction
default_pool_size = 1
"""


@pytest.fixture(scope="module")
def folder():
    """A folder that the database's user can reach, which pytest's own are not."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


@pytest.fixture(scope="module")
def start(folder):
    with ExitStack() as stack:
        yield partial(start_server, stack, folder, {})


@pytest.fixture(scope="module")
def sql_port(start, folder, lacking):
    port = free_port()
    start_postgres(start, folder, port, lacking, PASSWORD)
    return port


@pytest.fixture
def open_on_port(folder, monkeypatch):
    """Open the module's one fleet in the PostgreSQL server, or the pooler, on a port."""
    monkeypatch.setenv("PGPASSWORD", PASSWORD)

    def open_store(port):
        location = Location(database_url=f"postgresql://packsight@127.0.0.1:{port}/postgres")
        return Store(folder / "fleet", create=True, location=location)

    return open_store


@pytest.fixture(params=["sqlite", "postgresql"])
def either_store(request, tmp_path, open_on_port):
    if request.param == "sqlite":
        opened = Store(tmp_path, create=True, location=IN_FOLDER)
    else:
        opened = open_on_port(request.getfixturevalue("sql_port"))
    with opened:
        yield opened


@contextmanager
def write_lock_held(store):
    held = threading.Event()
    released = threading.Event()

    def hold():
        with store.catalog.writing():
            held.set()
            released.wait()

    thread = threading.Thread(target=hold)
    thread.start()
    held.wait()
    try:
        yield
    finally:
        released.set()
        thread.join()


def test_a_held_write_lock_times_out_and_fails_the_health_check(either_store, monkeypatch):
    monkeypatch.setattr(health_check, "_LOCK_TIMEOUT_S", 0.2)
    with TestClient(create_app(either_store, Settings()), "http://127.0.0.1") as client:
        assert client.get("/healthz").status_code == 200
        with write_lock_held(either_store), monkeypatch.context() as patch:
            patch.setattr(database, "_LOCK_TIMEOUT_S", 0.2)
            with pytest.raises(Unavailable, match="locked by another process"):
                users.set_role(either_store, "waiting", Role.VIEWER)
            eventually(lambda: client.get("/healthz").status_code == 503, 20)
            # The liveness probe asks for this page.
            assert client.get("/sign-in").status_code == 200
        eventually(lambda: client.get("/healthz").status_code == 200, 20)


def test_two_processes_share_a_session_of_pgbouncer_in_transaction_mode(
    start, folder, sql_port, open_on_port, lacking
):
    pgbouncer = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
    if not pgbouncer:
        lacking("PgBouncer is not installed: apt-get install pgbouncer")
    port = free_port()
    (folder / "users").write_text(f'"packsight" "{PASSWORD}"\n')
    (folder / "pgbouncer.ini").write_text(PGBOUNCER_CONFIG.format(sql_port=sql_port, port=port))
    start(pgbouncer, "pgbouncer.ini", port=port, user=DATABASE_USER)

    with open_on_port(port) as first, open_on_port(port) as second:
        # psycopg would prepare a statement on its fifth use, under the same name in each connection.
        for number in range(10):
            users.set_role(first, f"first {number}", Role.VIEWER)
            users.set_role(second, f"second {number}", Role.VIEWER)
        names = {user["name"] for user in users.list_users(first)}
    assert {"first 9", "second 9"} <= names


def test_the_compose_files_database_settings_take_any_password(sql_port, folder, monkeypatch):
    compose = yaml.safe_load((Path(__file__).parents[2] / "infra/compose.yaml").read_text())
    environment = compose["services"]["api"]["environment"]
    for name in ("PACKSIGHT_DATABASE_URL", "PGPASSWORD"):
        value = environment[name].replace("@postgres/packsight", f"@127.0.0.1:{sql_port}/postgres")
        monkeypatch.setenv(name, value.replace("${POSTGRES_PASSWORD:?choose a password}", PASSWORD))
    with Store(folder / "fleet", create=True) as store:
        assert not store.catalog.is_sqlite
        assert store.vehicles() == []


def test_an_unescaped_password_in_the_url_is_refused_and_not_shown(tmp_path):
    with pytest.raises(InputError, match="PGPASSWORD") as refusal:
        database.Catalog(tmp_path, "postgresql://packsight:top@secret@127.0.0.1/postgres")
    assert "secret" not in str(refusal.value)


def start_redis_with_tls(start, certificate, key, lacking):
    if not shutil.which("redis-server"):
        lacking("Redis is not installed: apt-get install redis-server")
    port = free_port()
    tls = ["--tls-port", port, "--tls-cert-file", certificate, "--tls-key-file", key]
    start("redis-server", "--bind", "127.0.0.1", "--port", 0, *tls, "--tls-auth-clients", "no", port=port)
    return f"rediss://127.0.0.1:{port}"


def connect_to_broker(store, url):
    with make_app(store, Settings(broker_url=url)).connection_for_write() as connection:
        connection.ensure_connection(max_retries=0)
        return connection.default_channel.client.ping()


def test_redis_needs_a_trusted_certificate_with_its_name(start, folder, store, lacking):
    certificate, key = make_certificate(folder, "redis")
    url = start_redis_with_tls(start, certificate, key, lacking)
    with pytest.raises(OperationalError, match="certificate verify failed"):
        connect_to_broker(store, url)
    assert connect_to_broker(store, f"{url}?ssl_ca_certs={certificate}")
    assert connect_to_broker(store, f"{url}?ssl_cert_reqs=none")

    certificate, key = make_certificate(folder, "misnamed", "DNS:elsewhere.invalid")
    url = start_redis_with_tls(start, certificate, key, lacking)
    with pytest.raises(OperationalError, match="mismatch"):
        connect_to_broker(store, f"{url}?ssl_ca_certs={certificate}")


def test_a_misspelt_certificate_check_is_refused(tmp_path):
    (tmp_path / "packsight.toml").write_text('broker_url = "rediss://127.0.0.1?ssl_cert_reqs=REQUIRED"')
    with pytest.raises(InputError, match="ssl_cert_reqs is required, optional or none"):
        Settings.of(tmp_path)


def test_the_beat_and_the_worker_touch_their_heartbeat_files_over_tls(start, folder, store, lacking):
    certificate, key = make_certificate(folder, "broker")
    url = start_redis_with_tls(start, certificate, key, lacking)
    with ExitStack() as stack:
        for part in ("beat", "worker"):
            environment = {
                "PACKSIGHT_BROKER_URL": f"{url}?ssl_ca_certs={certificate}",
                "PACKSIGHT_HEARTBEAT_FILE": str(folder / part),
            }
            start_server(stack, folder, environment, BIN / "packsight", "run", part, "--fleet", store.root)
        assert eventually(lambda: (folder / "beat").exists() and (folder / "worker").exists())


@pytest.fixture
def s3_endpoint(monkeypatch):
    port = free_port()
    for name in ("AWS_ALLOW_HTTP", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(name, raising=False)
    environment = s3_environment(port)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    httpx.put(f"{environment['AWS_ENDPOINT']}/plain", trust_env=False).raise_for_status()
    yield environment["AWS_ENDPOINT"]
    server.stop()


def test_an_http_endpoint_works_unless_it_is_forbidden(s3_endpoint, monkeypatch):
    # The client of each URL is made once, so each case has its own prefix.
    backend = BucketBackend("s3://plain/allowed")
    backend.write("group", {"file": b"content"})
    assert backend.read("group") == {"file": b"content"}

    monkeypatch.setenv("AWS_ALLOW_HTTP", "false")
    with pytest.raises(BackendUnreachable, match="AWS_ALLOW_HTTP forbids"):
        BucketBackend("s3://plain/forbidden").read("group")

    monkeypatch.setenv("AWS_ENDPOINT", s3_endpoint.removeprefix("http://"))
    with pytest.raises(BackendUnreachable, match="AWS_ENDPOINT must begin with"):
        BucketBackend("s3://plain/no-scheme").read("group")
