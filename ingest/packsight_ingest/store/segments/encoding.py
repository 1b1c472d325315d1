"""Rows as the files of a zarr group."""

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
_ZSTD_LEVEL = 3


def encode(vehicle_id: str, rows: Telemetry) -> dict[str, bytes]:
    files: dict[str, Buffer] = {}
    attributes = {"packsight_segment_version": SEGMENT_VERSION, "vehicle": vehicle_id}
    group = zarr.create_group(MemoryStore(files), attributes=attributes)

    def add(name: str, packed: Packed, dimensions: list[str]) -> None:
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

    add("time", pack_time(rows.time), ["time"])
    widths: dict[str, int] = {}
    for name, values in rows.signals.items():
        signal, packed = SIGNALS.get(name), pack(values)
        packed.attributes["units"] = signal.unit if signal else "1"
        if signal and signal.dimension:
            # Balancers may report fewer cells than the voltages do, and a dimension has one length.
            same = widths.setdefault(signal.dimension, values.shape[1]) == values.shape[1]
            add(name, packed, ["time", signal.dimension if same else f"{name}_{signal.dimension}"])
        else:
            add(name, packed, ["time"])
    for dimension, width in widths.items():
        add(dimension, Packed(np.arange(1, width + 1, dtype=np.int16), {}), [dimension])
    return _consolidated(files)


def _consolidated(files: dict[str, Buffer]) -> dict[str, bytes]:
    contents = {key: buffer.to_bytes() for key, buffer in files.items()}
    # Consolidated, as `xarray.open_zarr` expects; zarr's own call for it warns on every use.
    arrays = {
        key.split("/")[0]: json.loads(data) for key, data in contents.items() if key.endswith("/zarr.json")
    }
    consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
    group = json.loads(contents["zarr.json"]) | {"consolidated_metadata": consolidated}
    contents["zarr.json"] = json.dumps(group).encode()
    return contents
