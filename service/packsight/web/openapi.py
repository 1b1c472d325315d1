"""Describe routes in the OpenAPI document: their responses, their errors and who may call them."""

from typing import Annotated, Any

from fastapi import FastAPI
from pydantic import GetCoreSchemaHandler, GetPydanticSchema
from pydantic_core import CoreSchema, core_schema

from packsight.web.context import Json
from packsight.web.schemas.common import Error

DESCRIPTION = """\
Battery health for electric fleets, from the telemetry they already have.

Send a token as `Authorization: Bearer`. Units are in the names of fields, SoC and SoH are fractions, current
is positive when charging, cells count from 1, and times are in UTC. Every error has a `detail` that gives
its cause. A service that listens on loopback answers 400 to a request for any other host name than that of
its `public_url`."""

TAGS = {
    "telemetry": "Send batches and files, and read signals back.",
    "vehicles": "Register vehicles, and set their pack types' settings.",
    "health": "Read what the analysis found.",
    "documents": "Download reports, passports and the fleet's table.",
    "alerts": "Work through alerts, and choose where they are sent.",
    "jobs": "Start and follow background work.",
    "models": "Inspect, promote and undo versions of cell profiles and capacity models.",
    "agents": "Enrol on-board agents, and serve their signed updates.",
    "rollouts": "Send models to the agents in stages.",
    "access": "Manage users and tokens, and read the audit log.",
    "monitoring": "Check the service itself.",
}

ACCESS = {
    "anyone": "This needs no token.",
    "viewer": "This needs the viewer role or a higher one.",
    "operator": "This needs the operator role or a higher one.",
    "admin": "This needs the admin role.",
    "vehicle": "This needs the vehicle's own token.",
    "vehicle-or-operator": "This needs the vehicle's own token, or the operator role or a higher one.",
    "enrolment-code": "This needs an enrolment code as the bearer token.",
}
"""Who may call a route. The key becomes the route's `x-role`, and the sentence ends its description."""

_RETRY_AFTER = {"Retry-After": {"description": "The seconds to wait.", "schema": {"type": "integer"}}}
_RETRYABLE_STATUSES = (429, 503)

BINARY_CONTENT = {"schema": {"type": "string", "format": "binary"}}

NO_VEHICLE = {404: "There is no such vehicle."}
NO_TELEMETRY = {404: "There is no such vehicle, or it has no telemetry yet."}


def documented_as(model: Any) -> Any:
    """Return a `response_model` that documents a response as `model`, but sends it as the route made it.

    A plain response model would validate each large report again, respell its times and fill in absent
    fields. tests/service/test_openapi.py checks real responses of every route against the document instead.
    """

    def schema(_: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        # FastAPI builds the document from the JSON schema, and passes a route's result to the Python one.
        return core_schema.json_or_python_schema(
            json_schema=handler.generate_schema(model),
            python_schema=core_schema.any_schema(),
            serialization=core_schema.simple_ser_schema("any"),
        )

    return Annotated[Any, GetPydanticSchema(schema)]


def errors(causes: dict[int, str]) -> dict[int | str, Json]:
    """Return the `responses` for a route's own errors, given the cause of each status code.

    The errors that any route can give are added by `complete_document`.
    """
    return {status: _error_response(status, cause) for status, cause in causes.items()}


def complete_document(api: FastAPI) -> None:
    """Make the API's document state each route's access and the errors that routes have in common."""
    generate = api.openapi

    def openapi() -> Json:
        # FastAPI keeps the document that it generated, so it is completed in place, and only once.
        if api.openapi_schema is None:
            document = generate()
            _replace_error_schemas(document["components"]["schemas"])
            for operations in document["paths"].values():
                for operation in operations.values():
                    _add_access(operation)
                    _add_common_errors(operation)
        return generate()

    api.openapi = openapi  # type: ignore[method-assign]


def _error_response(status: int, cause: str) -> Json:
    response: Json = {
        "description": cause,
        "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Error"}}},
    }
    if status in _RETRYABLE_STATUSES:
        response["headers"] = _RETRY_AFTER
    return response


def _replace_error_schemas(schemas: Json) -> None:
    """Drop FastAPI's form of a validation error, since `packsight.web.errors` sends ours in its place."""
    del schemas["HTTPValidationError"], schemas["ValidationError"]
    schemas["Error"] = Error.model_json_schema()


def _add_access(operation: Json) -> None:
    access = "anyone"
    for requirement in operation.get("security", ()):
        (access,) = requirement["HTTPBearer"]
    operation["x-role"] = access
    if "description" in operation:
        operation["description"] += f"\n\n{ACCESS[access]}"


def _add_common_errors(operation: Json) -> None:
    responses = operation["responses"]
    causes = {503: "The fleet's storage cannot be used at present."}
    if "security" in operation:
        causes[401] = "The token is missing, unknown or expired."
        causes[403] = "The caller may not do this."
        causes[429] = "The caller has sent more requests than the setting `requests_a_second` allows."
    if "requestBody" in operation:
        causes[400] = "The body cannot be read, or a value cannot be used."
        causes[413] = "The body is too large."
    if responses.pop("422", None):
        causes[422] = "A parameter or a field is missing, unknown, of the wrong type or out of range."
    for status, cause in causes.items():
        responses.setdefault(str(status), _error_response(status, cause))
    operation["responses"] = dict(sorted(responses.items()))
