"""Read a segment's arrays straight from their chunks: zarr's own event loop takes longer than the work."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

_CHECKSUM_BYTES = 4

_BLOSC_SIZE_FIELD = slice(4, 8)
"""Where a Blosc header states the size of the decompressed data."""


@dataclass(frozen=True)
class StoredArray:
    """One array of a segment.

    Every release has written arrays in the same way: chunked by rows alone, compressed by Blosc,
    and with a CRC32C checksum at the end of each chunk.
    """

    read_file: Callable[[str], bytes]
    name: str
    shape: list[int]
    dtype: str
    chunk_rows: int
    attributes: dict[str, Any]

    def read(self, rows: slice) -> NDArray[Any]:
        """Read a range of rows. A missing or damaged chunk raises OSError, and is never filled in."""
        start, stop, _ = rows.indices(self.shape[0])
        row_shape = self.shape[1:]
        chunk_numbers = range(start // self.chunk_rows, math.ceil(stop / self.chunk_rows))
        chunks = np.empty((len(chunk_numbers), self.chunk_rows, *row_shape), self.dtype)
        for number, chunk in zip(chunk_numbers, chunks, strict=True):
            self._read_chunk(number, chunk)
        first_row = chunk_numbers.start * self.chunk_rows
        return chunks.reshape(-1, *row_shape)[start - first_row : stop - first_row]

    def _read_chunk(self, number: int, destination: NDArray[Any]) -> None:
        key = f"{self.name}/c.{number}" + ".0" * len(self.shape[1:])
        content = self.read_file(key)
        compressed = content[:-_CHECKSUM_BYTES]
        checksum = int.from_bytes(content[-_CHECKSUM_BYTES:], "little")
        size = int.from_bytes(compressed[_BLOSC_SIZE_FIELD], "little")
        if google_crc32c.value(compressed) != checksum or size != destination.nbytes:
            raise OSError(f"{key} fails its checksum")
        blosc.decompress(compressed, destination)


def open_arrays(read_file: Callable[[str], bytes]) -> dict[str, StoredArray]:
    """List a segment's arrays by name. `read_file` returns the content of one of the segment's files."""
    return {
        name: StoredArray(
            read_file=read_file,
            name=name,
            shape=metadata["shape"],
            dtype=metadata["data_type"],
            chunk_rows=metadata["chunk_grid"]["configuration"]["chunk_shape"][0],
            attributes=metadata["attributes"],
        )
        for name, metadata in _consolidated_metadata(read_file).items()
    }


def check_metadata(read_file: Callable[[str], bytes]) -> None:
    """Raise ValueError if an array's metadata differs from its copy in the group's."""
    for name, metadata in _consolidated_metadata(read_file).items():
        if json.loads(read_file(f"{name}/zarr.json")) != metadata:
            raise ValueError(f"the two copies of {name}'s metadata differ")


def _consolidated_metadata(read_file: Callable[[str], bytes]) -> dict[str, Any]:
    return dict(json.loads(read_file("zarr.json"))["consolidated_metadata"]["metadata"])
