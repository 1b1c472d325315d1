"""Guess what an unknown file's columns are, and turn such choices into a mapping."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import ValidationError

from packsight_ingest.formats.mapping import REQUIRED_SIGNALS, Format
from packsight_ingest.formats.units import unit_name, units_of
from packsight_ingest.readers import Sheet, name_key
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import SIGNALS

_LOW, _HIGH = r"(?=.*(min|low))", r"(?=.*(max|high))"
_VOLTS, _HEAT = r"(?=.*(volt|spannung|(^|_)m?[uv](_|$)))", r"(?=.*temp)"
_NOT_THE_PACKS = r"(?!.*(min|max|low|high|limit|ambient|outside|cabin|motor|aux|12v|charger))"
_NAMES = {
    "time": r"(?=.*(time|date|zeit|utc|^ts$))",
    "vehicle": r"(vehicle|vin|bus|car|unit|asset)(_?(id|no|name|number))?$",
    "cell_voltage_min_v": _LOW + _VOLTS + r"(?!.*(index|number|_no|_id))",
    "cell_voltage_max_v": _HIGH + _VOLTS + r"(?!.*(index|number|_no|_id))",
    "temperature_min_c": _LOW + _HEAT,
    "temperature_max_c": _HIGH + _HEAT,
    "bms_soc": _NOT_THE_PACKS + r"(?=.*(soc|state_?of_?charge))",
    "current_a": _NOT_THE_PACKS + r"(?=.*(current|amps|strom|(^|_)i(_|$)))",
    "voltage_v": _NOT_THE_PACKS + r"(?!.*cell)" + _VOLTS,
    "temperature_c": _NOT_THE_PACKS + _HEAT,
    "odometer_km": r"(?=.*(odo|mileage))",
}
_RUNS = {"probe_temperature_c": _HEAT, "cell_voltage_v": rf"(?!.*(temp|bal))({_VOLTS}|.*cell)"}
# Where the values themselves tell the unit.
_EVIDENT = {"bms_soc": ("fraction", "percent"), **{n: ("V", "mV") for n in SIGNALS if "voltage" in n}}
ROLES = (*_NAMES, *_RUNS)
"""What a column can be chosen as."""


class ColumnChoice(NamedTuple):
    """For cells and probes `column` has {n} for the number. Without a unit, the usual one is taken."""

    column: str
    unit: str | None = None


def likely_header(sheets: Sequence[Sheet]) -> list[str]:
    """The widest row of names."""
    rows = (row for sheet in sheets for row in sheet.head[:50])
    worded = (row for row in rows if not any(re.match(r"\W*\d", field) for field in row))
    return [name.strip() for name in max(worded, key=lambda row: len(set(filter(None, row))), default=[])]


def numbered_runs(names: Sequence[str]) -> list[str]:
    counts = Counter(re.sub(r"\d+(?=\D*$)", "{n}", name) for name in names if re.search(r"\d", name))
    return [pattern for pattern, count in counts.items() if count > 1]


def guess_columns(names: Sequence[str]) -> dict[str, ColumnChoice]:
    """A role that two columns would fit is left out."""
    runs, found = numbered_runs(names), dict[str, ColumnChoice]()
    single = [name for name in names if re.sub(r"\d+(?=\D*$)", "{n}", name) not in runs]
    for role, pattern in (_NAMES | _RUNS).items():
        taken = {choice.column for choice in found.values()}
        fitting = [
            n
            for n in (runs if role in _RUNS else single)
            if re.match(pattern, name_key(n)) and n not in taken
        ]
        if len(fitting) == 1:
            last = name_key(fitting[0]).rpartition("_")[2]
            found[role] = ColumnChoice(fitting[0], unit_name(role, last) if role in SIGNALS else None)
    return found


def mapping_of(
    choices: Mapping[str, ColumnChoice], names: Sequence[str], base: Format | None = None
) -> Format:
    """`base` with these columns in place of its own. An empty column leaves that signal out."""
    document: dict[str, Any] = (
        base.model_dump(exclude_defaults=True) if base else {"version": 1, "name": "drafted", "signals": {}}
    )
    for role, (column, unit) in choices.items():
        if role == "vehicle":
            document["vehicle_column"] = [column] if column else []
        elif role == "time":
            document["time"] = {"column": column} if column else None
        elif not column:
            document["signals"].pop(role, None)
        else:
            own = document["signals"].get(role, {})
            known = (
                *own.get("column", ()),
                *own.get("list_column", ()),
                own.get("numbered"),
                own.get("run_from"),
            )
            same = name_key(column) in {name_key(name) for name in known if name}
            source = own if same else _source(role, column, names)
            document["signals"][role] = source | ({"unit": unit, "unit_at_most": {}} if unit else {})
    lacking = ["time"] * (not document.get("time")) + [
        s for s in REQUIRED_SIGNALS if s not in document["signals"]
    ]
    if lacking:
        raise InputError(f"Say which column holds {' and '.join(lacking)}.")
    try:
        return Format.model_validate(document)
    except ValidationError as error:
        raise InputError(f"{error.errors()[0]['msg'].removeprefix('Value error, ')}.") from error


def _source(signal: str, column: str, names: Sequence[str]) -> dict[str, Any]:
    source: dict[str, Any] = {"unit": _EVIDENT.get(signal, next(iter(units_of(signal))))}
    if SIGNALS[signal].dimension:
        from_zero = any(column.replace("{n}", "0" * digits) in names for digits in (1, 2, 3))
        return source | {"numbered": column, "first_number": 0 if from_zero else 1}
    return source | {"column": column} | ({"sign": "charge-positive"} if signal == "current_a" else {})
