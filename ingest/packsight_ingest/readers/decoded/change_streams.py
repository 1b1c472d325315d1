"""JSON Lines that tell only what has changed: Tesla's Fleet Telemetry, and COVESA VSS data points."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeAlias

from packsight_ingest.readers.decoded.decoded_sheet import NUMBERS, Decoded, RecordsSheet, numbered_lines
from packsight_ingest.readers.text import TextFile

_Change: TypeAlias = tuple[str | None, str, dict[str, Any]]
"""The vehicle, the time, and the new values."""
_HELD_S = 400.0
_BATTERY = "Vehicle.Powertrain.TractionBattery."
_TESLA = dict.fromkeys(
    (
        "PackCurrent",
        "PackVoltage",
        "Soc",
        "BrickVoltageMax",
        "BrickVoltageMin",
        "ModuleTempMax",
        "ModuleTempMin",
        "Odometer",
    ),
    float,
)
_VSS: dict[str, Any] = {
    **{_BATTERY + name: float for name in ("CurrentCurrent", "CurrentVoltage", "StateOfCharge.Current")},
    **{f"{_BATTERY}Temperature.{name}": float for name in ("Average", "Min", "Max")},
    **{f"{_BATTERY}CellVoltage.{name}": float for name in ("Min", "Max", "IdMin")},
    **{_BATTERY + name: NUMBERS for name in ("CellVoltage.CellVoltages", "Temperature.CellTemperature")},
}
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError)


def changes_sheet(text: TextFile, lines: Sequence[str]) -> RecordsSheet | None:
    """None if the lines are of neither kind."""
    for parse, signals, fixed in ((_tesla, _TESLA, ("createdAt", "vin")), (_vss, _VSS, ("ts",))):
        if any(_parsed(parse, line) for line in lines):
            return RecordsSheet(
                text.path, dict.fromkeys(fixed, str) | signals, partial(_held, text, parse, signals, fixed)
            )
    return None


def _tesla(record: dict[str, Any]) -> _Change:
    """As the server's dispatchers send it, or as its logger prints it."""
    if isinstance(record.get("data"), list):
        return (
            str(record["vin"]),
            record["createdAt"],
            {own["key"]: own.get("value") for own in record["data"]},
        )
    flat = record.get("data", record)
    return str(flat["Vin"]), flat["CreatedAt"], flat


def _vss(record: dict[str, Any]) -> _Change:
    """A subscription's data points, as VISS gives them, or flat."""
    points = record.get("data", record)
    points = points if isinstance(points, list) else [points]
    values = {own["path"].replace("/", "."): own.get("dp", own)["value"] for own in points}
    return None, max(own.get("dp", own)["ts"] for own in points), values


def _parsed(parse: Callable[[dict[str, Any]], _Change], line: str) -> tuple[_Change, float] | None:
    try:
        change = parse(json.loads(line))
        time = datetime.fromisoformat(change[1])
        return change, time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    except _MALFORMED:
        return None


def _held(
    text: TextFile, parse: Callable[[dict[str, Any]], _Change], signals: dict[str, Any], fixed: Sequence[str]
) -> Iterator[Decoded]:
    """A value stands until it changes, or the vehicle falls silent. A late record gives only its own."""
    last: dict[str | None, tuple[float, dict[str, Any]]] = {}
    for number, line, share in numbered_lines(text):
        if not (found := _parsed(parse, line)):
            yield number, "not a whole record with a time", share
            continue
        (vehicle, time, changed), time_s = found
        values = {name: _value(changed[name], kind) for name, kind in signals.items() if name in changed}
        told, (then_s, before) = bool(values), last.get(vehicle, (-math.inf, {}))
        if time_s >= then_s:
            values = before | values if time_s - then_s <= _HELD_S else values
            last[vehicle] = time_s, values
        if told:
            name = vehicle and vehicle.encode(errors="replace").decode()
            yield number, values | dict(zip(fixed, (time, name), strict=False)), share


def _value(given: Any, kind: Any) -> Any:
    if kind is NUMBERS:
        return [_value(item, float) for item in given] if isinstance(given, list) else None
    given = next(iter(given.values()), None) if isinstance(given, dict) else given
    try:
        # Tesla's {"invalid": true} would else be 1.
        return None if isinstance(given, bool) else float(given)
    except _MALFORMED:
        return None
