"""The agent against a server that the test sets up, and that lies to it."""

import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from benchmarks.agents import RunningAgent
from benchmarks.ingest import minute
from benchmarks.running import eventually
from packsight_compute.ota import signing
from packsight_edge.spool import Key, Spool
from packsight_edge.status import status
from packsight_ingest.store import Store
from packsight_models.deployment.bundle import MAX_BUNDLE_BYTES, Bundle
from packsight_models.protocol.errors import InputError, NotFound
from packsight_models.protocol.nameplate import Chemistry, PackSpec

PACK = PackSpec(150.0, Chemistry.NMC, 96)


def bundle(number, pack=PACK, **changes):
    return replace(replace(Bundle.generic(pack), id=number).with_self_test(), **changes).to_bytes()


class UpdateServer:
    """The files that the agent is served, which a test may corrupt."""

    def __init__(self, store):
        self.store = store
        self.files = {}
        self.on_request = lambda name: None

    def publish(self, content, served=None, signer=None, vehicle="bus"):
        """Sign `content` for a vehicle with the keys of `signer`, and serve it or else `served`."""
        signer = signer or self.store
        signing.new_edition(self.store)
        signing.new_edition(signer)
        names = ("timestamp.json", "snapshot.json", "targets.json")
        self.files = {name: signing.metadata_file(signer, name, vehicle, content) for name in names}
        self.files["bundle"] = served or content


@pytest.fixture
def deployment(store, tmp_path):
    updates = UpdateServer(store)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            name = self.path.rpartition("/")[2]
            updates.on_request(name)
            try:
                self.answer(200, updates.files.get(name) or signing.metadata_file(store, name, "bus", b""))
            except NotFound:
                self.answer(404, b"")

        def do_PUT(self):
            self.rfile.read(int(self.headers["content-length"]))
            self.answer(200, b'{"rows": 1}')

        def answer(self, code, body):
            self.send_response_only(code)
            self.end_headers()
            self.wfile.write(body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, daemon=True).start()
        agent = RunningAgent(tmp_path / "agent", f"http://127.0.0.1:{server.server_port}")
        spool = Spool(agent.state, 200)
        spool.put(Key.IDENTITY, {"vehicle": "bus", "token": "t", "root": signing.current_root(store)})
        updates.publish(bundle(1))
        yield updates, agent, spool
        server.shutdown()


@pytest.mark.slow
def test_it_refuses_all_that_is_wrong_and_keeps_working(deployment, tmp_path, monkeypatch):
    updates, agent, spool = deployment
    first_edition = dict(updates.files)
    good = bundle(3)
    forger = Store(tmp_path / "forger", create=True)
    signing.current_root(forger)

    def stale():
        with monkeypatch.context() as patched:
            patched.setattr(signing, "_EDITION_LIFETIME_S", -60)
            updates.publish(good)

    faults = [
        (lambda: updates.publish(good, good[:-9] + bytes(range(9))), "hash"),
        (lambda: updates.publish(good, good[:-9]), "length"),
        (lambda: updates.publish(good, good + bytes(99)), "maximum allowed length"),
        (lambda: updates.publish(bytes(MAX_BUNDLE_BYTES + 1)), "larger than"),
        (lambda: updates.publish(good, signer=forger), "UnsignedMetadataError"),
        (lambda: updates.publish(good, vehicle="other"), "another vehicle"),
        (lambda: setattr(updates, "files", first_edition), "BadVersionNumberError"),
        (stale, "ExpiredMetadataError"),
        (lambda: updates.publish(bundle(3, replace(PACK, series=108))), "another pack"),
        (lambda: updates.publish(bundle(3, test_results=[0.1] * 6)), "self-test"),
        (lambda: updates.publish(b"no zip"), "cannot be read"),
    ]
    with agent:
        eventually(lambda: status(spool)["bundle"] == 1, 60)
        updates.publish(bundle(2))
        eventually(lambda: status(spool)["bundle"] == 2, 60)
        for number, (cause_fault, words) in enumerate(faults):
            cause_fault()
            eventually(
                lambda w=words: w in str([status(spool)[name] for name in ("update_problem", "refused")]), 30
            )
            rows = minute(number)
            agent.feed(rows)
            eventually(lambda r=rows: status(spool)["time_s"] == r.time[-1].astype(int) / 1e6, 30)
            assert status(spool)["bundle"] == 2
        updates.publish(good)
        eventually(lambda: status(spool)["bundle"] == 3, 30)


@pytest.mark.slow
def test_it_follows_a_rotation_of_the_keys_to_one_that_is_kept_offline(deployment, store, tmp_path):
    updates, agent, spool = deployment
    with agent:
        eventually(lambda: status(spool)["bundle"] == 1, 60)
        signing.rotate(store, None, tmp_path / "root.pem")
        assert signing.describe_keys(store)["root_key_offline"]
        with pytest.raises(InputError, match="offline"):
            signing.rotate(store, None, None)
        signing.rotate(store, tmp_path / "root.pem", None)
        eventually(lambda: "Unsigned" in str(status(spool)["update_problem"]), 30)
        updates.publish(bundle(2))
        eventually(lambda: status(spool)["bundle"] == 2, 30)


@pytest.mark.slow
def test_a_kill_at_any_step_of_an_update_leaves_a_bundle_that_runs(deployment):
    updates, agent, spool = deployment
    steps = [
        ("2.root.json", 0),
        ("timestamp.json", 0),
        ("snapshot.json", 0),
        ("targets.json", 0),
        ("bundle", 0),
        ("bundle", 0.05),
    ]
    for number, (step, wait_s) in enumerate(steps, 2):
        updates.publish(bundle(number))
        updates.on_request = lambda name, s=step, w=wait_s: (
            name == s and threading.Timer(w, agent.process.kill).start()
        )
        with agent:
            agent.process.wait(60)
        stored = spool.get_bytes(Key.BUNDLE)
        assert status(spool)["bundle"] == (Bundle.from_bytes(stored).id if stored else 0)
    updates.on_request = lambda name: None
    with agent:
        eventually(lambda: status(spool)["bundle"] == number, 60)
    assert status(spool)["refused"] == []


def test_the_schedule_renews_metadata_before_it_expires(store, monkeypatch):
    signing.current_root(store)
    before = signing.metadata_file(store, "timestamp.json", "bus", b"")
    signing.refresh(store)
    assert signing.metadata_file(store, "timestamp.json", "bus", b"") == before
    later = time.time() + 1.5 * 86400
    monkeypatch.setattr(time, "time", lambda: later)
    signing.refresh(store)
    assert signing.metadata_file(store, "timestamp.json", "bus", b"") != before
