"""The store's front: open a fleet, and read, write and remove its telemetry."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import sqlalchemy as sa

from packsight_ingest.store.catalog import schema
from packsight_ingest.store.catalog.alerts import AlertRepository
from packsight_ingest.store.catalog.database import Catalog
from packsight_ingest.store.catalog.results import PackTypeRepository, ResultRepository
from packsight_ingest.store.catalog.vehicles import find_vehicle, list_segments, list_vehicles
from packsight_ingest.store.entities import Segment, Vehicle, WriteCounts
from packsight_ingest.store.location import Location
from packsight_ingest.store.segment_update import SegmentUpdate
from packsight_ingest.store.segments.backends import BucketBackend, FolderBackend, StorageBackend
from packsight_ingest.store.segments.files import SegmentFiles
from packsight_ingest.store.transaction import Transaction
from packsight_models.protocol.errors import InputError, NotFound
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import Telemetry, concatenate

CATALOG_FILE = "catalog.sqlite"
GRACE_S = 6 * 3600.0
"""How long an unlisted segment is kept, for readers that listed it and writers that are about to."""


class Store:
    """Safe to use from many threads and processes at once. Time ranges include `start` and not `end`."""

    def __init__(self, root: Path | str, create: bool = False, location: Location | None = None) -> None:
        self.root = Path(root).absolute()
        self.location = location = location or Location.of(self.root)
        try:
            if location.database_url and location.bucket_url:
                pass
            elif create:
                self.root.mkdir(parents=True, exist_ok=True)
            elif not (self.root if location.database_url else self.root / CATALOG_FILE).exists():
                raise InputError(
                    f"There is no fleet in {self.root}. Start one with `packsight import`, "
                    "or name another folder with --fleet."
                )
        except OSError as error:
            raise InputError(f"{self.root} cannot hold a fleet: {error.strerror}. Check --fleet.") from error
        self.backend: StorageBackend = (
            BucketBackend(location.bucket_url) if location.bucket_url else FolderBackend(self.root)
        )
        self.catalog, self.files = (
            Catalog(self.root / CATALOG_FILE, location.database_url),
            SegmentFiles(self.backend),
        )
        self.catalog.migrate()
        self.results, self.pack_types = (
            ResultRepository(self.catalog, self.files),
            PackTypeRepository(self.catalog),
        )
        self.alerts = AlertRepository(self.catalog)

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared, (self.root, self.location)

    def __enter__(self) -> "Store":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.catalog.close()

    def vehicles(self) -> list[Vehicle]:
        with self.catalog.reading() as connection:
            return list_vehicles(connection)

    def vehicle(self, vehicle_id: str) -> Vehicle:
        with self.catalog.reading() as connection:
            vehicle = find_vehicle(connection, vehicle_id) if vehicle_id.isprintable() else None
        if vehicle is None:
            raise NotFound(f"The fleet has no vehicle {vehicle_id!r}. `packsight report` lists those it has.")
        return vehicle

    def amend_records(self, changes: Mapping[str, Callable[[dict[str, Any]], dict[str, Any]]]) -> None:
        """Pass each vehicle's records through its function: all of them, or on an error none."""
        table = schema.vehicles
        with self.catalog.writing() as connection:
            for vehicle_id, change in changes.items():
                records = change(self.vehicle(vehicle_id).records or {})
                connection.execute(sa.update(table).where(table.c.id == vehicle_id).values(records=records))

    def segments(self, vehicle_id: str) -> list[Segment]:
        with self.catalog.reading() as connection:
            segments = list_segments(connection, vehicle_id, "telemetry")
        if not segments:
            self.vehicle(vehicle_id)
        return segments

    def scan(
        self,
        vehicle_id: str,
        start: np.datetime64 | None = None,
        end: np.datetime64 | None = None,
        signals: Sequence[str] | None = None,
    ) -> Iterator[Telemetry]:
        """The rows as they stood at this call, a segment at a time."""
        return self.files.scan(self.segments(vehicle_id), start, end, signals)

    def read(
        self,
        vehicle_id: str,
        start: np.datetime64 | None = None,
        end: np.datetime64 | None = None,
        signals: Sequence[str] | None = None,
    ) -> Telemetry:
        return concatenate(list(self.scan(vehicle_id, start, end, signals)))

    def transaction(self) -> Transaction:
        return Transaction(self.catalog, self.files)

    def write(
        self,
        vehicle_id: str,
        parts: Iterable[Telemetry],
        spec: PackSpec | None = None,
        simulated: bool = False,
    ) -> WriteCounts:
        with self.transaction() as transaction:
            for part in parts:
                transaction.add(vehicle_id, part, spec, simulated)
            return transaction.commit().get(vehicle_id, WriteCounts())

    def remove(
        self, vehicle_id: str, start: np.datetime64 | None = None, end: np.datetime64 | None = None
    ) -> int:
        """Remove rows, and count them. The vehicle goes with its last row."""
        self.vehicle(vehicle_id)
        while True:
            with self.catalog.reading() as connection:
                revision = SegmentUpdate(connection, self.files, vehicle_id)
            removed = revision.cut(start, end)
            with self.catalog.writing() as connection:
                if revision.is_current(connection):
                    revision.commit(connection, PackSpec(), False)
                    return removed
            revision.abandon()

    def sweep(self, grace_s: float = GRACE_S) -> None:
        """Delete the segments that have been unlisted for `grace_s`: replaced, removed or left by a crash."""
        with self.catalog.reading() as connection:
            tables = schema.segments, schema.checkpoints
            listed = {name for table in tables for name in connection.scalars(sa.select(table.c.id))}
        self.files.sweep(listed, grace_s)


def _shared(root: Path, location: Location) -> Store:
    """A worker's tasks share their connections, for as long as the catalog is the same file."""
    try:
        return _connected(root, location, 0 if location.database_url else (root / CATALOG_FILE).stat().st_ino)
    except OSError:
        return Store(root, location=location)


@lru_cache(maxsize=4)
def _connected(root: Path, location: Location, _: int) -> Store:
    return Store(root, location=location)
