"""A Dask scheduler with TLS on loopback, whose workers are missing, die, or run another version."""

import os
import signal
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import httpx
import pytest
from cryptography import x509
from distributed import Client, LocalCluster, as_completed

from packsight_compute.runtime.cluster import dask_client, service_client
from packsight_compute.runtime.cluster_tls import own_cluster_security
from packsight_models.protocol.errors import InputError, Unavailable
from tests.servers import BIN, DASK_ON_LOOPBACK, free_port, make_certificate, start_server

pytestmark = pytest.mark.slow


class Cluster:
    """A scheduler that demands a client's certificate. It has no workers until some are started."""

    def __init__(self, stack, folder):
        self.folder = folder
        self.certificate, self.key = make_certificate(folder, "cluster")
        self.tls = ["--tls-ca-file", self.certificate, "--tls-cert", self.certificate, "--tls-key", self.key]
        port = free_port()
        self.address = f"tls://127.0.0.1:{port}"
        command = [BIN / "dask", "scheduler", "--port", port, *self.tls, *DASK_ON_LOOPBACK]
        start_server(stack, folder, {}, *command, port=port)

    def start_worker(self, stack, *options, **environment):
        command = [BIN / "dask", "worker", self.address, "--no-nanny", *self.tls, *DASK_ON_LOOPBACK, *options]
        return start_server(stack, self.folder, environment, *command, stop_signal=signal.SIGKILL)

    def write_settings(self, root, wait_s=120, certificate=None, key=None):
        (root / "packsight.toml").write_text(
            f'scheduler_ca_file = "{self.certificate}"\n'
            f'scheduler_cert_file = "{certificate or self.certificate}"\n'
            f'scheduler_key_file = "{key or self.key}"\n'
            f"worker_wait_s = {wait_s}\n"
        )


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(stack, tmp_path_factory.mktemp("cluster"))


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


def wait_for_long_task(client):
    """Wait as an analysis does."""
    for task in as_completed([client.submit(time.sleep, 600, pure=False)], loop=client.loop):
        task.result()


def test_an_analysis_with_no_workers_ends_and_says_so(cluster, store, packsight):
    cluster.write_settings(store.root, wait_s=0.5)
    done = packsight("analyze", "--scheduler", cluster.address, "--fleet", store.root, code=1)
    assert "no workers for 0.5 s" in done.stderr


def test_work_runs_over_tls_and_ends_when_the_last_worker_dies(cluster, stack, tmp_path):
    http_port = free_port()
    worker = cluster.start_worker(stack, "--dashboard-address", f"127.0.0.1:{http_port}")
    cluster.write_settings(tmp_path)
    with service_client(tmp_path, cluster.address) as client:
        assert client.submit(abs, -3).result() == 3
    # The liveness probe asks for this page.
    assert httpx.get(f"http://127.0.0.1:{http_port}/health", trust_env=False).is_success

    def lose_the_worker():
        with dask_client(cluster.address, root=tmp_path) as client:
            worker.kill()
            wait_for_long_task(client)

    cluster.write_settings(tmp_path, wait_s=0.5)
    with pytest.raises(Unavailable, match="no workers"):
        lose_the_worker()


def test_a_worker_of_another_version_is_refused_even_if_it_joins_later(cluster, stack, tmp_path):
    metadata = tmp_path / "packsight-9.9.dist-info" / "METADATA"
    metadata.parent.mkdir()
    metadata.write_text("Name: packsight\nVersion: 9.9\n")
    cluster.write_settings(tmp_path)
    cluster.start_worker(stack)

    def let_another_version_join():
        with dask_client(cluster.address, root=tmp_path) as client:
            cluster.start_worker(
                stack, PYTHONPATH=str(tmp_path) + os.pathsep + os.environ.get("PYTHONPATH", "")
            )
            wait_for_long_task(client)

    with pytest.raises(Unavailable, match=r"runs Packsight 9\.9"):
        let_another_version_join()
    with pytest.raises(Unavailable, match=r"runs Packsight 9\.9"):
        stack.enter_context(service_client(tmp_path, cluster.address))


def test_a_worker_that_cannot_tell_its_version_is_refused(cluster, stack, tmp_path):
    (tmp_path / "packsight_compute").mkdir()
    (tmp_path / "packsight_compute" / "__init__.py").touch()
    cluster.write_settings(tmp_path)
    cluster.start_worker(stack, PYTHONPATH=str(tmp_path))
    with pytest.raises(Unavailable, match="an older Packsight or none"):
        stack.enter_context(dask_client(cluster.address, root=tmp_path))


def test_wrong_tls_settings_are_named(cluster, stack, tmp_path, monkeypatch):
    def refusal(address=cluster.address):
        with pytest.raises(InputError) as raised:
            stack.enter_context(dask_client(address, root=tmp_path))
        return str(raised.value)

    assert "needs the settings scheduler_ca_file" in refusal()
    cluster.write_settings(tmp_path)
    assert "tls://HOST:PORT" in refusal(cluster.address.replace("tls", "tcp"))
    cluster.write_settings(tmp_path, key="absent.key")
    assert "cannot be used" in refusal()
    cluster.write_settings(tmp_path)
    other_authority, _ = make_certificate(tmp_path, "other")
    monkeypatch.setenv("PACKSIGHT_SCHEDULER_CA_FILE", str(other_authority))
    assert "certificate" in refusal()


def test_the_built_in_clusters_certificate_outlasts_any_uptime():
    security = own_cluster_security()
    certificate = x509.load_pem_x509_certificate(security.tls_ca_file.encode())
    assert certificate.not_valid_after_utc > datetime.now(UTC) + timedelta(days=100 * 365)
    on_loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tls://"}
    with (
        LocalCluster(n_workers=1, processes=False, security=security, **on_loopback) as local,
        Client(local, set_as_default=False) as client,
    ):
        assert client.submit(abs, -3).result() == 3
