"""Write files whole or not at all, and read small ones, such as profiles and models, with a clear error."""

import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from packsight_models.protocol.errors import InputError

T = TypeVar("T")

_MAX_FILE_BYTES = 200 << 20
"""The largest file that is read into memory. Chosen by judgement, far above any profile or model."""


@contextmanager
def scratch_folder_beside(path: Path) -> Iterator[Path]:
    """Provide a temporary folder on the same file system as `path`, from which a rename is atomic."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".packsight-", dir=path.parent) as folder:
        yield Path(folder)


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that a reader sees either the old content or all of the new.

    Raises:
        InputError: The file cannot be written.
    """
    try:
        with scratch_folder_beside(path) as folder:
            draft = folder / "draft"
            draft.write_bytes(content)
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from error


def write_json(path: Path, document: dict[str, Any]) -> None:
    """Write a document atomically as strict JSON, which has no NaN."""
    write_atomically(path, json.dumps(document, allow_nan=False).encode())


def read_json(path: Path, parse: Callable[[dict[str, Any]], T], what: str, made_by: str) -> T:
    """Read a JSON file and pass its document to `parse`. See `read_binary` for the other parameters."""
    return read_binary(path, lambda content: parse(json.loads(content)), what, made_by)


def read_binary(path: Path, parse: Callable[[bytes], T], what: str, made_by: str) -> T:
    """Read a file and return what `parse` makes of its bytes.

    Args:
        path: The file to read.
        parse: Builds the result. The errors that malformed content causes in it are reported as bad input.
        what: The kind of file, such as "cell profile", for the error message.
        made_by: The command that writes such a file, for the error message.

    Raises:
        InputError: The file cannot be read, or is not of this kind.
    """
    try:
        if path.stat().st_size > _MAX_FILE_BYTES:
            raise ValueError("it is far too large")
        return parse(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Make one with `{made_by}`.") from error
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is no {what} ({cause}). Make one with `{made_by}`.") from error
