"""The values that the store returns: vehicles, segments, results, checkpoints and counts of rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.timestamps import now_us

SegmentKind: TypeAlias = Literal["telemetry", "traces"]
"""What a vehicle's segment holds: its measured signals, or the SoC that was estimated from them."""

_MAX_ID_LENGTH = 200


@dataclass(frozen=True)
class Registration:
    """What the operator has stated about a vehicle, which need not have telemetry."""

    id: str
    spec: PackSpec
    simulated: bool
    records: dict[str, Any] | None
    """What the operator has entered besides the nameplate: workshop tests and the in-service date."""
    retired: np.datetime64 | None
    """When it left service, or will."""

    @property
    def is_retired(self) -> bool:
        return self.retired is not None and bool(self.retired <= np.datetime64(now_us(), "us"))


@dataclass(frozen=True)
class Vehicle(Registration):
    """A vehicle that has telemetry, with the totals of its segments.

    One whose rows have all expired has no `rows`, and its two times are those of the expired rows.
    """

    rows: int
    cells: int | None
    """The number of cell voltages reported."""
    first_time: np.datetime64
    last_time: np.datetime64
    data_version: str
    """Changes whenever the vehicle's telemetry does."""
    loss_version: str
    """Changes only when rows are removed or values overwritten."""
    expired_to: np.datetime64 | None
    """The time up to which its rows were deleted for their age, if any were."""
    pack_changed: np.datetime64 | None
    """When its pack was last changed, if the operator has recorded that."""


@dataclass(frozen=True)
class Segment:
    """One zarr group. A vehicle's segments of one kind never overlap in time."""

    id: str
    """Its path within the fleet."""
    first_time: np.datetime64
    last_time: np.datetime64
    rows: int
    signals: Mapping[str, int]
    """Each signal's number of cells or probes; 0 if it has one value a row."""


@dataclass(frozen=True)
class AnalysisFailure:
    """Why a vehicle's latest analysis gave no result."""

    cause: str
    failed_us: int
    attempts: int
    """The number of analyses in a row that have failed."""


@dataclass(frozen=True)
class StoredResult:
    """A vehicle's last result, and any failure since. It has a summary, a failure or both."""

    key: str
    """Identifies the inputs of the analysis, so that an unchanged vehicle can be skipped."""
    summary: dict[str, Any] | None
    outlook: dict[str, Any] | None
    """The forecasts, which follow from this result and those of the vehicle's peers."""
    failure: AnalysisFailure | None

    @property
    def error(self) -> str | None:
        """The cause of the failure, if no analysis of the vehicle has succeeded."""
        return self.failure.cause if self.failure and not self.summary else None


@dataclass(frozen=True)
class Checkpoint:
    """A point from which an analysis can resume. Any change to the rows before `until` drops it."""

    id: str
    """Its path within the fleet."""
    key: str
    """Identifies what the saved state depends on, besides those rows."""
    until: np.datetime64


@dataclass
class WriteCounts:
    """What became of the rows written. The first four counts add up to the number of rows."""

    stored: int = 0
    """Rows at a new instant."""
    present: int = 0
    """Rows that were stored already, and changed nothing."""
    updated: int = 0
    """Rows at an instant already stored, which added or changed a value."""
    repeated: int = 0
    """Rows merged into another of the same write, at the same instant."""
    conflicts: int = 0
    """Values that replaced a different one."""

    def add(self, other: "WriteCounts") -> None:
        self.stored += other.stored
        self.present += other.present
        self.updated += other.updated
        self.repeated += other.repeated
        self.conflicts += other.conflicts


def segments_not_in(segments: Iterable[Segment], others: Iterable[Segment]) -> list[Segment]:
    """Return those of `segments` whose id is not among `others`."""
    other_ids = {segment.id for segment in others}
    return [segment for segment in segments if segment.id not in other_ids]


def check_vehicle_id(vehicle_id: str) -> None:
    """Raise `InputError` unless the text can be a vehicle's id."""
    has_valid_length = 0 < len(vehicle_id) <= _MAX_ID_LENGTH
    if not (has_valid_length and vehicle_id.isprintable() and vehicle_id == vehicle_id.strip()):
        raise InputError(
            f"{vehicle_id[:_MAX_ID_LENGTH]!r} cannot be a vehicle's id: use 1 to {_MAX_ID_LENGTH} printable "
            "characters, with no space at either end."
        )
