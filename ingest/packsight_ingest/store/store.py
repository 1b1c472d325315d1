"""Open a fleet, and read, write and remove its telemetry."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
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
from packsight_ingest.store.catalog.expiry import ExpiryRepository
from packsight_ingest.store.catalog.failures import FailureRepository
from packsight_ingest.store.catalog.feed_items import FeedItemRepository
from packsight_ingest.store.catalog.health_archive import HealthArchiveRepository
from packsight_ingest.store.catalog.inbox import InboxRepository
from packsight_ingest.store.catalog.jobs import JobRepository
from packsight_ingest.store.catalog.model_versions import ModelVersionRepository
from packsight_ingest.store.catalog.pack_types import PackTypeRepository
from packsight_ingest.store.catalog.packs import PackRepository
from packsight_ingest.store.catalog.passports import PassportRepository
from packsight_ingest.store.catalog.results import ResultRepository
from packsight_ingest.store.catalog.rollouts import RolloutRepository
from packsight_ingest.store.catalog.safety_checks import SafetyCheckRepository
from packsight_ingest.store.catalog.segments import SegmentRepository
from packsight_ingest.store.catalog.service_address import ServiceAddressRepository
from packsight_ingest.store.catalog.sign_in_failures import SignInFailureRepository
from packsight_ingest.store.catalog.signing import SigningRepository
from packsight_ingest.store.catalog.tokens import TokenRepository
from packsight_ingest.store.catalog.users import UserRepository
from packsight_ingest.store.catalog.vehicle_rows import VehicleRowsRepository
from packsight_ingest.store.catalog.vehicles import VehicleRepository
from packsight_ingest.store.entities import Registration, Segment, Vehicle, WriteCounts, check_vehicle_id
from packsight_ingest.store.identity import FleetIdentity, another_fleet, holds_a_fleet
from packsight_ingest.store.location import Location
from packsight_ingest.store.segment_update import SegmentUpdate
from packsight_ingest.store.segments.backends import BucketBackend, FolderBackend, StorageBackend
from packsight_ingest.store.segments.files import SegmentFiles, is_in_folder_of
from packsight_ingest.store.transaction import Transaction
from packsight_models.protocol.errors import Conflict, InputError, NotFound, PacksightError, Unavailable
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
        InputError: There is no fleet, it was written by a later release, or the files are another fleet's.
        StorageError: The catalog cannot be opened.
    """

    def __init__(self, root: Path | str, create: bool = False, location: Location | None = None) -> None:
        self.root = Path(root).absolute()
        self.location = location or Location.of(self.root)
        self.backend = _open_backend(self.root, self.location)
        self.files = SegmentFiles(self.backend)
        _prepare_folder(self.root, self.location, self.files, create)
        self.catalog = Catalog(self.root / CATALOG_FILE, self.location.database_url)
        self.identity = FleetIdentity(self.catalog, self.files)
        try:
            self.catalog.migrate()
            self.identity.check_on_opening()
        except PacksightError:
            self.close()
            raise

        self._vehicles = VehicleRepository(self.catalog)
        self._segments = SegmentRepository(self.catalog)
        self.alerts = AlertRepository(self.catalog)
        self.audit = AuditRepository(self.catalog)
        self.bundles = BundleRepository(self.catalog)
        self.deliveries = DeliveryRepository(self.catalog)
        self.devices = DeviceRepository(self.catalog)
        self.expiry = ExpiryRepository(self.catalog)
        self.failures = FailureRepository(self.catalog)
        self.feed_items = FeedItemRepository(self.catalog)
        self.health_archive = HealthArchiveRepository(self.catalog)
        self.inbox = InboxRepository(self.catalog)
        self.jobs = JobRepository(self.catalog)
        self.model_versions = ModelVersionRepository(self.catalog)
        self.pack_types = PackTypeRepository(self.catalog)
        self.packs = PackRepository(self.catalog)
        self.passports = PassportRepository(self.catalog)
        self.results = ResultRepository(self.catalog, self.files)
        self.rollouts = RolloutRepository(self.catalog)
        self.safety_checks = SafetyCheckRepository(self.catalog)
        self.service_address = ServiceAddressRepository(self.catalog)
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
            self.registration(vehicle_id)  # This raises NotFound for an unknown vehicle.
            raise NotFound(f"The vehicle {vehicle_id!r} has no telemetry. Import some, or enrol its agent.")
        return vehicle

    def registrations(self) -> list[Registration]:
        """Return every vehicle's registration, whether or not it has telemetry, in order of id."""
        return self._vehicles.registrations()

    def find_registration(self, vehicle_id: str) -> Registration | None:
        return self._vehicles.find_registration(vehicle_id)

    def registration(self, vehicle_id: str) -> Registration:
        """Return a vehicle's registration, or raise `NotFound` if the fleet does not know the vehicle."""
        registration = self.find_registration(vehicle_id)
        if registration is None:
            raise NotFound(
                f"The fleet has no vehicle {vehicle_id!r}. `packsight vehicles` lists those it has."
            )
        return registration

    def register(self, vehicle_id: str, spec: PackSpec, simulated: bool = False) -> None:
        """Add a vehicle, or correct its nameplate. Whatever `spec` leaves out keeps its stored value."""
        check_vehicle_id(vehicle_id)
        self._vehicles.register(vehicle_id, spec, simulated)

    def replace_nameplate(self, vehicle_id: str, spec: PackSpec) -> None:
        """Store a vehicle's nameplate as it is, so that what it leaves out is no longer stated."""
        self._vehicles.replace_nameplate(vehicle_id, spec)

    def amend_records(self, changes: Mapping[str, Callable[[dict[str, Any]], dict[str, Any]]]) -> None:
        """Pass each vehicle's records through its function. If any raises an error, nothing changes."""
        with self.catalog.writing():
            for vehicle_id, change in changes.items():
                records = self.registration(vehicle_id).records or {}
                self._vehicles.save_records(vehicle_id, change(records))
                self.packs.note_history_change(vehicle_id, changed_from=None, is_loss=False)

    def set_retired(self, vehicle_id: str, time: np.datetime64 | None) -> None:
        """Note when a vehicle left service, or with None that it is in service."""
        self._vehicles.set_retired(vehicle_id, time)

    def rename(self, vehicle_id: str, new_id: str) -> None:
        """Give a vehicle another id. Its files stay where they are.

        Raises:
            InputError: The vehicle is unknown, or the new id is not valid or is another vehicle's.
        """
        check_vehicle_id(new_id)
        with self.catalog.writing():
            self.registration(vehicle_id)  # This raises NotFound for an unknown vehicle.
            if self.find_registration(new_id):
                raise Conflict(f"The fleet already has a vehicle {new_id!r}. Choose another id.")
            VehicleRowsRepository(self.catalog).rename(vehicle_id, new_id)
            # Its result may give its pack type by the old name.
            self._vehicles.note_data_change(new_id, is_loss=False)

    def segments(self, vehicle_id: str) -> list[Segment]:
        """Return a vehicle's segments of telemetry in time order, or raise `NotFound`."""
        segments = self._segments.of_vehicle(vehicle_id, "telemetry")
        if not segments:
            self.vehicle(vehicle_id)  # This raises NotFound, unless its rows have expired.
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

    def transaction(self, creates_vehicles: bool = True) -> Transaction:
        """Begin a write of telemetry to any number of vehicles. `Transaction` describes the argument."""
        return Transaction(self.catalog, self.files, creates_vehicles)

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
        """Remove a vehicle's rows, and return their number. With neither bound, delete the vehicle."""
        if start is None and end is None:
            with self.deleting(vehicle_id) as removed:
                return removed
        self.registration(vehicle_id)  # This raises NotFound for an unknown vehicle.
        self.identity.confirm()
        while True:
            update = SegmentUpdate(self.catalog, self.files, vehicle_id)
            removed = update.cut(start, end)
            with self.catalog.writing():
                if update.is_current():
                    update.commit(PackSpec(), simulated=False)
                    return removed
            update.abandon()

    def expire(self, vehicle: Vehicle, cutoff: np.datetime64) -> int:
        """Delete a vehicle's rows before a time, keep its results, and return the number of rows.

        Nothing is deleted if its telemetry has changed since `vehicle` was read.
        """
        self.identity.confirm()
        update = SegmentUpdate(self.catalog, self.files, vehicle.id)
        removed = update.cut(None, cutoff)
        with self.catalog.writing():
            if removed and update.is_current() and self.find_vehicle(vehicle.id) == vehicle:
                update.commit_as_expiry(cutoff)
                return removed
        update.abandon()
        return 0

    @contextmanager
    def deleting(self, vehicle_id: str) -> Iterator[int]:
        """Delete a vehicle with its files, records, alerts, batches and tokens, and yield its count of rows.

        The `with` block is part of the transaction. The files are deleted once that has been committed, so do
        not call this inside another one.

        Raises:
            InputError: The vehicle is unknown, or another has a pack whose history is in its rows.
        """
        spared_paths = self.identity.confirm().spared_paths
        with self.catalog.writing():
            self.registration(vehicle_id)  # This raises NotFound for an unknown vehicle.
            for move in self.packs.moves_from(vehicle_id):
                if move.vehicle_id != vehicle_id:
                    raise Conflict(
                        f"The rows of {vehicle_id!r} hold the history of a pack that went to "
                        f"{move.vehicle_id!r}. Retire it instead, or first forget that pack change."
                    )
            vehicle = self.find_vehicle(vehicle_id)
            listed_before = self._segments.listed_paths()
            VehicleRowsRepository(self.catalog).delete(vehicle_id)
            its_paths = listed_before - self._segments.listed_paths()
            yield vehicle.rows if vehicle else 0
        for path in its_paths:
            self.backend.delete(path)
        self._delete_replaced_files(vehicle_id, spared_paths)

    def sweep(self, grace_s: float = GRACE_S) -> None:
        """Delete the files that have been unlisted for `grace_s`: replaced, removed or left by a failure."""
        with suppress(Unavailable):
            spared_paths = self.identity.confirm().spared_paths
            in_use = self._segments.listed_paths() | set(self.jobs.awaited_uploads())
            self.files.sweep(in_use | spared_paths, grace_s)

    def _delete_replaced_files(self, vehicle_id: str, spared_paths: frozenset[str]) -> None:
        """Delete the unlisted files that were written under a vehicle's id, without waiting for a sweep."""
        paths = {path for path in self.files.present_paths() if is_in_folder_of(path, vehicle_id)}
        # The lock keeps a new vehicle of this id from listing a file while it is being deleted.
        with self.catalog.writing():
            for path in paths - self._segments.listed_paths() - spared_paths:
                self.backend.delete(path)


def _prepare_folder(root: Path, location: Location, files: SegmentFiles, create: bool) -> None:
    """Create the fleet's folder, or check that it holds a fleet."""
    if location.database_url and location.bucket_url:
        return  # Nothing is kept in the folder.
    catalog_path = root / CATALOG_FILE
    required_path = root if location.database_url else catalog_path
    try:
        lacks_catalog = not (location.database_url or catalog_path.exists())
        # The second look finds a catalog that another process has made, with its files, since the first.
        if lacks_catalog and holds_a_fleet(files) and not catalog_path.exists():
            raise another_fleet(files.backend, str(catalog_path))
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
