import re

import pytest

from packsight.web.app import create_api
from packsight_compute.auth import users
from packsight_compute.auth.callers import Role
from packsight_compute.runtime.settings import Settings
from packsight_dashboard.app import dashboard

PASSWORD = "a long enough password"
OWN_PAGE = {"sec-fetch-site": "same-origin"}
FOR_ADMINS = ("/api/v1/users", "/api/v1/destinations", "/api/v1/audit")
FOR_AGENTS = ("/status", "/updates/1")
FOR_ALL = ("/api/v1/tokens", "/sign-out")


def every_route(store):
    paths = create_api(store, Settings()).openapi()["paths"]
    return [
        (method.upper(), re.sub(r"\{.*?\}", "1", path))
        for path in paths
        for method in paths[path]
        if path != "/healthz"
    ]


def test_every_route_refuses_a_stranger_and_a_false_token(client, store):
    pages = [
        (m, re.sub(r"\{.*?\}", "x", r.path))
        for r in dashboard(store, Settings()).routes
        for m in getattr(r, "methods", None) or ["GET"]
    ]
    routes = [
        *every_route(store),
        *pages,
        ("GET", "/api/docs"),
        ("GET", "/api/openapi.json"),
        ("POST", "/sign-out"),
    ]
    assert ("POST", "/_dash-update-component") in routes
    assert len(routes) > 45
    for stranger in (client(), client(token="ps_guess")):
        assert {stranger.request(*route).status_code for route in routes} == {401}
        assert stranger.get("/healthz").json() == {"status": "ok"}


@pytest.mark.parametrize("role", ["viewer", "operator", "admin"])
def test_every_route_refuses_a_role_below_its_own_and_no_other(client, store, role):
    client("admin")
    caller = client(role)
    for method, path in every_route(store):
        if (method, path) == ("DELETE", "/api/v1/tokens/1"):
            continue
        if path == "/api/v1/enrolment" or path.endswith(FOR_AGENTS):
            assert caller.request(method, path, json={}).status_code in (401, 403)
            continue
        changes = method != "GET" and not path.startswith(FOR_ALL)
        for_admins = path.startswith(FOR_ADMINS) or (
            changes and re.search("pack-types|enrolment-code", path) is not None
        )
        refused = (for_admins and role != "admin") or (changes and role == "viewer")
        assert (caller.request(method, path, json={}).status_code == 403) == refused, (method, path)


def test_a_vehicles_token_sends_its_own_data_and_nothing_else_until_it_is_revoked(client, store):
    admin = client("admin")
    admin.put("/api/v1/vehicles/bus", json={})
    assert client("operator").post("/api/v1/tokens", json={"vehicle": "bus"}).status_code == 403
    made = admin.post("/api/v1/tokens", json={"vehicle": "bus"}).json()
    vehicle, batch = client(token=made["token"]), {"time": [1.7e9], "signals": {"current_a": [1]}}
    routes = [*every_route(store), ("GET", "/"), ("POST", "/_dash-update-component")]
    assert {vehicle.request(*route, json=batch).status_code for route in routes} == {401, 403}
    assert [route for route in routes if vehicle.request(*route).status_code == 401] == [
        ("POST", "/api/v1/enrolment")
    ]
    assert vehicle.put("/api/v1/vehicles/bus/batches/1", json=batch).status_code == 200
    assert client("viewer").delete(f"/api/v1/tokens/{made['id']}").status_code == 404
    admin.delete(f"/api/v1/tokens/{made['id']}")
    assert vehicle.put("/api/v1/vehicles/bus/batches/2", json=batch).status_code == 401
    assert [entry["what"] for entry in admin.get("/api/v1/audit?limit=1").json()["items"]] == [
        f"Revoked token {made['id']}"
    ]


@pytest.fixture
def signed_in(client, store):
    users.set_role(store, "night shift", Role.OPERATOR)
    browser, code = client(), users.invite(store, "night shift").partition("=")[2]
    assert browser.post("/sign-in", data={"code": code, "password": "short"}).status_code == 400
    answer = browser.post("/sign-in", data={"code": code, "password": PASSWORD})
    assert "httponly" in answer.headers["set-cookie"].lower()
    assert client().post("/sign-in", data={"code": code, "password": PASSWORD + "2"}).status_code == 401
    return browser


def test_a_session_changes_things_only_from_our_own_pages_and_ends_on_signing_out(signed_in, client):
    def job(**headers):
        return signed_in.post("/api/v1/jobs", json={"kind": "compact"}, headers=headers).status_code

    assert [job(), job(origin="http://elsewhere.invalid"), job(**{"sec-fetch-site": "same-site"})] == [
        403
    ] * 3
    assert [job(origin="http://127.0.0.1"), job(**OWN_PAGE)] == [202] * 2
    cookies = dict(signed_in.cookies)
    signed_in.post("/sign-out", headers=OWN_PAGE)
    signed_in.cookies.update(cookies)
    assert signed_in.get("/api/v1/me").status_code == 401
    assert client().get("/healthz", headers={"host": "elsewhere.invalid"}).status_code == 400


def test_signing_in_is_throttled_leads_nowhere_else_and_stores_no_secret(signed_in, client, store):
    def attempt(password):
        return client().post(
            "/sign-in", data={"name": "night shift", "password": password, "next": "//elsewhere.invalid"}
        )

    assert attempt(PASSWORD).headers["location"] == "/"
    assert [attempt("wrong").status_code for _ in range(6)] == [401] * 5 + [429]
    assert attempt(PASSWORD).status_code == 429
    stored = b"".join(path.read_bytes() for path in store.root.glob("catalog.sqlite*"))
    assert b"night shift" in stored
    assert not any(secret.encode() in stored for secret in (PASSWORD, signed_in.cookies["packsight_session"]))


def test_the_last_admin_stays_and_a_removed_users_token_stops(client):
    admin, viewer = client("admin"), client("viewer")
    assert admin.put("/api/v1/users/the admin", json={"role": "viewer"}).status_code == 409
    admin.delete("/api/v1/users/the viewer")
    admin.put("/api/v1/users/the viewer", json={"role": "viewer"})
    assert viewer.get("/api/v1/me").status_code == 401


def test_too_many_requests_are_told_to_wait(client):
    viewer = client("viewer", requests_a_second=0.2)
    answers = [viewer.get("/api/v1/me") for _ in range(4)]
    assert [answer.status_code for answer in answers[:2]] == [200, 200]
    assert (answers[-1].status_code, answers[-1].headers["retry-after"]) == (429, "1")
