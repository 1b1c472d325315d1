"""Delete the rows of the catalog that the retention settings no longer keep."""

import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import audit, deliveries, inbox, segments


class ExpiryRepository(Repository):
    """Each method deletes what is older than a time, and returns how much that was."""

    def delete_traces(self, before_us: int) -> int:
        """Unlist the segments of SoC traces that end before the time. A later sweep deletes their files."""
        old = segments.c.last_us < before_us
        return self._write(sa.delete(segments).where(segments.c.kind == "traces", old))

    def delete_set_aside_batches(self, before_us: int) -> int:
        return self._write(sa.delete(inbox).where(inbox.c.state == "aside", inbox.c.received_us < before_us))

    def delete_failed_deliveries(self, before_us: int) -> int:
        """A failed delivery's age counts from when it would have been tried next."""
        old = deliveries.c.due_us < before_us
        return self._write(sa.delete(deliveries).where(deliveries.c.state == "failed", old))

    def delete_audit_entries(self, before_us: int) -> int:
        return self._write(sa.delete(audit).where(audit.c.time_us < before_us))
