"""Write to any number of vehicles, all or nothing."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from packsight_ingest.files.prefetch import prefetch_one
from packsight_ingest.store.catalog.database import Catalog
from packsight_ingest.store.entities import WriteCounts, check_vehicle_id
from packsight_ingest.store.segment_update import SegmentUpdate
from packsight_ingest.store.segments.backends import FolderBackend
from packsight_ingest.store.segments.files import SegmentFiles
from packsight_ingest.store.staging import Staging
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import SIGNALS, TIME_DTYPE, Telemetry


class Transaction:
    """Nothing is locked while segments are written. If another writer commits first, the merge is redone."""

    def __init__(self, catalog: Catalog, files: SegmentFiles) -> None:
        self._catalog, self._files = catalog, files
        self._staging = Staging(
            files.backend.root if isinstance(files.backend, FolderBackend) else Path(tempfile.gettempdir())
        )
        self._stated: dict[str, tuple[PackSpec, bool]] = {}
        self._rows, self._committing = 0, False

    def __enter__(self) -> "Transaction":
        return self

    def __exit__(self, *_: object) -> None:
        self._staging.close()

    def add(
        self, vehicle_id: str, rows: Telemetry, spec: PackSpec | None = None, simulated: bool = False
    ) -> None:
        """Rows may come in any order."""
        check_vehicle_id(vehicle_id)
        earlier, was_simulated = self._stated.get(vehicle_id, (PackSpec(), False))
        self._stated[vehicle_id] = spec.over(earlier) if spec else earlier, simulated or was_simulated
        if len(rows):
            signals: dict[str, Floats] = {
                name: np.asarray(values, SIGNALS[name].dtype) for name, values in rows.signals.items()
            }
            self._staging.add(vehicle_id, Telemetry(np.asarray(rows.time, TIME_DTYPE), signals))
            self._rows += len(rows)

    def commit(self, progress: Callable[[float], None] | None = None) -> dict[str, WriteCounts]:
        revisions: dict[str, SegmentUpdate] = {}
        try:
            return self._commit(revisions, progress or (lambda share: None))
        except BaseException:
            # If the failure came as the catalog committed, the segments may be listed after all.
            if not self._committing:
                for revision in revisions.values():
                    revision.abandon()
            raise

    def _commit(
        self, revisions: dict[str, SegmentUpdate], progress: Callable[[float], None]
    ) -> dict[str, WriteCounts]:
        merged_rows = 0
        while True:
            for vehicle_id in [name for name in self._stated if name not in revisions]:
                with self._catalog.reading() as connection:
                    revisions[vehicle_id] = SegmentUpdate(connection, self._files, vehicle_id)
                for batch in prefetch_one(self._staging.batches(vehicle_id)):
                    revisions[vehicle_id].add(batch)
                    merged_rows += len(batch)
                    progress(min(1.0, merged_rows / self._rows))
            with self._catalog.writing() as connection:
                overtaken = [
                    name for name, revision in revisions.items() if not revision.is_current(connection)
                ]
                if not overtaken:
                    for vehicle_id, revision in revisions.items():
                        revision.commit(connection, *self._stated[vehicle_id])
                    self._committing = True
                    return {vehicle_id: revisions[vehicle_id].counts for vehicle_id in self._stated}
            for vehicle_id in overtaken:
                revisions.pop(vehicle_id).abandon()
