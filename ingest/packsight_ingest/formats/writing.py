"""Write a mapping as TOML."""

import json
from collections.abc import Mapping
from typing import Any

from packsight_ingest.formats.mapping import Format


def mapping_toml(mapping: Format) -> str:
    """Return the text of a mapping file, without the keys that have their default values."""
    document = mapping.model_dump(exclude_defaults=True, exclude={"name"})
    tables = {name: table for name, table in document.items() if isinstance(table, dict)}
    lines = _pairs({key: value for key, value in document.items() if key not in tables})
    for name, table in tables.items():
        lines += ["", f"[{name}]", *_pairs(table)]
    return "\n".join([*lines, ""])


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{key if key.isidentifier() else _value(key)} = {_value(value)}" for key, value in table.items()]


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, tuple) and len(value) == 1 and isinstance(value[0], str):
        value = value[0]
    # JSON's strings, numbers and lists are also valid TOML, but for the control character that JSON allows.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
