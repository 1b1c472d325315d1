"""Segments as zarr groups in the fleet's folder or bucket: write once, read, and sweep away."""

import hashlib
import json
import re
import time
import uuid
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any, get_args

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from packsight_ingest.store.listing import Kind
from packsight_ingest.store.packing import Packed, pack, pack_time, unpack, unpack_time
from packsight_ingest.store.places import Place
from packsight_ingest.store.records import Segment
from packsight_models.arrays import Floats, Times
from packsight_models.errors import StorageError
from packsight_models.signals import SIGNALS, Telemetry

SEGMENT_VERSION = 1
_CHUNK_VALUES = 1 << 19
_ZSTD_LEVEL = 3

_Path = tuple[Place, str]


class SegmentFiles:
    def __init__(self, place: Place) -> None:
        self.place = place

    def write(self, kind: Kind, vehicle_id: str, rows: Telemetry) -> Segment:
        """Write rows in time order to a new group, durably. Readers see it once the catalog lists it."""
        stamp = re.sub(r"\W", "", str(rows.time[0].astype("datetime64[s]")))
        name = f"{kind}/{_folder_name(vehicle_id)}/{stamp}-{uuid.uuid4().hex[:16]}.zarr"
        try:
            self.place.write(name, _consolidated(_encode(vehicle_id, rows)))
        except OSError as error:
            self.place.delete(name)
            raise StorageError(
                f"Cannot write in {self.place}: {error.strerror}. Free some space or check its permissions; "
                "the fleet is as it was."
            ) from error
        widths = {name: values.shape[1] if values.ndim > 1 else 0 for name, values in rows.signals.items()}
        return Segment(name, rows.time[0], rows.time[-1], len(rows), widths)

    def read(
        self,
        segment: Segment,
        start: np.datetime64 | None = None,
        end: np.datetime64 | None = None,
        signals: Sequence[str] | None = None,
    ) -> Telemetry:
        """The rows from `start` up to, but without, `end`. The arrays may be read-only."""
        path = self.place, segment.id
        with _reading(path):
            times = _times(path)
            rows = slice(
                0 if start is None else int(np.searchsorted(times, start)),
                len(times) if end is None else int(np.searchsorted(times, end)),
            )
            values = {
                name: _values(path, name, rows) if width else _column(path, name)[rows]
                for name, width in segment.signals.items()
                if signals is None or name in signals
            }
        return Telemetry(times[rows], values)

    def scan(
        self,
        segments: Iterable[Segment],
        start: np.datetime64 | None,
        end: np.datetime64 | None,
        signals: Sequence[str] | None = None,
    ) -> Iterator[Telemetry]:
        for segment in segments:
            if overlaps(segment, start, end) and len(part := self.read(segment, start, end, signals)):
                yield part

    def renew(self, added: Iterable[Segment], dropped: Iterable[Segment]) -> None:
        """Start the grace period afresh, just before the catalog lists or drops these."""
        for segment in added:
            with _reading((self.place, segment.id)):
                self.place.touch(segment.id)
        for segment in dropped:
            with suppress(OSError):
                self.place.touch(segment.id)

    @staticmethod
    def forget() -> None:
        """Read from the disk again, and not from what this process remembers."""
        for cached in (_array, _times, _column):
            cached.cache_clear()

    def discard(self, segments: Iterable[Segment]) -> None:
        """Delete segments that were never listed."""
        for segment in segments:
            self.place.delete(segment.id)

    def sweep(self, listed: Collection[str], grace_s: float) -> None:
        for kind in get_args(Kind):
            with suppress(OSError):
                for name, touched_s in self.place.touched_s(kind).items():
                    if name.endswith(".zarr") and name not in listed and touched_s <= time.time() - grace_s:
                        self.place.delete(name)


def overlaps(segment: Segment, start: np.datetime64 | None, end: np.datetime64 | None) -> bool:
    return bool((start is None or segment.last_time >= start) and (end is None or segment.first_time < end))


def _folder_name(vehicle_id: str) -> str:
    readable = re.sub(r"[^A-Za-z0-9-]+", "_", vehicle_id)[:40]
    return f"{readable}_{hashlib.sha256(vehicle_id.encode()).hexdigest()[:8]}"


def _encode(vehicle_id: str, rows: Telemetry) -> dict[str, Buffer]:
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
    return files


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


@contextmanager
def _reading(path: _Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise StorageError(
            f"The segment {path[0]}/{path[1]} is damaged or missing ({error}). Restore it from a backup, "
            "or remove its time range with `packsight remove` and import that again."
        ) from error


# Segments never change, so what was read stays true. The analysis reads each one for several blocks.
@lru_cache(maxsize=64)
def _array(path: _Path, name: str) -> "zarr.Array[Any]":
    return zarr.Array.open(path[0].zarr(f"{path[1]}/{name}"))


@lru_cache(maxsize=8)
def _times(path: _Path) -> Times:
    array = _array(path, "time")
    return _frozen(unpack_time(np.asarray(array[:]), dict(array.attrs)))


@lru_cache(maxsize=48)
def _column(path: _Path, name: str) -> Floats:
    return _frozen(_values(path, name, slice(None)))


def _values(path: _Path, name: str, rows: slice) -> Floats:
    array = _array(path, name)
    return unpack(np.asarray(array[rows]), dict(array.attrs), np.float32 if array.ndim > 1 else np.float64)


def _frozen(values: NDArray[Any]) -> NDArray[Any]:
    values.flags.writeable = False
    return values
