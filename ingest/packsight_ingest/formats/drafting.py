"""Change a mapping to read the columns that a user names."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from packsight_ingest.formats.mapping import Format
from packsight_ingest.formats.unit_names import unit_in_column_name
from packsight_ingest.readers import name_key
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import SIGNALS
from packsight_models.protocol.units import native_unit

ROLES = ("time", "vehicle", *SIGNALS)
"""What a column can be named as."""

_MAX_NAMES_SHOWN = 30
_MAX_NAME_CHARACTERS_SHOWN = 50


def with_number_placeholder(name: str) -> str:
    """Put {n} in place of a name's last number."""
    return re.sub(r"\d+(?=\D*$)", "{n}", name[: 10 * _MAX_NAME_CHARACTERS_SHOWN])


def numbered_runs(names: Sequence[str]) -> list[str]:
    """List the patterns, such as `Cell {n}`, that several names share apart from their last number."""
    counts = Counter(with_number_placeholder(name) for name in names if re.search(r"\d", name))
    return [pattern for pattern, count in counts.items() if count > 1]


def with_columns(base: Format, columns: Mapping[str, str], names: Sequence[str], path: Path) -> Format:
    """Return a format that reads other columns, and is otherwise the same.

    Args:
        base: The format.
        columns: The header for each role. That of cells or probes has {n}; an empty one leaves the role out.
        names: The file's header.
        path: The file, for messages.

    Raises:
        InputError: The file lacks one of the columns, or the time or the current is left out.
    """
    document = base.model_dump(exclude_defaults=True)
    signals = document["signals"]
    known_keys = {name_key(name) for name in (*names, *map(with_number_placeholder, names))}
    for role, column in columns.items():
        if column and name_key(column) not in known_keys:
            raise stated_column_error(path, role, column, names)
        if role == "vehicle":
            document["vehicle_column"] = [column] if column else []
        elif role == "time":
            kept = {key: value for key, value in document["time"].items() if key in ("zone", "date_column")}
            document["time"] = kept | {"column": column}
        elif not column:
            signals.pop(role, None)
        elif not _reads_column(signals.get(role, {}), column):
            signals[role] = _new_entry(role, column, names, signals.get(role, {}).get("sign"))
    try:
        return Format.model_validate(document)
    except ValidationError as error:
        raise InputError(f"--column: {error.errors()[0]['msg'].removeprefix('Value error, ')}.") from error


def stated_column_error(path: Path, role: str, column: str, names: Sequence[str]) -> InputError:
    """Build the error for a column that the user named, and that is absent or holds something else."""
    if name_key(column) in map(name_key, names):
        expected = "times" if role == "time" else f"values that can be {role}"
        return InputError(f"{path}: column {column!r} holds no {expected}. Check --column and --unit.")
    shown = ", ".join(repr(name[:_MAX_NAME_CHARACTERS_SHOWN]) for name in names[:_MAX_NAMES_SHOWN])
    return InputError(f"{path}: no column is named {column!r}. Give --column one of {shown}.")


def _reads_column(entry: Mapping[str, Any], column: str) -> bool:
    names = (*entry.get("column", ()), *entry.get("list_column", ()), *entry.get("numbered", ()))
    return name_key(column) in map(name_key, (*names, entry.get("run_from", "")))


def _new_entry(signal: str, column: str, names: Sequence[str], sign: str | None) -> dict[str, Any]:
    entry: dict[str, Any] = {
        "unit": unit_in_column_name(signal, column) or _default_units(signal),
        "sign": sign,
    }
    if SIGNALS[signal].dimension is None:
        return entry | {"column": column}
    if "{n}" not in column:
        return entry | {"list_column": column}
    counts_from_zero = any(column.replace("{n}", zero) in names for zero in ("0", "00", "000"))
    return entry | {"numbered": column, "first_number": 0 if counts_from_zero else 1}


def _default_units(signal: str) -> tuple[str, ...]:
    """Offer both common units where the values will tell them apart, and otherwise the native one."""
    if signal == "bms_soc":
        return ("fraction", "percent")
    if "voltage" in signal:
        return ("V", "mV")
    return (native_unit(signal),)
