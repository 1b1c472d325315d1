"""Draft the mapping of a file whose format is unknown."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from packsight_ingest.formats import Format
from packsight_ingest.formats.drafting import ColumnChoice
from packsight_ingest.formats.unit_names import unit_in_column_name
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.preview import PATH_PLACEHOLDER, Preview, preview_file
from packsight_models.protocol.errors import InputError

_MAX_NAMES_SHOWN = 30
_MAX_NAME_CHARACTERS_SHOWN = 30


def draft_mapping(path: Path, options: ImportOptions, columns: dict[str, ColumnChoice]) -> str:
    """Write the TOML of a mapping for a file. Comments ask for what neither its names nor its values tell.

    Args:
        path: The file.
        options: What the user stated about it.
        columns: The columns that the user named, by role.

    Raises:
        InputError: The file needs no mapping, cannot be read, or has a required column that was not found.
    """
    preview = preview_file(path, options, columns)
    if preview.recognised and not columns:
        raise InputError(f"{path} needs no mapping: it is recognised as {preview.recognised}.")
    if preview.mapping is None:
        raise _no_mapping_error(path, preview)
    mapping = preview.mapping
    if preview.sign_holds is False:
        preview = preview_file(path, replace(options, current_sign="discharge-positive"), columns)
    comments = [f"# {' '.join(question.split())}" for question in _open_questions(mapping, preview)]
    return "\n".join([*comments, *_toml_lines(mapping, preview), ""])


def _no_mapping_error(path: Path, preview: Preview) -> InputError:
    problem = (preview.problem or "").removeprefix(f"{PATH_PLACEHOLDER}: ")
    names = ", ".join(repr(name[:_MAX_NAME_CHARACTERS_SHOWN]) for name in preview.names[:_MAX_NAMES_SHOWN])
    hint = f" Give it as --column NAME=HEADER; the headers are {names}." if names else ""
    return InputError(f"{path}: {problem}{hint}")


def _open_questions(mapping: Format, preview: Preview) -> list[str]:
    """List what the user must check in the draft."""
    questions = []
    if preview.problem:
        questions.append(preview.problem)
    if not preview.sign_holds:
        questions.append("The values do not show the current's sign. Check it.")
    for name, source in mapping.signals.items():
        column = next(iter(source.numbered + source.column), "")
        # Where the mapping lists several units, the values have chosen among them.
        if len(source.unit) == 1 and not unit_in_column_name(name, column):
            questions.append(f"Nothing tells the unit of {name}. Check it.")
    return questions


def _toml_lines(mapping: Format, preview: Preview) -> list[str]:
    """Write the mapping, with the sign and the units that the preview settled."""
    document = mapping.model_dump(exclude_defaults=True)
    top_level = {key: value for key, value in document.items() if key in ("version", "vehicle_column")}
    lines = [*_toml_pairs(top_level), "", "[time]", *_toml_pairs(document["time"]), "", "[signals]"]
    for name, entry in document["signals"].items():
        if name == "current_a":
            entry["sign"] = preview.sign
        if name in preview.units:
            entry["unit"] = preview.units[name]
        lines.append(f"{name} = {{ {', '.join(_toml_pairs(entry))} }}")
    return lines


def _toml_pairs(table: dict[str, Any]) -> list[str]:
    pairs = []
    for key, value in table.items():
        if isinstance(value, tuple) and len(value) == 1:
            value = value[0]
        # JSON's strings, numbers and lists are also valid TOML.
        pairs.append(f"{key} = {json.dumps(value, ensure_ascii=False)}")
    return pairs
