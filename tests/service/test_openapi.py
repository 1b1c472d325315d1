"""The OpenAPI document describes every route, and real responses agree with it.

Responses are not validated at run time, so these tests are what keeps `packsight.web.schemas` true.
"""

import shutil
from urllib.parse import quote

import jsonschema
import pytest
from starlette.testclient import TestClient

from benchmarks.running import token_for
from packsight.web.app import create_api, create_app
from packsight.web.openapi import ACCESS, TAGS
from packsight_compute.auth.callers import Role
from packsight_compute.live.compaction import compact
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store

API = "/api/v1"
VEHICLE = API + "/vehicles/{vehicle_id}"
NAMEPLATE = {"rated_ah": 150, "chemistry": "nmc", "series": 2}


@pytest.fixture
def document(store):
    return create_api(store, Settings()).openapi()


def operations(document):
    return {
        (method.upper(), path): operation
        for path, by_method in document["paths"].items()
        for method, operation in by_method.items()
    }


def test_every_route_has_a_description_a_tag_and_a_role(document):
    assert len(operations(document)) >= 51
    for route, operation in operations(document).items():
        description, _, access = operation.get("description", "").rpartition("\n\n")
        assert description, route
        assert access == ACCESS[operation["x-role"]], route
        assert (operation["x-role"] == "anyone") == (route == ("GET", "/healthz")), route
        assert operation["tags"][0] in TAGS, route


def test_every_response_is_typed(document):
    for route, operation in operations(document).items():
        for status, response in operation["responses"].items():
            assert bool(response.get("content")) == (status != "204"), (route, status)
            for media_type, content in response.get("content", {}).items():
                required_keyword = "$ref" if media_type == "application/json" else "type"
                assert required_keyword in content["schema"], (route, status)


def test_every_parameter_and_field_has_a_description(document):
    undescribed = [
        (route, parameter["name"])
        for route, operation in operations(document).items()
        for parameter in operation.get("parameters", ())
        if not parameter.get("description")
    ]
    undescribed += [
        (model, name)
        for model, schema in document["components"]["schemas"].items()
        for name, field in schema.get("properties", {}).items()
        if not field.get("description")
    ]
    assert undescribed == []


class CheckedClient:
    """Sends requests, and fails on any status, media type or field that the document does not give."""

    def __init__(self, store):
        self.store = store
        self.http = TestClient(create_app(store, Settings()), "http://127.0.0.1")
        self.admin_token = token_for(store, Role.ADMIN)
        document = create_api(store, Settings()).openapi()
        self.operations = operations(document)
        self.succeeded = set()
        # The published schemas allow more fields, so that clients survive additions. The test does not.
        self.components = document["components"]
        for schema in self.components["schemas"].values():
            if "properties" in schema:
                schema["additionalProperties"] = False

    def send(self, method, route, status=200, *, path=None, token=None, **request):
        url = route.format(**{name: quote(str(value), safe="") for name, value in (path or {}).items()})
        headers = {"authorization": f"Bearer {token or self.admin_token}"}
        response = self.http.request(method, url, headers=headers, **request)
        assert response.status_code == status, (method, url, response.text)
        documented = self.operations[method, route]["responses"][str(status)]
        if response.is_success:
            self.succeeded.add((method, route))
        if status == 204:
            return None
        media_type = response.headers["content-type"].partition(";")[0]
        schema = documented["content"][media_type]["schema"]
        if media_type != "application/json":
            return None
        validator = jsonschema.Draft202012Validator(
            schema | {"components": self.components}, format_checker=jsonschema.FormatChecker()
        )
        validator.validate(response.json())
        return response.json()

    def items(self, route, **request):
        """Return the entries of a list, which must have some for its schema to be tested."""
        entries = self.send("GET", route, **request)["items"]
        assert entries, route
        return entries


def read_results(api):
    api.items(f"{API}/vehicles")
    for health in api.items(f"{API}/health"):
        path = {"vehicle_id": health["id"]}
        for resource in ("", "/health", "/cells", "/charges", "/forecast", "/passport", "/report"):
            api.send("GET", VEHICLE + resource, path=path)
    car = {"vehicle_id": "car-001"}
    api.items(f"{VEHICLE}/cells", path=car)
    api.items(f"{VEHICLE}/charges", path=car)
    api.send("GET", f"{VEHICLE}/voltage-curves", path=car)
    api.send("GET", f"{VEHICLE}/series", path=car, params={"signal": ["soc", "current_a"], "points": 50})
    for table_format in ("csv", "xlsx"):
        api.send("GET", f"{API}/table", params={"format": table_format})


def send_data_and_handle_its_alert(api):
    live = {"vehicle_id": "live"}
    api.send("PUT", VEHICLE, path=live, json=NAMEPLATE)
    rows_from_1970 = {
        "time": [5, 6],
        "signals": {"current_a": [1, None], "cell_voltage_v": [[3.7, None]] * 2},
    }
    api.send("PUT", VEHICLE + "/batches/{batch_id}", path=live | {"batch_id": 1}, json=rows_from_1970)
    api.send("GET", VEHICLE, path=live)
    (alert,) = api.items(f"{API}/alerts", params={"vehicle": "live"})
    path = {"alert_id": alert["id"]}
    api.send("PATCH", API + "/alerts/{alert_id}", path=path, json={"state": "resolved", "note": "Clock set."})
    api.send("GET", API + "/alerts/{alert_id}", path=path)
    compact(api.store)
    api.items(f"{VEHICLE}/set-aside", path=live)
    api.send("POST", f"{API}/uploads", 202, content=b"time,current_a")
    api.send("GET", f"{API}/feeds/items")
    api.send("GET", f"{API}/feeds/senders")


def enrol_and_roll_out(api):
    car = {"vehicle_id": "car-001"}
    nameplate = api.send("GET", VEHICLE, path=car)
    code = api.send("POST", f"{VEHICLE}/enrolment-code", 201, path=car)["code"]
    pack = {name: nameplate[name] for name in NAMEPLATE}
    token = api.send("POST", f"{API}/enrolment", token=code, json=pack)["token"]
    api.items(f"{API}/agents")
    status = {"bundle": 0, "soc": 0.5, "bcr": [0.1], "refused": [{"sha256": "00", "reason": "Damaged."}]}
    api.send("PUT", f"{VEHICLE}/status", 204, path=car, token=token, json=status)
    api.items(f"{API}/agents")

    pack_type = api.send("GET", f"{VEHICLE}/health", path=car)["pack_type"]
    rollout = {"rollout_id": api.send("POST", f"{API}/rollouts", 201, json={"pack_type": pack_type})["id"]}
    api.send("GET", VEHICLE + "/updates/{file}", path=car | {"file": "targets.json"}, token=token)
    api.items(f"{API}/rollouts")
    assert api.send("GET", API + "/rollouts/{rollout_id}", path=rollout)["watched"]
    api.send("POST", API + "/rollouts/{rollout_id}/{action}", path=rollout | {"action": "roll-back"})
    api.send("POST", API + "/rollouts/{rollout_id}/{action}", 409, path=rollout | {"action": "pause"})


def change_models_and_settings(api):
    promoted = [version for version in api.items(f"{API}/models") if version["state"] == "promoted"]
    model = {"model_id": promoted[0]["id"]}
    api.send("GET", API + "/models/{model_id}", path=model)
    api.send("POST", API + "/models/{model_id}/preview", 202, path=model)
    api.send("POST", API + "/models/{model_id}/undo", path=model)
    api.send("POST", API + "/models/{model_id}/undo", 409, path=model)
    api.send("POST", API + "/models/{model_id}/promote", path=model)
    pack_type = {"name": api.items(f"{API}/pack-types")[0]["name"]}
    api.send("PATCH", API + "/pack-types/{name}", path=pack_type, json={"balancer_a": [-2, 0.3]})
    declared = {"batteryTechicalProperties": {"ratedEnergy": 55}}
    api.send("PUT", API + "/pack-types/{name}/passport", 204, path=pack_type, json=declared)
    api.send("PUT", f"{VEHICLE}/passport", 204, path={"vehicle_id": "car-001"}, json=declared)
    job = api.send("POST", f"{API}/jobs", 202, json={"kind": "analyze", "full": True})
    api.send("GET", API + "/jobs/{job_id}", path={"job_id": job["id"]})
    api.items(f"{API}/jobs")


def live_a_vehicles_life(api):
    api.send("POST", f"{API}/vehicles", content="vehicle,rated_ah,in_service\nspare,150,2023-01-01\n")
    spare = {"vehicle_id": "spare"}
    api.send("POST", f"{VEHICLE}/pack-changes", path={"vehicle_id": "van-002"}, json={"time": "2024-02-20"})
    api.send(
        "POST", f"{VEHICLE}/pack-changes", path=spare, json={"time": "2024-03-01", "from_vehicle": "van-002"}
    )
    api.send("DELETE", f"{VEHICLE}/pack-changes/latest", path=spare)
    api.send("PATCH", VEHICLE, path=spare, json={"id": "scrap", "retired": "2024-06-01"})
    api.send("DELETE", VEHICLE, 204, path={"vehicle_id": "scrap"})


def administer(api):
    user = {"name": "night shift"}
    api.send("PUT", API + "/users/{name}", path=user, json={"role": "viewer"})
    api.send("POST", API + "/users/{name}/invitation", path=user)
    api.items(f"{API}/users")
    api.send("DELETE", API + "/users/{name}", 204, path=user)
    token = api.send("POST", f"{API}/tokens", 201, json={"label": "script"})
    api.items(f"{API}/tokens")
    api.send("DELETE", API + "/tokens/{token_id}", 204, path={"token_id": token["id"]})
    # No worker runs here, so nothing is ever sent to this address.
    destination = api.send("POST", f"{API}/destinations", 201, json={"target": "https://example.invalid/"})
    api.items(f"{API}/destinations")
    api.send(
        "DELETE", API + "/destinations/{destination_id}", 204, path={"destination_id": destination["id"]}
    )
    api.items(f"{API}/audit")
    for route in (f"{API}/me", "/healthz", "/metrics"):
        api.send("GET", route)


@pytest.mark.slow
def test_a_real_response_of_every_route_fits_its_schema(simulated, tmp_path):
    with Store(shutil.copytree(simulated / "fleet", tmp_path / "fleet")) as store:
        api = CheckedClient(store)
        read_results(api)
        send_data_and_handle_its_alert(api)
        enrol_and_roll_out(api)
        change_models_and_settings(api)
        live_a_vehicles_life(api)
        administer(api)
    assert api.succeeded == set(api.operations)


def test_refusals_fit_their_schema(store):
    api = CheckedClient(store)
    api.send("GET", f"{API}/me", 401, token="ps_unknown")
    api.send("GET", f"{API}/users", 403, token=token_for(store, Role.VIEWER))
    api.send("GET", f"{VEHICLE}/report", 404, path={"vehicle_id": "nobody"})
    api.send("GET", f"{API}/jobs", 422, params={"limit": 0})
    api.send("PUT", VEHICLE, 400, path={"vehicle_id": "bus"}, json={"rated_ah": -1})
    api.send("PUT", VEHICLE, 413, path={"vehicle_id": "bus"}, content=bytes(3 * 1024 * 1024))
    api.send("DELETE", API + "/users/{name}", 409, path={"name": "the admin"})
