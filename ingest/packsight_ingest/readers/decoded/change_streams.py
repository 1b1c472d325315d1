"""Decode JSON Lines that tell only what has changed: Tesla's Fleet Telemetry, and COVESA VSS data points."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC
from functools import cached_property, partial
from typing import Any, NamedTuple

from packsight_ingest.readers.decoded.decoded_sheet import (
    NUMBER_LIST,
    Decoded,
    Record,
    RecordsSheet,
    numbered_lines,
)
from packsight_ingest.readers.decoded.held_values import HeldValues
from packsight_ingest.readers.sheet import NotTelemetry
from packsight_ingest.readers.text import TextFile, without_lone_surrogates
from packsight_models.protocol.time_parsing import parse_iso_time

_MALFORMED_JSON_ERRORS = (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError)
"""What parsing raises when a line is not JSON, or is JSON of another shape."""

_FAST_SIGNAL = re.compile("Voltage|PackCurrent|CurrentCurrent")
_JSON_KEY = re.compile(r'\w"\s*:')
_TESLA_SERVER_MARK = re.compile(r'"context"\s*:\s*"fleet-telemetry"')


class _Change(NamedTuple):
    """The values that one line gives for one instant."""

    vehicle: str | None
    time_text: str
    values: dict[str, Any]

    @property
    def time_s(self) -> float:
        return parse_iso_time(self.time_text, UTC).timestamp()


@dataclass(frozen=True)
class _StreamKind:
    """One source's lines, and the columns that its built-in mapping expects."""

    parse: Callable[[dict[str, Any]], list[_Change]]
    """Returns the changes in a line's object. There are none in a line about something else."""
    time_column: str
    vehicle_column: str | None
    signal_types: Mapping[str, Any]

    @cached_property
    def fast_signals(self) -> set[str]:
        """The currents and voltages, which may change much between two reports."""
        return {name for name in self.signal_types if _FAST_SIGNAL.search(name)}

    @property
    def column_types(self) -> dict[str, Any]:
        text_columns = {name: str for name in (self.time_column, self.vehicle_column) if name}
        return {**text_columns, **self.signal_types}

    def values_of(self, change: _Change) -> Record:
        return {
            name: _convert(change.values[name], column_type)
            for name, column_type in self.signal_types.items()
            if name in change.values
        }

    def record_of(self, change: _Change, values: Record) -> Record:
        """Add the change's time and vehicle to the values."""
        record = {**values, self.time_column: change.time_text}
        if self.vehicle_column:
            record[self.vehicle_column] = change.vehicle and without_lone_surrogates(change.vehicle)
        return record


def _parse_tesla(document: dict[str, Any]) -> list[_Change]:
    """Read a record as the server's dispatchers send it, or in the flat form that its logger prints."""
    data = document.get("data", document)
    if isinstance(data, list) and any("key" in item for item in data):
        values = {item["key"]: item.get("value") for item in data}
        return [_Change(str(document["vin"]), document["createdAt"], values)]
    is_vehicle_data = document.get("metadata", {}).get("txtype", "V") == "V"
    if is_vehicle_data and isinstance(data, dict) and "Vin" in data:
        return [_Change(str(data["Vin"]), data["CreatedAt"], data)]
    # The server also writes of its own work, and of vehicles' alerts, errors and connections.
    return []


def _parse_vss(document: dict[str, Any]) -> list[_Change]:
    """Read data points, in time order. VISS nests one or a list of them under `dp`, and others do not."""
    values_by_time: dict[str, dict[str, Any]] = defaultdict(dict)
    for signal in _as_list(document.get("data", document)):
        # A server's answer to a subscription has no path, and a request has no value.
        if "path" in signal and ("dp" in signal or "value" in signal):
            for point in _as_list(signal.get("dp", signal)):
                values_by_time[point["ts"]][signal["path"].replace("/", ".")] = point["value"]
    changes = [_Change(None, time_text, values) for time_text, values in values_by_time.items()]
    return sorted(changes, key=lambda change: change.time_s)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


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
        "NumBrickVoltageMin": float,
        "IsolationResistance": float,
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
        "Vehicle.TraveledDistance": float,
    },
)


def change_stream_sheet(text: TextFile, first_lines: Sequence[str]) -> RecordsSheet | None:
    """Return a sheet of full rows if the first lines are a stream of changes, and otherwise None.

    Raises:
        NotTelemetry: The file is the log of Tesla's server, but holds no vehicle's record.
    """
    kind = next((kind for kind in (_TESLA, _VSS) if _has_change(kind, first_lines)), None)
    # A server may log for hours before its first vehicle connects.
    if kind is None and any(_TESLA_SERVER_MARK.search(line) for line in first_lines):
        if not _has_change(_TESLA, (line.text for line in numbered_lines(text))):
            raise NotTelemetry(
                text.path,
                "a log of Tesla's Fleet Telemetry server with no vehicle's record",
                "Have the server dispatch the records of type V to its logger.",
            )
        kind = _TESLA
    return RecordsSheet(text.path, kind.column_types, partial(_decode, text, kind)) if kind else None


def records_of_changes(document: dict[str, Any]) -> list[Record]:
    """Return the records in one of Tesla's or VISS's messages, with no value held. Any other has none."""
    for kind in (_TESLA, _VSS):
        with suppress(*_MALFORMED_JSON_ERRORS):
            if changes := kind.parse(document):
                return [kind.record_of(change, kind.values_of(change)) for change in changes]
    return []


def _has_change(kind: _StreamKind, lines: Iterable[str]) -> bool:
    return any(_parse_line(kind, line) for line in lines)


def _decode(text: TextFile, kind: _StreamKind) -> Iterator[Decoded]:
    """Yield a row for each instant at which one of the signals changes."""
    held_values: dict[str | None, HeldValues] = defaultdict(HeldValues)
    for line in numbered_lines(text):
        for change, time_s in _parse_line(kind, line.text) or ():
            held_values[change.vehicle].learn_intervals(time_s, kind.fast_signals & change.values.keys())

    for line in numbered_lines(text):
        changes = _parse_line(kind, line.text)
        if changes is None:
            yield line.number, "not a whole record with a time", line.fraction_read
        for change, time_s in changes or ():
            changed_values = kind.values_of(change)
            values = held_values[change.vehicle].update(time_s, changed_values)
            if changed_values:
                yield line.number, kind.record_of(change, values), line.fraction_read


def _parse_line(kind: _StreamKind, line: str) -> list[tuple[_Change, float]] | None:
    """Return a line's changes with their Unix times, or None if it is a damaged record.

    A log may have a prefix before each record, and lines of plain text between them.
    """
    if _JSON_KEY.search(line) is None:
        return []
    try:
        document = json.loads(line[line.index("{") :])
        return [(change, change.time_s) for change in kind.parse(document)]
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
