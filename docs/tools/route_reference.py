"""The reference page of the HTTP routes, from the service's OpenAPI schema."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from docs.tools.tables import table
from packsight.web.app import create_api
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store

_INTRODUCTION = """\
[The HTTP API](api.md) explains tokens, paging and errors, with examples. A running service describes every
field of every body at `/api/docs`, and serves the OpenAPI schema at `/api/openapi.json`."""


def page() -> Iterator[str]:
    """Yield the page's paragraphs."""
    yield "# Routes"
    yield _INTRODUCTION
    schema = _openapi_schema()
    groups = defaultdict(list)
    for path, operations in schema["paths"].items():
        for method, operation in operations.items():
            groups[operation["tags"][0]].append((f"{method.upper()} {path}", operation))
    for tag, routes in groups.items():
        yield f"## {tag}"
        for title, operation in routes:
            yield from _describe_route(title, operation, schema["components"]["schemas"])


def _openapi_schema() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, Store(folder, create=True) as store:
        return create_api(store, Settings()).openapi()


def _describe_route(title: str, operation: dict[str, Any], models: dict[str, Any]) -> Iterator[str]:
    yield f"### `{title}`"
    yield operation["description"]
    inputs = [
        [f"`{parameter['name']}`", parameter["in"].title(), parameter["description"]]
        for parameter in operation.get("parameters", [])
    ]
    for content in operation.get("requestBody", {}).get("content", {}).values():
        fields = _fields(content.get("schema", {}), models)
        inputs += [[f"`{name}`", "Body", field.get("description", "")] for name, field in fields.items()]
    if inputs:
        yield table(["Input", "In", "Meaning"], inputs)

    responses = operation["responses"]
    errors = [status for status in responses if int(status) >= 400]
    answers = [_answer(status, responses[status], models) for status in responses if status not in errors]
    if errors:
        answers.append(f"It may refuse with {', '.join(sorted(errors))}.")
    yield " ".join(answers)


def _answer(status: str, response: dict[str, Any], models: dict[str, Any]) -> str:
    contents = response.get("content", {})
    fields = _fields(contents.get("application/json", {}).get("schema", {}), models)
    if "items" in fields:
        item_fields = _fields(fields["items"]["items"], models)
        return f"It answers {status} with a list of `items`, each with {_names(item_fields)}."
    if fields:
        return f"It answers {status} with {_names(fields)}."
    if contents:
        return f"It answers {status} with {' or '.join(f'`{media_type}`' for media_type in contents)}."
    return f"It answers {status} with no body."


def _fields(schema: dict[str, Any], models: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of the object that a schema describes or refers to."""
    if "$ref" in schema:
        schema = models[schema["$ref"].rpartition("/")[2]]
    return dict(schema.get("properties", {}))


def _names(fields: dict[str, Any]) -> str:
    return ", ".join(f"`{name}`" for name in fields)
