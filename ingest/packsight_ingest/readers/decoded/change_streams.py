"""Decode JSON Lines that tell only what has changed: Tesla's Fleet Telemetry, and COVESA VSS data points."""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC
from functools import partial
from typing import Any, NamedTuple

from packsight_ingest.readers.decoded.decoded_sheet import (
    NUMBER_LIST,
    Decoded,
    Record,
    RecordsSheet,
    numbered_lines,
)
from packsight_ingest.readers.text import TextFile, without_lone_surrogates
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.protocol.time_parsing import parse_iso_time

_MALFORMED_JSON_ERRORS = (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError)
"""What parsing raises when a line is not JSON, or is JSON of another shape."""


class _Change(NamedTuple):
    """The content of one line."""

    vehicle: str | None
    time_text: str
    values: dict[str, Any]

    @property
    def time_s(self) -> float:
        return parse_iso_time(self.time_text, UTC).timestamp()


class _VehicleState(NamedTuple):
    """The latest value of each of a vehicle's signals, and when it was last heard."""

    time_s: float
    values: Record


@dataclass(frozen=True)
class _StreamKind:
    """One source's lines, and the columns that its built-in mapping expects."""

    parse: Callable[[dict[str, Any]], _Change]
    time_column: str
    vehicle_column: str | None
    signal_types: Mapping[str, Any]

    @property
    def column_types(self) -> dict[str, Any]:
        text_columns = {name: str for name in (self.time_column, self.vehicle_column) if name}
        return {**text_columns, **self.signal_types}


def _parse_tesla(document: dict[str, Any]) -> _Change:
    """Read a record as the server's dispatchers send it, or in the flat form that its logger prints."""
    if isinstance(document.get("data"), list):
        values = {item["key"]: item.get("value") for item in document["data"]}
        return _Change(str(document["vin"]), document["createdAt"], values)
    flat = document.get("data", document)
    return _Change(str(flat["Vin"]), flat["CreatedAt"], flat)


def _parse_vss(document: dict[str, Any]) -> _Change:
    """Read one or more data points. VISS nests a point's value and time under `dp`, and others do not."""
    points = document.get("data", document)
    if not isinstance(points, list):
        points = [points]
    values = {point["path"].replace("/", "."): point.get("dp", point)["value"] for point in points}
    latest_time = max(point.get("dp", point)["ts"] for point in points)
    return _Change(None, latest_time, values)


_TESLA = _StreamKind(
    parse=_parse_tesla,
    time_column="createdAt",
    vehicle_column="vin",
    signal_types={
        "PackCurrent": float,
        "PackVoltage": float,
        "Soc": float,
        "BrickVoltageMax": float,
        "BrickVoltageMin": float,
        "ModuleTempMax": float,
        "ModuleTempMin": float,
        "Odometer": float,
    },
)

_VSS_BATTERY = "Vehicle.Powertrain.TractionBattery"
_VSS = _StreamKind(
    parse=_parse_vss,
    time_column="ts",
    vehicle_column=None,
    signal_types={
        f"{_VSS_BATTERY}.CurrentCurrent": float,
        f"{_VSS_BATTERY}.CurrentVoltage": float,
        f"{_VSS_BATTERY}.StateOfCharge.Current": float,
        f"{_VSS_BATTERY}.Temperature.Average": float,
        f"{_VSS_BATTERY}.Temperature.Min": float,
        f"{_VSS_BATTERY}.Temperature.Max": float,
        f"{_VSS_BATTERY}.CellVoltage.Min": float,
        f"{_VSS_BATTERY}.CellVoltage.Max": float,
        f"{_VSS_BATTERY}.CellVoltage.IdMin": float,
        f"{_VSS_BATTERY}.CellVoltage.CellVoltages": NUMBER_LIST,
        f"{_VSS_BATTERY}.Temperature.CellTemperature": NUMBER_LIST,
    },
)


def change_stream_sheet(text: TextFile, first_lines: Sequence[str]) -> RecordsSheet | None:
    """Return a sheet of full rows if the first lines are a stream of changes, and otherwise None."""
    for kind in (_TESLA, _VSS):
        if any(_parse_line(kind, line) for line in first_lines):
            return RecordsSheet(text.path, kind.column_types, partial(_decode, text, kind))
    return None


def _decode(text: TextFile, kind: _StreamKind) -> Iterator[Decoded]:
    """Yield a row for each line that changes one of the signals."""
    states: dict[str | None, _VehicleState] = {}
    for line in numbered_lines(text):
        parsed = _parse_line(kind, line.text)
        if parsed is None:
            yield line.number, "not a whole record with a time", line.fraction_read
            continue
        change, time_s = parsed
        changed_values = {
            name: _convert(change.values[name], column_type)
            for name, column_type in kind.signal_types.items()
            if name in change.values
        }
        values = _hold_values(states, change.vehicle, time_s, changed_values)
        if not changed_values:
            continue
        record = {**values, kind.time_column: change.time_text}
        if kind.vehicle_column:
            record[kind.vehicle_column] = change.vehicle and without_lone_surrogates(change.vehicle)
        yield line.number, record, line.fraction_read


def _hold_values(
    states: dict[str | None, _VehicleState], vehicle: str | None, time_s: float, changed_values: Record
) -> Record:
    """Update a vehicle's state, and return the values that hold at this time.

    A value holds until it changes, or until the vehicle has been silent for longer than a continuous log
    allows. A record that comes out of order gives only its own values.
    """
    previous = states.get(vehicle, _VehicleState(-math.inf, {}))
    if time_s < previous.time_s:
        return changed_values
    is_continuous = time_s - previous.time_s <= MAX_STEP_S
    values = previous.values | changed_values if is_continuous else changed_values
    states[vehicle] = _VehicleState(time_s, values)
    return values


def _parse_line(kind: _StreamKind, line: str) -> tuple[_Change, float] | None:
    """Return a line's content and its Unix time, or None if it is no record of this kind."""
    try:
        change = kind.parse(json.loads(line))
        return change, change.time_s
    except _MALFORMED_JSON_ERRORS:
        return None


def _convert(value: Any, column_type: Any) -> float | list[float | None] | None:
    if column_type is not NUMBER_LIST:
        return _as_float(value)
    return [_as_float(item) for item in value] if isinstance(value, list) else None


def _as_float(value: Any) -> float | None:
    # Tesla wraps a value in an object that names its type, such as {"doubleValue": 3.7}.
    if isinstance(value, dict):
        value = next(iter(value.values()), None)
    # Tesla's {"invalid": true} would otherwise become 1.
    if isinstance(value, bool):
        return None
    try:
        return float(value)
    except _MALFORMED_JSON_ERRORS:
        return None
