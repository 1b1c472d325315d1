"""Write telemetry to any number of vehicles, all or nothing."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from packsight_ingest.files.prefetch import prefetch_one
from packsight_ingest.store.catalog.database import Catalog
from packsight_ingest.store.catalog.vehicles import VehicleRepository
from packsight_ingest.store.entities import WriteCounts, check_vehicle_id
from packsight_ingest.store.identity import FleetIdentity
from packsight_ingest.store.segment_update import SegmentUpdate
from packsight_ingest.store.segments.backends import FolderBackend
from packsight_ingest.store.segments.files import SegmentFiles
from packsight_ingest.store.staging import Staging
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.errors import NotFound
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import SIGNALS, TIME_DTYPE, Telemetry


@dataclass
class _VehicleFacts:
    """What the calls of `Transaction.add` have stated about one vehicle."""

    spec: PackSpec = field(default_factory=PackSpec)
    simulated: bool = False


class Transaction:
    """Rows that become visible together, at `commit`. Use it in a `with` block.

    Nothing is locked while segments are written. If another writer changes one of the vehicles first,
    that vehicle's rows are merged again.

    Args:
        catalog: The fleet's catalog.
        files: The fleet's files.
        creates_vehicles: Whether a vehicle that the fleet does not have is added. Otherwise `commit` raises
            `NotFound`, so that rows on their way to a deleted or renamed vehicle do not bring it back.
    """

    def __init__(self, catalog: Catalog, files: SegmentFiles, creates_vehicles: bool) -> None:
        self._creates_vehicles = creates_vehicles
        self._catalog = catalog
        self._files = files
        self._staging = Staging(_spill_folder(files))
        self._vehicles: dict[str, _VehicleFacts] = {}
        self._rows_added = 0
        self._rows_merged = 0
        self._may_be_committed = False

    def __enter__(self) -> "Transaction":
        return self

    def __exit__(self, *_: object) -> None:
        self._staging.close()

    def add(
        self, vehicle_id: str, rows: Telemetry, spec: PackSpec | None = None, simulated: bool = False
    ) -> None:
        """Add rows to the transaction.

        Args:
            vehicle_id: The vehicle, which is created if it is new.
            rows: Telemetry in any order. It may be empty, to change only the nameplate.
            spec: The nameplate. Whatever it leaves out keeps its earlier value.
            simulated: Whether the rows are simulated.

        Raises:
            InputError: The text cannot be a vehicle's id.
        """
        check_vehicle_id(vehicle_id)
        facts = self._vehicles.setdefault(vehicle_id, _VehicleFacts())
        if spec:
            facts.spec = spec.over(facts.spec)
        facts.simulated = simulated or facts.simulated
        if len(rows):
            self._staging.add(vehicle_id, _with_stored_dtypes(rows))
            self._rows_added += len(rows)

    def commit(self, progress: Callable[[float], None] | None = None) -> dict[str, WriteCounts]:
        """Store all of the rows, and return what became of them, by vehicle id.

        Args:
            progress: Called with the fraction of the rows that have been merged.
        """
        if self._rows_added:
            FleetIdentity(self._catalog, self._files).confirm()
        updates: dict[str, SegmentUpdate] = {}
        try:
            while True:
                self._draft_missing_updates(updates, progress)
                outdated_ids = self._commit_if_current(updates)
                if not outdated_ids:
                    return {vehicle_id: updates[vehicle_id].counts for vehicle_id in self._vehicles}
                for vehicle_id in outdated_ids:
                    updates.pop(vehicle_id).abandon()
        except BaseException:
            # If the failure came as the catalog committed, the segments may be listed after all.
            if not self._may_be_committed:
                for update in updates.values():
                    update.abandon()
            raise

    def _draft_missing_updates(
        self, updates: dict[str, SegmentUpdate], progress: Callable[[float], None] | None
    ) -> None:
        for vehicle_id in self._vehicles:
            if vehicle_id in updates:
                continue
            update = SegmentUpdate(self._catalog, self._files, vehicle_id)
            # It is recorded before it writes anything, so that a failure deletes its files.
            updates[vehicle_id] = update
            for batch in prefetch_one(self._staging.batches(vehicle_id)):
                update.add(batch)
                self._rows_merged += len(batch)
                if progress:
                    progress(min(1.0, self._rows_merged / self._rows_added))

    def _commit_if_current(self, updates: dict[str, SegmentUpdate]) -> list[str]:
        """Commit all of the updates, or commit none and return the vehicles that others have changed."""
        with self._catalog.writing():
            if not self._creates_vehicles:
                self._check_vehicles_exist()
            outdated_ids = [vehicle_id for vehicle_id, update in updates.items() if not update.is_current()]
            if not outdated_ids:
                for vehicle_id, update in updates.items():
                    facts = self._vehicles[vehicle_id]
                    update.commit(facts.spec, facts.simulated)
                self._may_be_committed = True
        return outdated_ids

    def _check_vehicles_exist(self) -> None:
        for vehicle_id in self._vehicles:
            if VehicleRepository(self._catalog).find_registration(vehicle_id) is None:
                raise NotFound(f"The vehicle {vehicle_id!r} was deleted or renamed meanwhile.")


def _spill_folder(files: SegmentFiles) -> Path:
    if isinstance(files.backend, FolderBackend):
        return files.backend.root
    return Path(tempfile.gettempdir())


def _with_stored_dtypes(rows: Telemetry) -> Telemetry:
    signals: dict[str, Floats] = {
        name: np.asarray(values, SIGNALS[name].dtype) for name, values in rows.signals.items()
    }
    return Telemetry(np.asarray(rows.time, TIME_DTYPE), signals)
