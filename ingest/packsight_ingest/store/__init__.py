"""A fleet on disk: immutable zarr segments, and the SQL catalog that lists them."""

from packsight_ingest.store.entities import (
    AnalysisFailure,
    Checkpoint,
    Registration,
    Segment,
    StoredResult,
    Vehicle,
    WriteCounts,
    check_vehicle_id,
)
from packsight_ingest.store.store import Store
from packsight_ingest.store.transaction import Transaction

__all__ = [
    "AnalysisFailure",
    "Checkpoint",
    "Registration",
    "Segment",
    "Store",
    "StoredResult",
    "Transaction",
    "Vehicle",
    "WriteCounts",
    "check_vehicle_id",
]
