"""Load the built-in mappings and users' own."""

import tomllib
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from pathlib import Path

from pydantic import ValidationError

from packsight_ingest.formats.mapping import Format
from packsight_ingest.readers.text import TextFile
from packsight_models.protocol.errors import InputError

_PLAIN_WORDS = {
    "extra_forbidden": "no such key; check its spelling",
    "missing": "it is missing; add it",
    "model_type": 'it must be a table, such as { column = "NAME" }',
}


@cache
def builtin_formats() -> Mapping[str, Format]:
    folder = files("packsight_ingest.formats") / "builtin"
    found = [_parse(file.read_text("utf-8"), Path(file.name)) for file in folder.iterdir()]
    found.sort(key=lambda format: (format.name != "native", format.name))
    return {format.name: format for format in found}


def load_format(name_or_path: str | Path | Format) -> Format:
    """The built-in format of that name, or else the mapping in that file."""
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
    return _parse(b"".join(block for block, _ in TextFile(path, None).blocks()).decode(), path)


def _parse(text: str, path: Path) -> Format:
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. docs/reference/formats.md has an example."
        ) from error
    if document.get("version") != 1:
        found = f"has version {document['version']!r}" if "version" in document else "has no version"
        raise InputError(f"{path}: the mapping {found}. This release reads those that begin `version = 1`.")
    try:
        if isinstance(document.get("dbc"), str):
            document = {"time": {"column": "time"}} | document | {"dbc": str(path.parent / document["dbc"])}
        return Format.model_validate({"name": path.stem, **document})
    except ValidationError as error:
        problems = []
        for problem in error.errors()[:5]:
            cause = _PLAIN_WORDS.get(problem["type"], problem["msg"].removeprefix("Value error, "))
            key = ".".join(map(str, problem["loc"]))
            problems.append(f"{key}: {cause}" if key else cause)
        raise InputError(f"{path}: {'. '.join(problems)}. See docs/reference/formats.md.") from error
