"""The repository of failed analyses. A failure is kept beside the vehicle's last result."""

import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import analysis_failures, vehicles
from packsight_ingest.store.entities import AnalysisFailure
from packsight_models.protocol.timestamps import now_us


class FailureRepository(Repository):
    """A vehicle has at most one failure, which lasts until an analysis of it succeeds."""

    def all(self, vehicle_id: str | None = None) -> dict[str, AnalysisFailure]:
        """Return the fleet's failures or one vehicle's, by vehicle id."""
        query = sa.select(analysis_failures)
        if vehicle_id is not None:
            query = query.where(analysis_failures.c.vehicle_id == vehicle_id)
        return {
            row.vehicle_id: AnalysisFailure(row.cause, row.failed_us, row.attempts)
            for row in self._rows(query)
        }

    def record(self, vehicle_id: str, cause: str) -> None:
        """Note a failure, unless the vehicle was deleted or renamed during its analysis."""
        # PostgreSQL cannot store a NUL or a lone surrogate, which an error may quote from a damaged file.
        cause = cause.replace("\0", "").encode(errors="replace").decode()
        with self._catalog.writing():
            if self._first_row(sa.select(vehicles.c.id).where(vehicles.c.id == vehicle_id)) is None:
                return
            earlier = self.all(vehicle_id).get(vehicle_id)
            attempts = earlier.attempts + 1 if earlier else 1
            self.clear(vehicle_id)
            columns = {"vehicle_id": vehicle_id, "cause": cause, "failed_us": now_us(), "attempts": attempts}
            self._write(sa.insert(analysis_failures), columns)

    def clear(self, vehicle_id: str) -> None:
        self._write(sa.delete(analysis_failures).where(analysis_failures.c.vehicle_id == vehicle_id))
