"""What the catalog says about vehicles, segments and results."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec

_LONGEST_ID = 200


@dataclass(frozen=True)
class Vehicle:
    id: str
    spec: PackSpec
    simulated: bool
    rows: int
    cells: int | None
    """The number of cell voltages reported."""
    first_time: np.datetime64
    last_time: np.datetime64
    data_version: str
    """Changes whenever the vehicle's telemetry does."""
    loss_version: str
    """Changes only when rows are removed or values overwritten."""
    records: dict[str, Any] | None
    """What the operator has told of it besides its nameplate."""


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
class StoredResult:
    key: str
    """Names the inputs that it was worked out from."""
    summary: dict[str, Any] | None
    error: str | None
    analysed_at: datetime
    outlook: dict[str, Any] | None
    """What follows from this result and those of its peers."""


@dataclass(frozen=True)
class Checkpoint:
    """Where an analysis can go on from. Any change to the rows before `until` drops it."""

    id: str
    """Its path within the fleet."""
    key: str
    """Names all else that it depends on."""
    until: np.datetime64


@dataclass
class WriteCounts:
    """What became of the rows written. The first four add up to their number."""

    stored: int = 0
    present: int = 0
    updated: int = 0
    """Rows at an instant already stored, which added or changed a value."""
    repeated: int = 0
    """Rows merged into another of the same write, at the same instant."""
    conflicts: int = 0
    """Values that replaced a different one."""

    def add(self, other: "WriteCounts") -> None:
        for name, count in vars(other).items():
            setattr(self, name, getattr(self, name) + count)


def check_vehicle_id(vehicle_id: str) -> None:
    if (
        not (vehicle_id.isprintable() and 0 < len(vehicle_id) <= _LONGEST_ID)
        or vehicle_id != vehicle_id.strip()
    ):
        raise InputError(
            f"{vehicle_id[:_LONGEST_ID]!r} cannot be a vehicle's id: use 1 to {_LONGEST_ID} printable "
            "characters, with no space at either end."
        )
