"""Read a segment's arrays straight from their chunks: zarr's own event loop takes longer than the work."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray


@dataclass(frozen=True)
class StoredArray:
    """Chunked by rows alone, compressed by Blosc, with a checksum last: as every release has written them."""

    get: Callable[[str], bytes]
    name: str
    shape: list[int]
    dtype: str
    chunk_rows: int
    attributes: dict[str, Any]

    def read(self, rows: slice) -> NDArray[Any]:
        """A chunk that is missing or damaged is an OSError, and never a fill value."""
        start, stop, _ = rows.indices(self.shape[0])
        numbers = range(start // self.chunk_rows, -(-stop // self.chunk_rows))
        values = np.empty((len(numbers), self.chunk_rows, *self.shape[1:]), self.dtype)
        for number, into in zip(numbers, values, strict=True):
            key = f"{self.name}/c.{number}" + ".0" * len(self.shape[1:])
            chunk = self.get(key)
            body, checksum = chunk[:-4], int.from_bytes(chunk[-4:], "little")
            if google_crc32c.value(body) != checksum or int.from_bytes(body[4:8], "little") != into.nbytes:
                raise OSError(f"{key} fails its checksum")
            blosc.decompress(body, into)
        skipped = numbers.start * self.chunk_rows
        return values.reshape(-1, *self.shape[1:])[start - skipped : stop - skipped]


def open_arrays(get: Callable[[str], bytes]) -> dict[str, StoredArray]:
    """`get` gives a file of the group."""
    return {
        name: StoredArray(
            get,
            name,
            own["shape"],
            own["data_type"],
            own["chunk_grid"]["configuration"]["chunk_shape"][0],
            own["attributes"],
        )
        for name, own in _listed(get).items()
    }


def check_metadata(get: Callable[[str], bytes]) -> None:
    for name, own in _listed(get).items():
        if json.loads(get(f"{name}/zarr.json")) != own:
            raise ValueError(f"the two copies of {name}'s metadata differ")


def _listed(get: Callable[[str], bytes]) -> dict[str, Any]:
    return dict(json.loads(get("zarr.json"))["consolidated_metadata"]["metadata"])
