"""Guess what an unknown file's columns are, and turn such choices into a mapping."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import ValidationError

from packsight_ingest.formats.mapping import REQUIRED_SIGNALS, Format
from packsight_ingest.formats.unit_names import unit_in_column_name
from packsight_ingest.readers import Sheet, name_key
from packsight_ingest.readers.sheet import starts_with_digit
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import SIGNALS
from packsight_models.protocol.units import native_unit

# These patterns are matched against a name's `name_key`. Each is a lookahead, so that joining two of them
# demands both, in any order.
_SAYS_MINIMUM = r"(?=.*(min|low))"
_SAYS_MAXIMUM = r"(?=.*(max|high))"
_SAYS_VOLTAGE = r"(?=.*(volt|spannung|(^|_)m?[uv](_|$)))"
_SAYS_TEMPERATURE = r"(?=.*temp)"
_NOT_A_CELL_NUMBER = r"(?!.*(index|number|_no|_id))"
_NOT_ANOTHER_QUANTITY = r"(?!.*(min|max|low|high|limit|ambient|outside|cabin|motor|aux|12v|charger))"

_SINGLE_COLUMN_PATTERNS = {
    "time": r"(?=.*(time|date|zeit|utc|^ts$))",
    "vehicle": r"(vehicle|vin|bus|car|unit|asset)(_?(id|no|name|number))?$",
    "cell_voltage_min_v": _SAYS_MINIMUM + _SAYS_VOLTAGE + _NOT_A_CELL_NUMBER,
    "cell_voltage_max_v": _SAYS_MAXIMUM + _SAYS_VOLTAGE + _NOT_A_CELL_NUMBER,
    "temperature_min_c": _SAYS_MINIMUM + _SAYS_TEMPERATURE,
    "temperature_max_c": _SAYS_MAXIMUM + _SAYS_TEMPERATURE,
    "bms_soc": _NOT_ANOTHER_QUANTITY + r"(?=.*(soc|state_?of_?charge))",
    "current_a": _NOT_ANOTHER_QUANTITY + r"(?=.*(current|amps|strom|(^|_)i(_|$)))",
    "voltage_v": _NOT_ANOTHER_QUANTITY + r"(?!.*cell)" + _SAYS_VOLTAGE,
    "temperature_c": _NOT_ANOTHER_QUANTITY + _SAYS_TEMPERATURE,
    "odometer_km": r"(?=.*(odo|mileage))",
}
_NUMBERED_COLUMN_PATTERNS = {
    "probe_temperature_c": _SAYS_TEMPERATURE,
    "cell_voltage_v": rf"(?!.*(temp|bal))({_SAYS_VOLTAGE}|.*cell)",
}

ROLES = (*_SINGLE_COLUMN_PATTERNS, *_NUMBERED_COLUMN_PATTERNS)
"""What a column can be chosen as: the time, the vehicle or a signal. They are guessed in this order."""

_HEADER_SEARCH_ROWS = 50


class ColumnChoice(NamedTuple):
    """The column that a guess or a user gives to a role."""

    column: str
    """For cells and probes, this has {n} in place of the number. Empty means that the role has no column."""
    unit: str | None = None
    """Without one, the values decide where they can, and otherwise the native unit is assumed."""


def likely_header(sheets: Sequence[Sheet]) -> list[str]:
    """Return the row near the top that has the most different names and no numbers."""
    rows = (row for sheet in sheets for row in sheet.head[:_HEADER_SEARCH_ROWS])
    rows_of_names = (row for row in rows if not any(map(starts_with_digit, row)))
    header = max(rows_of_names, key=lambda row: len({name for name in row if name}), default=[])
    return [name.strip() for name in header]


def numbered_runs(names: Sequence[str]) -> list[str]:
    """List the patterns, such as `Cell {n}`, that several names share apart from their last number."""
    counts = Counter(_with_number_placeholder(name) for name in names if re.search(r"\d", name))
    return [pattern for pattern, count in counts.items() if count > 1]


def guess_columns(names: Sequence[str]) -> dict[str, ColumnChoice]:
    """Guess the column of each role from a header. A role that two columns would fit is left out."""
    numbered_names = numbered_runs(names)
    single_names = [name for name in names if _with_number_placeholder(name) not in numbered_names]
    choices: dict[str, ColumnChoice] = {}
    for role, pattern in (_SINGLE_COLUMN_PATTERNS | _NUMBERED_COLUMN_PATTERNS).items():
        candidates = numbered_names if role in _NUMBERED_COLUMN_PATTERNS else single_names
        taken = {choice.column for choice in choices.values()}
        matches = [name for name in candidates if name not in taken and re.match(pattern, name_key(name))]
        if len(matches) == 1:
            unit = unit_in_column_name(role, matches[0]) if role in SIGNALS else None
            choices[role] = ColumnChoice(matches[0], unit)
    return choices


def build_mapping(
    choices: Mapping[str, ColumnChoice], names: Sequence[str], base: Format | None = None
) -> Format:
    """Build the mapping that reads these columns.

    Args:
        choices: The column for each role.
        names: The file's header.
        base: A format to start from, whose other entries are kept.

    Raises:
        InputError: The time, current or voltage has no column, or a choice does not suit its signal.
    """
    document: dict[str, Any] = {"version": 1, "name": "drafted", "signals": {}}
    if base is not None:
        document = base.model_dump(exclude_defaults=True)
    signals = document["signals"]
    for role, choice in choices.items():
        if role == "vehicle":
            document["vehicle_column"] = [choice.column] if choice.column else []
        elif role == "time":
            document["time"] = {"column": choice.column} if choice.column else None
        elif choice.column:
            signals[role] = _signal_entry(role, choice, names, base_entry=signals.get(role, {}))
        else:
            signals.pop(role, None)

    missing = [] if document.get("time") else ["time"]
    missing += [signal for signal in REQUIRED_SIGNALS if signal not in signals]
    if missing:
        raise InputError(f"Say which column holds {' and '.join(missing)}.")
    try:
        return Format.model_validate(document)
    except ValidationError as error:
        raise InputError(f"{error.errors()[0]['msg'].removeprefix('Value error, ')}.") from error


def _with_number_placeholder(name: str) -> str:
    return re.sub(r"\d+(?=\D*$)", "{n}", name)


def _signal_entry(
    signal: str, choice: ColumnChoice, names: Sequence[str], base_entry: dict[str, Any]
) -> dict[str, Any]:
    """Write a signal's entry. If the base format reads the same column, its scale and codes are kept."""
    base_names = (
        *base_entry.get("column", ()),
        *base_entry.get("list_column", ()),
        *base_entry.get("numbered", ()),
        base_entry.get("run_from"),
    )
    is_same_column = name_key(choice.column) in {name_key(name) for name in base_names if name}
    entry = base_entry if is_same_column else _new_entry(signal, choice.column, names)
    if choice.unit:
        return entry | {"unit": choice.unit, "unit_at_most": {}}
    return entry


def _new_entry(signal: str, column: str, names: Sequence[str]) -> dict[str, Any]:
    entry: dict[str, Any] = {"unit": _default_units(signal)}
    if SIGNALS[signal].dimension:
        counts_from_zero = any(column.replace("{n}", zero) in names for zero in ("0", "00", "000"))
        entry["numbered"] = column
        entry["first_number"] = 0 if counts_from_zero else 1
    else:
        entry["column"] = column
    if signal == "current_a":
        entry["sign"] = "charge-positive"
    return entry


def _default_units(signal: str) -> tuple[str, ...]:
    """Offer both common units where the values will tell them apart, and otherwise the native one."""
    if signal == "bms_soc":
        return ("fraction", "percent")
    if "voltage" in signal:
        return ("V", "mV")
    return (native_unit(signal),)
