"""Read a file's bytes, unpacking them if the file is gzipped or is in a zip archive."""

import gzip
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from packsight_ingest.readers.archives import archive_of, open_member
from packsight_ingest.readers.limits import LIMITS, check_compression_ratio
from packsight_ingest.readers.sheet import error_summary
from packsight_models.protocol.errors import InputError

_GZIP_MAGIC = b"\x1f\x8b"


class Chunk(NamedTuple):
    """Some consecutive bytes of a file."""

    data: bytes
    fraction_read: float
    """How much of the file has been read so far, from 0 to 1."""


def read_chunks(path: Path, chunk_bytes: int) -> Iterator[Chunk]:
    """Yield a file's unpacked content in chunks.

    Raises:
        InputError: The file cannot be read, or its gzip data is damaged or expands too far.
    """
    try:
        with _open_file(path) as (file, file_bytes, packed_bytes):
            is_gzipped = file.read(2) == _GZIP_MAGIC
            file.seek(0)
            stream = gzip.GzipFile(fileobj=file) if is_gzipped else file
            while data := stream.read(chunk_bytes):
                fraction_read = min(file.tell() / max(file_bytes, 1), 1.0)
                check_compression_ratio(path, stream.tell(), round(fraction_read * packed_bytes))
                yield Chunk(data, fraction_read)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{path}: the gzip data is damaged or cut short ({error_summary(error)}). Copy the file again."
        ) from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from error


def first_bytes(path: Path, count: int) -> bytes:
    """Return up to `count` bytes from the start of a file's unpacked content."""
    chunk = next(read_chunks(path, count), None)
    return b"" if chunk is None else chunk.data


@contextmanager
def unpacked_file(path: Path) -> Iterator[Path]:
    """Provide the file itself or, if it is gzipped or in an archive, a temporary copy of the same name.

    Parquet and xlsx are read from the end, which a packed stream does not allow.
    """
    if path.is_file():
        with path.open("rb") as file:
            is_gzipped = file.read(2) == _GZIP_MAGIC
        if not is_gzipped:
            yield path
            return
    with tempfile.TemporaryDirectory(prefix="packsight-") as folder:
        copy = Path(folder, path.name.removesuffix(".gz") or "unpacked")
        try:
            with copy.open("wb") as output:
                output.writelines(chunk.data for chunk in read_chunks(path, LIMITS.block_bytes))
        except OSError as error:
            raise InputError(
                f"{path}: cannot unpack it in {folder}: {error.strerror}. Set TMPDIR."
            ) from error
        yield copy


@contextmanager
def _open_file(path: Path) -> Iterator[tuple[IO[bytes], int, int]]:
    """Open a file on disk or in an archive. Give its size too, and the room that it takes on the disk."""
    archive_path = None if path.exists() else archive_of(path)
    if archive_path is None:
        with path.open("rb") as file:
            file_bytes = path.stat().st_size
            yield file, file_bytes, file_bytes
    else:
        with open_member(archive_path, path) as (content, member):
            yield content, member.file_size, member.compress_size
