"""Open a fleet, and read, write and remove its telemetry."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from packsight_ingest.store.catalog.alerts import AlertRepository
from packsight_ingest.store.catalog.audit import AuditRepository
from packsight_ingest.store.catalog.bundles import BundleRepository
from packsight_ingest.store.catalog.database import Catalog
from packsight_ingest.store.catalog.deliveries import DeliveryRepository
from packsight_ingest.store.catalog.devices import DeviceRepository
from packsight_ingest.store.catalog.inbox import InboxRepository
from packsight_ingest.store.catalog.jobs import JobRepository
from packsight_ingest.store.catalog.model_versions import ModelVersionRepository
from packsight_ingest.store.catalog.pack_types import PackTypeRepository
from packsight_ingest.store.catalog.results import ResultRepository
from packsight_ingest.store.catalog.rollouts import RolloutRepository
from packsight_ingest.store.catalog.segments import SegmentRepository
from packsight_ingest.store.catalog.sign_in_failures import SignInFailureRepository
from packsight_ingest.store.catalog.signing import SigningRepository
from packsight_ingest.store.catalog.tokens import TokenRepository
from packsight_ingest.store.catalog.users import UserRepository
from packsight_ingest.store.catalog.vehicles import VehicleRepository
from packsight_ingest.store.entities import Segment, Vehicle, WriteCounts
from packsight_ingest.store.location import Location
from packsight_ingest.store.segment_update import SegmentUpdate
from packsight_ingest.store.segments.backends import BucketBackend, FolderBackend, StorageBackend
from packsight_ingest.store.segments.files import SegmentFiles
from packsight_ingest.store.transaction import Transaction
from packsight_models.protocol.errors import InputError, NotFound
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import Telemetry, concatenate
from packsight_models.protocol.timestamps import HOUR_S

CATALOG_FILE = "catalog.sqlite"
GRACE_S = 6 * HOUR_S
"""How long an unlisted segment is kept for readers that listed it and for writers that are about to.

It was chosen by judgement, to outlast any one read or import.
"""


class Store:
    """One fleet's data. It is safe to use from many threads and processes at once.

    Its methods handle vehicles and their telemetry, and their time ranges include `start` but not `end`.
    Everything else is reached through a repository, such as `store.jobs`. To make several changes stand
    or fall together, make them inside `with store.catalog.writing():`.

    Args:
        root: The fleet's folder.
        create: Whether to start a fleet if there is none.
        location: Where the catalog and the files are. By default the fleet's settings say.

    Raises:
        InputError: There is no fleet, or it was written by a later release.
        StorageError: The catalog cannot be opened.
    """

    def __init__(self, root: Path | str, create: bool = False, location: Location | None = None) -> None:
        self.root = Path(root).absolute()
        self.location = location or Location.of(self.root)
        _prepare_folder(self.root, self.location, create)
        self.backend = _open_backend(self.root, self.location)
        self.files = SegmentFiles(self.backend)
        self.catalog = Catalog(self.root / CATALOG_FILE, self.location.database_url)
        self.catalog.migrate()

        self._vehicles = VehicleRepository(self.catalog)
        self._segments = SegmentRepository(self.catalog)
        self.alerts = AlertRepository(self.catalog)
        self.audit = AuditRepository(self.catalog)
        self.bundles = BundleRepository(self.catalog)
        self.deliveries = DeliveryRepository(self.catalog)
        self.devices = DeviceRepository(self.catalog)
        self.inbox = InboxRepository(self.catalog)
        self.jobs = JobRepository(self.catalog)
        self.model_versions = ModelVersionRepository(self.catalog)
        self.pack_types = PackTypeRepository(self.catalog)
        self.results = ResultRepository(self.catalog, self.files)
        self.rollouts = RolloutRepository(self.catalog)
        self.sign_in_failures = SignInFailureRepository(self.catalog)
        self.signing = SigningRepository(self.catalog)
        self.tokens = TokenRepository(self.catalog)
        self.users = UserRepository(self.catalog)

    def __reduce__(self) -> tuple[Any, ...]:
        """Send only the fleet's location to a Dask worker, which opens the fleet for itself."""
        return _open_in_worker, (self.root, self.location)

    def __enter__(self) -> "Store":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.catalog.close()

    def vehicles(self) -> list[Vehicle]:
        """Return the vehicles that have telemetry, in order of id."""
        return self._vehicles.all()

    def find_vehicle(self, vehicle_id: str) -> Vehicle | None:
        """Return a vehicle, or None if it has no telemetry."""
        return self._vehicles.find(vehicle_id)

    def vehicle(self, vehicle_id: str) -> Vehicle:
        """Return a vehicle, or raise `NotFound` if it has no telemetry."""
        vehicle = self.find_vehicle(vehicle_id)
        if vehicle is None:
            raise NotFound(f"The fleet has no vehicle {vehicle_id!r}. `packsight report` lists those it has.")
        return vehicle

    def amend_records(self, changes: Mapping[str, Callable[[dict[str, Any]], dict[str, Any]]]) -> None:
        """Pass each vehicle's records through its function. If any raises an error, nothing changes."""
        with self.catalog.writing():
            for vehicle_id, change in changes.items():
                records = self.vehicle(vehicle_id).records or {}
                self._vehicles.save_records(vehicle_id, change(records))

    def segments(self, vehicle_id: str) -> list[Segment]:
        """Return a vehicle's segments of telemetry in time order, or raise `NotFound`."""
        segments = self._segments.of_vehicle(vehicle_id, "telemetry")
        if not segments:
            self.vehicle(vehicle_id)  # This raises NotFound.
        return segments

    def scan(
        self,
        vehicle_id: str,
        start: np.datetime64 | None = None,
        end: np.datetime64 | None = None,
        signals: Sequence[str] | None = None,
    ) -> Iterator[Telemetry]:
        """Yield a vehicle's rows a segment at a time, as they stood when this was called."""
        return self.files.scan(self.segments(vehicle_id), start, end, signals)

    def read(
        self,
        vehicle_id: str,
        start: np.datetime64 | None = None,
        end: np.datetime64 | None = None,
        signals: Sequence[str] | None = None,
    ) -> Telemetry:
        """Read a vehicle's rows into memory, with all signals or only those named."""
        return concatenate(list(self.scan(vehicle_id, start, end, signals)))

    def transaction(self) -> Transaction:
        """Begin a write of telemetry to any number of vehicles."""
        return Transaction(self.catalog, self.files)

    def write(
        self,
        vehicle_id: str,
        parts: Iterable[Telemetry],
        spec: PackSpec | None = None,
        simulated: bool = False,
    ) -> WriteCounts:
        """Write one vehicle's rows in one transaction. `Transaction.add` describes the arguments."""
        with self.transaction() as transaction:
            for part in parts:
                transaction.add(vehicle_id, part, spec, simulated)
            return transaction.commit().get(vehicle_id, WriteCounts())

    def remove(
        self, vehicle_id: str, start: np.datetime64 | None = None, end: np.datetime64 | None = None
    ) -> int:
        """Remove a vehicle's rows, and return their number. The vehicle is deleted with its last row."""
        self.vehicle(vehicle_id)  # This raises NotFound for an unknown vehicle.
        while True:
            update = SegmentUpdate(self.catalog, self.files, vehicle_id)
            removed = update.cut(start, end)
            with self.catalog.writing():
                if update.is_current():
                    update.commit(PackSpec(), simulated=False)
                    return removed
            update.abandon()

    def sweep(self, grace_s: float = GRACE_S) -> None:
        """Delete the segments that have been unlisted for `grace_s`: replaced, removed or left by a crash."""
        self.files.sweep(self._segments.listed_paths(), grace_s)


def _prepare_folder(root: Path, location: Location, create: bool) -> None:
    """Create the fleet's folder, or check that it holds a fleet."""
    if location.database_url and location.bucket_url:
        return  # Nothing is kept in the folder.
    required_path = root if location.database_url else root / CATALOG_FILE
    try:
        if create:
            root.mkdir(parents=True, exist_ok=True)
        elif not required_path.exists():
            raise InputError(
                f"There is no fleet in {root}. Start one with `packsight import`, "
                "or name another folder with --fleet."
            )
    except OSError as error:
        raise InputError(f"{root} cannot hold a fleet: {error.strerror}. Check --fleet.") from error


def _open_backend(root: Path, location: Location) -> StorageBackend:
    return BucketBackend(location.bucket_url) if location.bucket_url else FolderBackend(root)


def _open_in_worker(root: Path, location: Location) -> Store:
    """Return a store that the worker's tasks share, for as long as the catalog is the same file."""
    try:
        catalog_inode = 0 if location.database_url else (root / CATALOG_FILE).stat().st_ino
        return _cached_store(root, location, catalog_inode)
    except OSError:
        # Opening it the usual way raises the error that explains what is wrong.
        return Store(root, location=location)


@lru_cache(maxsize=4)
def _cached_store(root: Path, location: Location, catalog_inode: int) -> Store:
    """Open a store. The inode is only part of the cache's key, so that a replaced fleet is opened anew."""
    return Store(root, location=location)
