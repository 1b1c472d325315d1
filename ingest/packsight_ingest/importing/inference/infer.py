"""Run the steps of inference on one file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from packsight_ingest.formats import Format
from packsight_ingest.formats.drafting import stated_column_error, with_number_placeholder
from packsight_ingest.formats.mapping import INFERRED_FORMAT
from packsight_ingest.formats.matching import is_unnamed_or_repeat
from packsight_ingest.importing.inference import vocabulary
from packsight_ingest.importing.inference.electrical_columns import choose_electrical_columns
from packsight_ingest.importing.inference.findings import Findings, quoted
from packsight_ingest.importing.inference.known_signs import KnownSigns
from packsight_ingest.importing.inference.names import ColumnName
from packsight_ingest.importing.inference.other_columns import (
    choose_other_columns,
    warn_of_doubtful_temperatures,
)
from packsight_ingest.importing.inference.physics import PhysicsCheck
from packsight_ingest.importing.inference.sample import Column, sample_columns
from packsight_ingest.importing.inference.selection import Selection
from packsight_ingest.importing.inference.structure import find_structure
from packsight_ingest.importing.inference.time_columns import choose_time
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.readers import NotTelemetry, Sheet, Table, name_key
from packsight_models.protocol.signals import SIGNALS, split_numbered_column

_LEADING_COLUMNS = 2
"""So many of the first columns may hold the time under any name."""
_MAX_SHARED_ROW_FRACTION = 0.9
"""Rows are joined if less than this fraction of a signal's readings are beside a current. By judgement."""
_MAX_NAMES_IN_ERROR = 30


def infer_mapping(
    sheets: Sequence[Sheet], options: ImportOptions, findings: Findings, known_signs: KnownSigns
) -> None:
    """Work out a file's mapping.

    Args:
        sheets: The result of `open_sheets`.
        options: What the user stated about the file.
        findings: Receives the mapping and all that is learnt on the way, which stays there after an error.
        known_signs: What the import's other files have shown of their current's sign.

    Raises:
        NotTelemetry: The file has no header, no time or no current.
        InputError: The file cannot be read, or lacks a column that the user named.
        SignNotYetKnown: See `KnownSigns.may_wait`.
    """
    structure = find_structure(sheets, options.table, options.columns.values())
    if structure is None:
        raise NotTelemetry(
            sheets[0].path,
            "no row names the columns of a table with values below it",
            "Add a header, or describe the columns in a mapping (docs/reference/formats.md).",
        )
    table = structure.table
    findings.names = [name.strip() for name in table.header.names]
    names = [ColumnName(name, table.unit(column)) for column, name in enumerate(findings.names)]
    findings.objections = {name.text: name.objection for name in names if name.quantity and name.objection}

    time_indices = _possible_time_columns(table, names, options)
    signal_indices = _possible_signal_columns(table, names, options)
    columns = sample_columns(
        table, time_indices | signal_indices, time_indices - signal_indices, options.table
    )
    vehicle_column = _vehicle_column(names, options, findings)
    time = choose_time(
        [column for column in columns if column.index in time_indices], structure, options, findings
    )
    readings = [column for column in columns if column.name.text != findings.columns.get("time")]
    selection = Selection(readings, table.header.keys, options, findings)
    choose_electrical_columns(selection)
    choose_other_columns(selection)

    for role, name in options.columns.items():
        if name and role not in findings.columns:
            raise stated_column_error(table.path, role, name, findings.names)
    if time is None or "current_a" not in selection.entries:
        raise _lacking_error(table, names, findings)

    document: dict[str, Any] = structure.mapping_keys | {
        "version": 1,
        "name": INFERRED_FORMAT,
        "vehicle_column": vehicle_column,
        "join_rows": "long" in structure.mapping_keys or _is_sparse(selection.chosen),
        "time": time.entry,
        "signals": {name: selection.entries[name] for name in SIGNALS if name in selection.entries},
    }
    findings.mapping = Format.model_validate(document)
    PhysicsCheck(document, selection, options, findings).settle(table, time, known_signs)
    warn_of_doubtful_temperatures(selection)
    findings.mapping = Format.model_validate(document)


def _stated_keys(options: ImportOptions, *roles: str) -> set[str]:
    return {name_key(options.columns[role]) for role in roles if options.columns.get(role)}


def _possible_time_columns(table: Table, names: Sequence[ColumnName], options: ImportOptions) -> set[int]:
    stated_keys = _stated_keys(options, "time")
    first_row = next((row for row in table.sheet.head[table.header.data_start :] if any(row)), ())
    return {
        column
        for column, name in enumerate(names)
        if name.text
        if name_key(name.text) in stated_keys
        or name.says(vocabulary.TIME)
        or name.says(vocabulary.DAY_NUMBER)
        or (column < _LEADING_COLUMNS and name.quantity is None)
        or (column < len(first_row) and ":" in first_row[column])
    }


def _possible_signal_columns(table: Table, names: Sequence[ColumnName], options: ImportOptions) -> set[int]:
    stated_keys = _stated_keys(options, *SIGNALS)
    keys = table.header.keys
    columns: set[int] = set()
    for column, name in enumerate(names):
        key = keys[column]
        is_stated = not stated_keys.isdisjoint((key, name_key(with_number_placeholder(name.text))))
        is_native = key in SIGNALS or split_numbered_column(key) is not None
        continues_run = column - 1 in columns and is_unnamed_or_repeat(key, "")
        is_named = name.quantity is not None and name.objection is None
        if is_stated or is_native or continues_run or is_named or name.words.isdecimal():
            columns.add(column)
    return columns


def _vehicle_column(names: Sequence[ColumnName], options: ImportOptions, findings: Findings) -> list[str]:
    if "vehicle" in options.columns:
        matches = [name.text for name in names if name_key(name.text) in _stated_keys(options, "vehicle")]
    else:
        matches = [name.text for name in names if name.says(vocabulary.VEHICLE)]
    if matches:
        findings.columns["vehicle"] = matches[0]
    return matches[:1]


def _is_sparse(chosen: dict[str, Column]) -> bool:
    """Tell whether any signal is often logged in rows that have no current."""
    current_rows = chosen["current_a"].row_numbers
    for column in chosen.values():
        # The sample of a rare signal reaches further into the file than that of the current.
        rows = column.row_numbers[column.row_numbers <= current_rows[-1]]
        if not len(rows) or np.isin(rows, current_rows).mean() < _MAX_SHARED_ROW_FRACTION:
            return True
    return False


def _lacking_error(table: Table, names: Sequence[ColumnName], findings: Findings) -> NotTelemetry:
    """Say which of the time and the current was not found, and what was taken not to be the current."""
    lacking = {"time": "the time", "current_a": "the battery's current"}
    lacking = {role: words for role, words in lacking.items() if role not in findings.columns}
    sentences = []
    if "current_a" in lacking:
        currents = [name for name in names if name.quantity == "current"]
        for name in currents[:3]:
            sentences.append(f"{name.text!r} is {name.objection or 'no column of readings'}.")
        sentences.append("Capacity and resistance cannot be measured without it.")
    sentences.append(
        f"The header has {quoted([name for name in findings.names if name], _MAX_NAMES_IN_ERROR)}."
    )
    sentences.append(f"If one of these is meant, name it with --column {next(iter(lacking))}=HEADER.")
    return NotTelemetry(table.path, f"no column holds {' or '.join(lacking.values())}", " ".join(sentences))
