"""Profiles and models as files: written whole or not at all, and read with a clear error."""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from packsight_models.protocol.errors import InputError

T = TypeVar("T")
_LARGEST_BYTES = 200 << 20


def write_atomically(path: Path, content: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".packsight-", dir=path.parent) as folder:
            Path(folder, "draft").write_bytes(content)
            Path(folder, "draft").replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from error


def write_json(path: Path, document: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(document, allow_nan=False).encode())


def read_json(path: Path, parse: Callable[[dict[str, Any]], T], what: str, made_by: str) -> T:
    return read_binary(path, lambda content: parse(json.loads(content)), what, made_by)


def read_binary(path: Path, parse: Callable[[bytes], T], what: str, made_by: str) -> T:
    """`what` names the kind of file and `made_by` the command that writes one, for the error message."""
    try:
        if path.stat().st_size > _LARGEST_BYTES:
            raise ValueError("it is far too large")
        return parse(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Make one with `{made_by}`.") from error
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is no {what} ({cause}). Make one with `{made_by}`.") from error
