"""Who may use which route, and how users sign in."""

import re
from types import SimpleNamespace

import pytest

from packsight.web import rate_limit
from packsight.web.app import create_api
from packsight_compute.auth import users
from packsight_compute.auth.callers import Role
from packsight_compute.runtime.settings import Settings
from packsight_dashboard.app import dashboard

PASSWORD = "a long enough password"
SAME_ORIGIN = {"sec-fetch-site": "same-origin"}
ADMIN_PATH_PREFIXES = ("/api/v1/users", "/api/v1/destinations", "/api/v1/audit")
AGENT_PATH_SUFFIXES = ("/status", "/updates/1")
ENROLMENT = "/api/v1/enrolment"


def documented_roles(store):
    """Return the `x-role` of each route that needs a token, with 1 for every parameter of its path."""
    paths = create_api(store, Settings()).openapi()["paths"]
    return {
        (method.upper(), re.sub(r"\{.*?\}", "1", path)): operation["x-role"]
        for path, operations in paths.items()
        for method, operation in operations.items()
        if path != "/healthz"
    }


def every_route(store):
    return list(documented_roles(store))


def dashboard_routes(store):
    return [
        (method, re.sub(r"\{.*?\}", "x", route.path))
        for route in dashboard(store, Settings()).routes
        for method in getattr(route, "methods", None) or ["GET"]
    ]


def lowest_role(method, path):
    """Return the role that docs/operators/access.md asks for."""
    if path.startswith(ADMIN_PATH_PREFIXES):
        return "admin"
    if method == "GET" or path.startswith("/api/v1/tokens"):
        return "viewer"
    if (method, path) == ("DELETE", "/api/v1/vehicles/1"):
        return "admin"
    if "pack-types" in path or "enrolment-code" in path:
        return "admin"
    return "operator"


def test_every_route_refuses_a_stranger_and_a_false_token(client, store):
    undocumented = [
        ("GET", "/api/docs"),
        ("GET", "/api/openapi.json"),
        ("POST", "/sign-out"),
        ("POST", "/api/v1/uploads/held"),
    ]
    routes = [*every_route(store), *dashboard_routes(store), *undocumented]
    assert ("POST", "/_dash-update-component") in routes
    assert len(routes) > 45
    for stranger in (client(), client(token="ps_guess")):
        assert {stranger.request(*route).status_code for route in routes} == {401}
        assert stranger.get("/healthz").json() == {"status": "ok"}


@pytest.mark.parametrize(
    ("role", "roles_above"), [("viewer", {"operator", "admin"}), ("operator", {"admin"}), ("admin", set())]
)
def test_every_route_refuses_a_role_below_its_own_and_no_other(client, store, role, roles_above):
    # Token 1 goes to someone else, so that the caller does not revoke their own on the way.
    client("admin")
    caller = client(role)
    for (method, path), documented_role in documented_roles(store).items():
        status = caller.request(method, path, json={}).status_code
        if path == ENROLMENT:
            assert (status, documented_role) == (401, "enrolment-code")
        elif path.endswith(AGENT_PATH_SUFFIXES):
            assert (status, documented_role) == (403, "vehicle")
        else:
            needed_role = lowest_role(method, path)
            assert status != 401, (method, path)
            assert (status == 403) == (needed_role in roles_above), (method, path)
            assert documented_role.removeprefix("vehicle-or-") == needed_role, (method, path)


def test_a_vehicles_token_sends_its_own_data_and_nothing_else_until_it_is_revoked(client, store):
    admin = client("admin")
    admin.put("/api/v1/vehicles/bus", json={})
    assert client("operator").post("/api/v1/tokens", json={"vehicle": "bus"}).status_code == 403
    token = admin.post("/api/v1/tokens", json={"vehicle": "bus"}).json()
    vehicle = client(token=token["token"])
    batch = {"time": [1.7e9], "signals": {"current_a": [1]}}

    # These paths name the vehicle "1", and not "bus".
    routes = [*every_route(store), ("GET", "/"), ("POST", "/_dash-update-component")]
    assert {vehicle.request(*route, json=batch).status_code for route in routes} == {401, 403}
    unauthenticated = [route for route in routes if vehicle.request(*route).status_code == 401]
    assert unauthenticated == [("POST", ENROLMENT)]
    assert vehicle.put("/api/v1/vehicles/bus/batches/1", json=batch).status_code == 200

    assert client("viewer").delete(f"/api/v1/tokens/{token['id']}").status_code == 404
    admin.delete(f"/api/v1/tokens/{token['id']}")
    assert vehicle.put("/api/v1/vehicles/bus/batches/2", json=batch).status_code == 401
    (last_entry,) = admin.get("/api/v1/audit?limit=1").json()["items"]
    assert last_entry["what"] == f"Revoked token {token['id']}"


@pytest.fixture
def signed_in(client, store):
    """A browser whose user has set a password by an invitation, which then cannot be used again."""
    users.set_role(store, "night shift", Role.OPERATOR)
    browser = client()
    code = users.invite(store, "night shift").partition("=")[2]
    assert browser.post("/sign-in", data={"code": code, "password": "short"}).status_code == 400
    answer = browser.post("/sign-in", data={"code": code, "password": PASSWORD})
    assert "httponly" in answer.headers["set-cookie"].lower()
    assert client().post("/sign-in", data={"code": code, "password": PASSWORD + "2"}).status_code == 401
    return browser


def test_a_session_changes_things_only_from_our_own_pages(signed_in):
    def status_of_change(headers):
        return signed_in.post("/api/v1/jobs", json={"kind": "compact"}, headers=headers).status_code

    assert status_of_change({}) == 403
    assert status_of_change({"origin": "http://elsewhere.invalid"}) == 403
    assert status_of_change({"sec-fetch-site": "same-site"}) == 403
    assert status_of_change({"origin": "http://127.0.0.1"}) == 202
    assert status_of_change(SAME_ORIGIN) == 202


def test_signing_out_ends_the_session_even_if_the_cookie_is_kept(signed_in):
    assert signed_in.get("/api/v1/me").status_code == 200
    cookies = dict(signed_in.cookies)
    signed_in.post("/sign-out", headers=SAME_ORIGIN)
    signed_in.cookies.update(cookies)
    assert signed_in.get("/api/v1/me").status_code == 401


@pytest.mark.parametrize(
    ("host", "status"),
    [("elsewhere.invalid", 400), ("localhost:8050", 200), ("[::1]", 200), ("[::1]:8050", 200)],
)
def test_a_service_on_loopback_answers_only_to_loopback_names(client, host, status):
    assert client().get("/healthz", headers={"host": host}).status_code == status


def test_signing_in_is_throttled_leads_nowhere_else_and_stores_no_secret(signed_in, client, store):
    def attempt(password):
        form = {"name": "night shift", "password": password, "next": "//elsewhere.invalid"}
        return client().post("/sign-in", data=form)

    assert attempt(PASSWORD).headers["location"] == "/"
    assert [attempt("wrong").status_code for _ in range(6)] == [401] * 5 + [429]
    assert attempt(PASSWORD).status_code == 429

    catalog_bytes = b"".join(path.read_bytes() for path in store.root.glob("catalog.sqlite*"))
    assert b"night shift" in catalog_bytes
    assert PASSWORD.encode() not in catalog_bytes
    assert signed_in.cookies["packsight_session"].encode() not in catalog_bytes


def test_the_last_admin_stays_and_a_removed_users_token_stops(client):
    admin = client("admin")
    viewer = client("viewer")
    assert admin.put("/api/v1/users/the admin", json={"role": "viewer"}).status_code == 409
    admin.delete("/api/v1/users/the viewer")
    admin.put("/api/v1/users/the viewer", json={"role": "viewer"})
    assert viewer.get("/api/v1/me").status_code == 401


def test_too_many_requests_are_told_to_wait(client):
    viewer = client("viewer", requests_a_second=0.2)
    answers = [viewer.get("/api/v1/me") for _ in range(4)]
    assert [answer.status_code for answer in answers[:2]] == [200, 200]
    assert (answers[-1].status_code, answers[-1].headers["retry-after"]) == (429, "1")


def test_a_caller_gets_ten_seconds_of_requests_at_once_and_then_the_steady_rate(monkeypatch):
    clock = SimpleNamespace(now_s=0.0)
    monkeypatch.setattr(rate_limit, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    limiter = rate_limit.RateLimiter(requests_per_s=50)

    def requests_allowed(caller):
        return sum(limiter.allow(caller) for _ in range(1000))

    assert requests_allowed("bus") == 500
    assert requests_allowed("van") == 500
    clock.now_s += 1
    assert requests_allowed("bus") == 50
    clock.now_s += 3600
    assert requests_allowed("bus") == 500
