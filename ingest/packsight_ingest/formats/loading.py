"""Load the built-in mappings and users' own."""

import tomllib
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from pathlib import Path

from pydantic import ValidationError

from packsight_ingest.formats.mapping import NATIVE_FORMAT, Format
from packsight_ingest.readers.text import TextFile
from packsight_models.protocol.errors import InputError

_MAX_PROBLEMS_SHOWN = 5
_MESSAGE_BY_PYDANTIC_ERROR = {
    "extra_forbidden": "no such key; check its spelling",
    "missing": "it is missing; add it",
    "model_type": 'it must be a table, such as { column = "NAME" }',
}


@cache
def builtin_formats() -> Mapping[str, Format]:
    """Return the built-in formats by name, in the order in which they are tried: native, then A to Z."""
    folder = files("packsight_ingest.formats") / "builtin"
    formats = [_parse_mapping(file.read_text("utf-8"), Path(file.name)) for file in folder.iterdir()]
    formats.sort(key=lambda format: (format.name != NATIVE_FORMAT, format.name))
    return {format.name: format for format in formats}


def load_format(name_or_path: str | Path | Format) -> Format:
    """Return the built-in format of that name, or else the mapping in that file.

    Raises:
        InputError: There is no such format or file, or the mapping is invalid.
    """
    if isinstance(name_or_path, Format):
        return name_or_path
    if isinstance(name_or_path, str) and name_or_path in builtin_formats():
        return builtin_formats()[name_or_path]
    path = Path(name_or_path)
    if not path.is_file():
        raise InputError(
            f"--format {name_or_path}: no such format or file. "
            f"Give a mapping's path, or one of {', '.join(builtin_formats())}."
        )
    # A mapping saved on Windows may have a byte-order mark or a code page, as a data file may.
    content = b"".join(block.data for block in TextFile(path, encoding=None).blocks())
    return _parse_mapping(content.decode(), path)


def _parse_mapping(text: str, path: Path) -> Format:
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. docs/reference/formats.md has an example."
        ) from error
    if document.get("version") != 1:
        problem = f"has version {document['version']!r}" if "version" in document else "has no version"
        raise InputError(f"{path}: the mapping {problem}. This release reads those that begin `version = 1`.")

    document.setdefault("name", path.stem)
    if isinstance(document.get("dbc"), str):
        # A DBC lies beside its mapping, and the reader of CAN logs always calls its time column "time".
        document["dbc"] = str(path.parent / document["dbc"])
        document.setdefault("time", {"column": "time"})
    try:
        return Format.model_validate(document)
    except ValidationError as error:
        raise InputError(f"{path}: {_describe_problems(error)}. See docs/reference/formats.md.") from error


def _describe_problems(error: ValidationError) -> str:
    descriptions = []
    for problem in error.errors()[:_MAX_PROBLEMS_SHOWN]:
        cause = _MESSAGE_BY_PYDANTIC_ERROR.get(problem["type"], problem["msg"].removeprefix("Value error, "))
        key = ".".join(map(str, problem["loc"]))
        descriptions.append(f"{key}: {cause}" if key else cause)
    return ". ".join(descriptions)
