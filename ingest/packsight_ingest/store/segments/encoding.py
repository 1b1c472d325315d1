"""Encode rows as the files of a zarr group."""

import json

import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from packsight_ingest.store.segments.packing import Packed, pack, pack_time
from packsight_models.protocol.signals import SIGNALS, Telemetry

SEGMENT_VERSION = 1

_CHUNK_VALUES = 1 << 19
"""The values in one chunk: 1 MiB of 16-bit cell voltages."""

_ZSTD_LEVEL = 3


def encode(vehicle_id: str, rows: Telemetry) -> dict[str, bytes]:
    """Build a segment in memory, and return the content of each of its files by name."""
    files: dict[str, Buffer] = {}
    attributes = {"packsight_segment_version": SEGMENT_VERSION, "vehicle": vehicle_id}
    group = zarr.create_group(MemoryStore(files), attributes=attributes)
    _add_array(group, "time", pack_time(rows.time), ["time"])

    dimension_sizes: dict[str, int] = {}
    for name, values in rows.signals.items():
        signal = SIGNALS.get(name)
        packed = pack(values)
        packed.attributes["units"] = signal.unit if signal else "1"
        dimensions = ["time"]
        if signal and signal.dimension:
            # Balancers may report fewer cells than the voltages do, and a dimension has one size.
            size = dimension_sizes.setdefault(signal.dimension, values.shape[1])
            dimensions.append(signal.dimension if size == values.shape[1] else f"{name}_{signal.dimension}")
        _add_array(group, name, packed, dimensions)

    for dimension, size in dimension_sizes.items():
        numbers = np.arange(1, size + 1, dtype=np.int16)
        _add_array(group, dimension, Packed(numbers, {}), [dimension])
    return _with_consolidated_metadata({name: buffer.to_bytes() for name, buffer in files.items()})


def _add_array(group: zarr.Group, name: str, packed: Packed, dimensions: list[str]) -> None:
    values = packed.values
    chunk_rows = min(len(values), max(1, _CHUNK_VALUES // values[0].size))
    array = group.create_array(
        name,
        shape=values.shape,
        dtype=values.dtype,
        chunks=(chunk_rows, *values.shape[1:]),
        compressors=[BloscCodec(cname="zstd", clevel=_ZSTD_LEVEL, shuffle="bitshuffle"), Crc32cCodec()],
        dimension_names=dimensions,
        attributes=packed.attributes,
        chunk_key_encoding={"name": "default", "separator": "."},
        # Every chunk is written, so that a missing one is damage and never a run of zeros.
        config={"write_empty_chunks": True},
    )
    array[...] = values


def _with_consolidated_metadata(files: dict[str, bytes]) -> dict[str, bytes]:
    """Copy each array's metadata into the group's, as `xarray.open_zarr` expects.

    zarr has a function for this, but it warns on every use.
    """
    array_metadata = {
        name.split("/")[0]: json.loads(content)
        for name, content in files.items()
        if name.endswith("/zarr.json")
    }
    group_metadata = json.loads(files["zarr.json"])
    group_metadata["consolidated_metadata"] = {
        "kind": "inline",
        "must_understand": False,
        "metadata": array_metadata,
    }
    return files | {"zarr.json": json.dumps(group_metadata).encode()}
