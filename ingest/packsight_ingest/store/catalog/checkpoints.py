"""The repository of checkpoints: where each vehicle's analysis can resume."""

import numpy as np
import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import checkpoints
from packsight_ingest.store.catalog.segments import microseconds, select_segments
from packsight_ingest.store.entities import Checkpoint, Segment


class CheckpointRepository(Repository):
    """A vehicle has at most one checkpoint."""

    def find_with_traces(self, vehicle_id: str, key: str) -> tuple[Checkpoint | None, list[Segment]]:
        """Return the checkpoint that has this key, and the vehicle's traces at the same moment."""
        query = sa.select(checkpoints).where(checkpoints.c.vehicle_id == vehicle_id, checkpoints.c.key == key)
        with self._catalog.reading() as connection:
            row = connection.execute(query).first()
            traces = select_segments(connection, vehicle_id, "traces")
        if row is None:
            return None, traces
        return Checkpoint(id=row.id, key=key, until=np.datetime64(row.until_us, "us")), traces

    def covers(self, vehicle_id: str, time: np.datetime64) -> bool:
        until_us = self._scalar(
            sa.select(checkpoints.c.until_us).where(checkpoints.c.vehicle_id == vehicle_id)
        )
        return until_us is not None and until_us >= microseconds(time)

    def add(self, vehicle_id: str, checkpoint: Checkpoint) -> None:
        columns = {
            "vehicle_id": vehicle_id,
            "id": checkpoint.id,
            "key": checkpoint.key,
            "until_us": microseconds(checkpoint.until),
        }
        self._write(sa.insert(checkpoints), columns)

    def delete(self, vehicle_id: str) -> None:
        self._write(sa.delete(checkpoints).where(checkpoints.c.vehicle_id == vehicle_id))

    def invalidate(self, vehicle_id: str, changed_from: np.datetime64) -> None:
        """Delete the vehicle's checkpoint if it rests on rows from `changed_from` on."""
        outdated = checkpoints.c.until_us > microseconds(changed_from)
        self._write(sa.delete(checkpoints).where(checkpoints.c.vehicle_id == vehicle_id, outdated))
