"""Segments as zarr groups in the fleet's folder or bucket: write once, read, and sweep away."""

import hashlib
import re
import time
import uuid
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from packsight_ingest.store.entities import Segment, SegmentKind
from packsight_ingest.store.segments.backends import BackendUnreachable, StorageBackend
from packsight_ingest.store.segments.chunks import StoredArray, check_metadata, open_arrays
from packsight_ingest.store.segments.encoding import encode
from packsight_ingest.store.segments.packing import unpack, unpack_time
from packsight_models.numerics.arrays import Floats, Times
from packsight_models.protocol.errors import StorageError, Unavailable
from packsight_models.protocol.signals import Telemetry

_QUEUED_UPLOADS = "uploads/waiting/"
_CHECKPOINT_FOLDER = "checkpoints"
_CHECKPOINT_SUFFIX = ".state"
_CHECKPOINT_FILE = "state.safetensors"


class _SegmentPath(NamedTuple):
    """Where a segment is. It is the key of this module's caches."""

    backend: StorageBackend
    group: str

    def read_file(self, name: str) -> bytes:
        return self.backend.get(f"{self.group}/{name}")


class SegmentFiles:
    """The files of a fleet's segments and checkpoints. Which of them count is the catalog's to say."""

    def __init__(self, backend: StorageBackend) -> None:
        self.backend = backend

    def write(self, kind: SegmentKind, vehicle_id: str, rows: Telemetry) -> Segment:
        """Write rows in time order to a new group, durably. Readers see it once the catalog lists it."""
        stamp = re.sub(r"\W", "", str(rows.time[0].astype("datetime64[s]")))
        name = f"{kind}/{_folder_name(vehicle_id)}/{stamp}-{uuid.uuid4().hex[:16]}.zarr"
        self._write(name, encode(vehicle_id, rows))
        widths = {name: values.shape[1] if values.ndim > 1 else 0 for name, values in rows.signals.items()}
        return Segment(name, rows.time[0], rows.time[-1], len(rows), widths)

    def write_state(self, vehicle_id: str, state: bytes) -> str:
        """Write an analysis's checkpoint, and return its name, which holds its checksum."""
        group = f"{uuid.uuid4().hex[:16]}-{zlib.crc32(state):x}{_CHECKPOINT_SUFFIX}"
        name = f"{_CHECKPOINT_FOLDER}/{_folder_name(vehicle_id)}/{group}"
        self._write(name, {_CHECKPOINT_FILE: state})
        return name

    def read_state(self, name: str) -> bytes | None:
        """Return a checkpoint, or None if it is missing or damaged, since it can be worked out again."""
        with suppress(OSError):
            state = self.backend.get(f"{name}/{_CHECKPOINT_FILE}")
            if name.endswith(f"-{zlib.crc32(state):x}{_CHECKPOINT_SUFFIX}"):
                return state
        return None

    def _write(self, name: str, contents: Mapping[str, bytes]) -> None:
        try:
            self.backend.write(name, contents)
        except OSError as error:
            if not isinstance(error, BackendUnreachable):
                self.backend.delete(name)
            raise Unavailable(
                f"Cannot write in {self.backend}: {error.strerror}. {self.backend.advice}; "
                "the fleet is as it was."
            ) from error

    def read(
        self,
        segment: Segment,
        start: np.datetime64 | None = None,
        end: np.datetime64 | None = None,
        signals: Sequence[str] | None = None,
    ) -> Telemetry:
        """Return the rows from `start` up to, but not including, `end`. The arrays may be read-only."""
        path = _SegmentPath(self.backend, segment.id)
        with _reading(path):
            times = _times(path)
            first_row = 0 if start is None else int(np.searchsorted(times, start))
            stop_row = len(times) if end is None else int(np.searchsorted(times, end))
            rows = slice(first_row, stop_row)
            values = {
                name: _values(path, name, rows) if width else _column(path, name)[rows]
                for name, width in segment.signals.items()
                if signals is None or name in signals
            }
        return Telemetry(times[rows], values)

    def check(self, segment: Segment) -> None:
        """Read a whole segment afresh, and raise StorageError if it is damaged.

        Its metadata has no checksum, but is kept twice, so the two copies are compared.
        """
        self.forget()
        time = self.read(segment).time
        path = _SegmentPath(self.backend, segment.id)
        with _reading(path):
            check_metadata(path.read_file)
            if (len(time), time[0], time[-1]) != (segment.rows, segment.first_time, segment.last_time):
                raise ValueError("it is not as the catalog lists it")

    def scan(
        self,
        segments: Iterable[Segment],
        start: np.datetime64 | None,
        end: np.datetime64 | None,
        signals: Sequence[str] | None = None,
    ) -> Iterator[Telemetry]:
        """Yield the rows from `start` up to `end`, a segment at a time. No part is empty."""
        for segment in segments:
            if not overlaps(segment, start, end):
                continue
            # A segment that was cut to the time of one pack holds more rows than it says.
            after_last_row = segment.last_time + np.timedelta64(1, "us")
            part_start = segment.first_time if start is None else max(start, segment.first_time)
            part_end = after_last_row if end is None else min(end, after_last_row)
            part = self.read(segment, part_start, part_end, signals)
            if len(part):
                yield part

    def renew(self, added: Iterable[Segment], dropped: Iterable[Segment]) -> None:
        """Start the grace period afresh, just before the catalog lists or drops these."""
        for segment in added:
            with _reading(_SegmentPath(self.backend, segment.id)):
                self.backend.touch(segment.id)
        for segment in dropped:
            with suppress(OSError):
                self.backend.touch(segment.id)

    @staticmethod
    def forget() -> None:
        """Clear this process's caches, so that segments are read from their files again."""
        for cached in (_arrays, _times, _column):
            cached.cache_clear()

    def discard(self, segments: Iterable[Segment]) -> None:
        """Delete segments that were never listed."""
        for segment in segments:
            self.backend.delete(segment.id)

    def present_paths(self) -> set[str]:
        """Return the path of every segment and checkpoint that is in the storage, listed or not."""
        try:
            return set(self._touched_s())
        except OSError as error:
            raise _unreadable(self.backend, error) from error

    def sweep(self, kept: Collection[str], grace_s: float) -> None:
        """Delete the segments, checkpoints and queued uploads over `grace_s` old that are not `kept`."""
        with suppress(OSError):
            uploads = self.backend.touched_s("uploads").items()
            queued = {path: touched_s for path, touched_s in uploads if path.startswith(_QUEUED_UPLOADS)}
            for path, touched_s in (self._touched_s() | queued).items():
                if path not in kept and touched_s <= time.time() - grace_s:
                    self.backend.delete(path)

    def _touched_s(self) -> dict[str, float]:
        return {
            path: touched_s
            for kind in (*get_args(SegmentKind), _CHECKPOINT_FOLDER)
            for path, touched_s in self.backend.touched_s(kind).items()
            if path.endswith((".zarr", _CHECKPOINT_SUFFIX))
        }


def overlaps(segment: Segment, start: np.datetime64 | None, end: np.datetime64 | None) -> bool:
    """Tell whether a segment reaches into the range from `start` up to `end`. None is an open end."""
    ends_before = start is not None and segment.last_time < start
    starts_after = end is not None and segment.first_time >= end
    return not (ends_before or starts_after)


def is_in_folder_of(path: str, vehicle_id: str) -> bool:
    """Tell whether a segment or a checkpoint was written under this vehicle id."""
    return path.split("/")[1] == _folder_name(vehicle_id)


def _folder_name(vehicle_id: str) -> str:
    """Return a name that is safe in any path, and that no other vehicle id gives."""
    readable = re.sub(r"[^A-Za-z0-9-]+", "_", vehicle_id)[:40]
    return f"{readable}_{hashlib.sha256(vehicle_id.encode()).hexdigest()[:8]}"


def _unreadable(backend: StorageBackend, error: OSError) -> Unavailable:
    return Unavailable(f"Cannot read from {backend}: {error.strerror}. {backend.advice}.")


@contextmanager
def _reading(path: _SegmentPath) -> Iterator[None]:
    """Tell an unreachable backend from a damaged segment, and name the remedy for each."""
    try:
        yield
    except BackendUnreachable as error:
        raise _unreadable(path.backend, error) from error
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        remedy = (
            "`packsight analyze --full` writes it anew"
            if path.group.startswith("traces/")
            else "Restore a backup, or remove its time range with `packsight remove` and import that again"
        )
        raise StorageError(
            f"The segment {path.backend}/{path.group} is damaged or missing ({error}). {remedy}."
        ) from error


# Segments never change, so what was read stays true. The analysis reads each one for several blocks.
@lru_cache(maxsize=64)
def _arrays(path: _SegmentPath) -> dict[str, StoredArray]:
    return open_arrays(path.read_file)


@lru_cache(maxsize=8)
def _times(path: _SegmentPath) -> Times:
    array = _arrays(path)["time"]
    return _read_only(unpack_time(array.read(slice(None)), array.attributes))


@lru_cache(maxsize=48)
def _column(path: _SegmentPath, name: str) -> Floats:
    return _read_only(_values(path, name, slice(None)))


def _values(path: _SegmentPath, name: str, rows: slice) -> Floats:
    array = _arrays(path)[name]
    return unpack(array.read(rows), array.attributes, np.float32 if len(array.shape) > 1 else np.float64)


def _read_only(values: NDArray[Any]) -> NDArray[Any]:
    values.flags.writeable = False
    return values
