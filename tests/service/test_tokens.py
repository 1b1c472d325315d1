"""How long tokens last, who is throttled behind a proxy, and who can read the catalog's secrets."""

import shutil
import stat
from pathlib import Path

import pytest
from starlette.testclient import TestClient
from typer.testing import CliRunner

from benchmarks.running import token_for
from packsight import cli
from packsight.runtime import demo
from packsight.web.app import create_app
from packsight_compute.auth import tokens, users
from packsight_compute.auth.callers import Role
from packsight_compute.auth.tokens import TokenKind
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.timestamps import now_us

PASSWORD = "a long enough password"
DAY_US = 86_400 * 10**6
PROXY = "192.0.2.10"


@pytest.fixture
def pass_days(monkeypatch):
    return lambda days: monkeypatch.setattr(tokens, "now_us", lambda: now_us() + days * DAY_US)


def works(client, token):
    return client(token=token).get("/api/v1/me").status_code != 401


def set_password(client, store, name, password=PASSWORD):
    code = users.invite(store, name).partition("=")[2]
    return client().post("/sign-in", data={"code": code, "password": password})


def test_a_users_token_lasts_a_year_and_a_vehicles_goes_on(client, store, pass_days):
    admin = client("admin")
    admin.put("/api/v1/vehicles/bus", json={})
    of_user = token_for(store, Role.VIEWER)
    of_vehicle = admin.post("/api/v1/tokens", json={"vehicle": "bus"}).json()
    pass_days(364)
    assert works(client, of_user)
    pass_days(366)
    assert not works(client, of_user)
    assert of_vehicle["expires"] is None
    assert works(client, of_vehicle["token"])


def test_a_token_cannot_make_one_that_outlives_it(client):
    viewer = client("viewer")
    assert viewer.post("/api/v1/tokens", json={"days": 0}).status_code == 400
    brief = viewer.post("/api/v1/tokens", json={"days": 2}).json()
    copy = client(token=brief["token"]).post("/api/v1/tokens", json={"days": 300}).json()
    assert copy["expires"] == brief["expires"]


def test_a_token_that_was_stored_without_an_end_keeps_working(client, store, pass_days, monkeypatch):
    with monkeypatch.context() as as_released:
        as_released.delitem(tokens._LIFETIME_DAYS, TokenKind.API)
        token = token_for(store, Role.VIEWER)
    pass_days(5000)
    (listed,) = client(token=token).get("/api/v1/tokens").json()["items"]
    assert listed["expires"] is None


def test_a_password_reset_revokes_that_users_tokens_but_a_first_password_does_not(client, store):
    token = token_for(store, Role.VIEWER)
    others_token = token_for(store, Role.OPERATOR)
    set_password(client, store, "the viewer")
    assert works(client, token)
    assert "revokes your API tokens" in client().get(users.invite(store, "the viewer")).text
    set_password(client, store, "the viewer")
    assert not works(client, token)
    assert works(client, others_token)


def test_an_overlong_password_is_called_too_long(client, store):
    users.set_role(store, "night shift", Role.VIEWER)
    assert "at most 1,000 characters" in set_password(client, store, "night shift", "x" * 1001).text


@pytest.mark.parametrize(
    ("trusted", "colleagues_status"), [("192.0.2.0/24, ::2", 303), ("198.51.100.1", 429)]
)
def test_only_a_trusted_proxy_has_its_clients_throttled_apart(
    client, store, monkeypatch, trusted, colleagues_status
):
    users.set_role(store, "colleague", Role.VIEWER)
    set_password(client, store, "colleague")
    monkeypatch.setattr(users, "_MAX_FAILURES_PER_ADDRESS", 3)
    monkeypatch.setenv("PACKSIGHT_TRUSTED_PROXIES", trusted)
    proxy = TestClient(
        create_app(store, Settings()), "http://127.0.0.1", follow_redirects=False, client=(PROXY, 1)
    )

    def status_of_sign_in(name, forwarded_for):
        form = {"name": name, "password": PASSWORD}
        return proxy.post("/sign-in", data=form, headers={"x-forwarded-for": forwarded_for}).status_code

    # Only the last address is the proxy's word. The client wrote the first.
    statuses = [status_of_sign_in(f"typo {n}", f"203.0.113.{100 + n}, 203.0.113.1") for n in range(4)]
    assert statuses == [401, 401, 401, 429]
    assert status_of_sign_in("colleague", "203.0.113.2") == colleagues_status


def test_a_proxy_that_is_no_address_is_named(tmp_path):
    (tmp_path / "packsight.toml").write_text('trusted_proxies = ["nginx"]')
    with pytest.raises(InputError, match="trusted_proxies"):
        Settings.of(tmp_path)


def catalog_modes(root):
    return {stat.S_IMODE(path.stat().st_mode) for path in root.glob("catalog.sqlite*")}


def test_a_new_catalog_and_its_log_are_private(store):
    assert (store.root / "catalog.sqlite-wal").exists()
    assert catalog_modes(store.root) == {0o600}


@pytest.mark.parametrize(("before", "after"), [(0o644, 0o600), (0o664, 0o660), (0o640, 0o640)])
def test_an_open_catalog_is_closed_to_others_but_not_to_a_chosen_group(tmp_path, before, after):
    Store(tmp_path, create=True).close()
    (tmp_path / "catalog.sqlite").chmod(before)
    with Store(tmp_path):
        assert catalog_modes(tmp_path) == {after}


def test_a_restored_catalog_is_private(store, tmp_path):
    for command in (
        ["backup", tmp_path / "backup", "--fleet", store.root],
        ["restore", tmp_path / "backup", "--fleet", tmp_path / "restored"],
    ):
        assert CliRunner().invoke(cli.app, list(map(str, command))).exit_code == 0
    assert catalog_modes(tmp_path / "restored") == {0o600}


def test_the_demo_gives_its_agents_their_codes_in_a_private_folder(store, tmp_path):
    command = demo._prepare_agent(store, tmp_path / "car.csv", "http://127.0.0.1")
    code_file = Path(command[command.index("--code-file") + 1])
    code = code_file.read_text()
    assert tokens.find_caller(store, code, [TokenKind.ENROLMENT]).name == "car"
    assert code not in " ".join(command)
    assert stat.S_IMODE(code_file.parent.stat().st_mode) == 0o700
    shutil.rmtree(code_file.parent)
