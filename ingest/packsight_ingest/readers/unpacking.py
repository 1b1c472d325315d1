"""A file's bytes, unpacked if it is gzipped."""

import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path

from packsight_ingest.readers.sheet import check_packing, first_line
from packsight_models.protocol.errors import InputError

_GZIP_MAGIC = b"\x1f\x8b"


def read_chunks(path: Path, size: int) -> Iterator[tuple[bytes, float]]:
    """The content in pieces of `size` bytes, each with the share of the file read so far."""
    try:
        with path.open("rb") as file:
            total = max(path.stat().st_size, 1)
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP_MAGIC) else file
            while chunk := stream.read(size):
                check_packing(path, stream.tell(), file.tell())
                yield chunk, min(file.tell() / total, 1.0)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{path}: the gzip data is damaged or cut short ({first_line(error)}). Copy the file again."
        ) from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from error


def first_bytes(path: Path, count: int) -> bytes:
    return next(read_chunks(path, count), (b"", 1.0))[0]


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP_MAGIC
