"""Read a file as an import would, but store nothing, to show what is in it and what stands in the way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from packsight_ingest.formats import ColumnLayout, CurrentSign, Format, builtin_formats, recognise
from packsight_ingest.formats.drafting import ColumnChoice, build_mapping, guess_columns, likely_header
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.reading import FileReader
from packsight_ingest.readers import NotTelemetry, Sheet, open_sheets
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import Telemetry

PATH_PLACEHOLDER = "The file"
"""What a preview's messages say in place of the path, which for an upload means nothing to the user."""
_VEHICLE_PLACEHOLDER = "it"
"""The id of a vehicle that nobody has named, which reads well in messages."""
_MAX_FAULTS_SHOWN = 3


@dataclass
class Preview:
    """What an import of a file would do. With a `problem`, the rest tells what was learnt before it."""

    names: list[str] = field(default_factory=list)
    """The names in the file's header."""
    detected: dict[str, ColumnChoice] = field(default_factory=dict)
    """The column of each role, before the user's corrections."""
    recognised: str | None = None
    """The description of the built-in format that the file has, if any."""
    mapping: Format | None = None
    """The mapping that the file was read with, corrections included."""
    units: dict[str, str] = field(default_factory=dict)
    sign: CurrentSign | None = None
    sign_holds: bool | None = None
    """Whether the values confirm `sign`, or None if they do not tell."""
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The lowest and highest valid value of each signal, in native units."""
    vehicles: list[str] = field(default_factory=list)
    unnamed: bool = False
    """Whether neither the file nor the user has said which vehicle it is from."""
    rows: int = 0
    span: tuple[np.datetime64, np.datetime64] | None = None
    """The first and last time, in UTC."""
    notes: list[str] = field(default_factory=list)
    problem: str | None = None
    """The error that would stop the import."""


def preview_file(path: Path, options: ImportOptions, corrections: Mapping[str, ColumnChoice]) -> Preview:
    """Read a whole file without storing it. Bad input is not raised, but given as the preview's `problem`.

    Args:
        path: The file.
        options: What the user stated about it.
        corrections: The user's choice of column, by role, where it overrides what is detected.
    """
    preview = Preview()
    try:
        with open_sheets(path, options.table) as sheets:
            builtin_format = _detect_columns(preview, sheets, options)
            preview.mapping = _corrected_mapping(preview, corrections, builtin_format)
            layout = recognise(sheets, [preview.mapping], options.table)
            _read_rows(preview, layout, options)
    except InputError as error:
        preview.problem = str(error).replace(str(path), PATH_PLACEHOLDER)
    preview.notes = [note.replace(str(path), PATH_PLACEHOLDER) for note in preview.notes]
    return preview


def _detect_columns(preview: Preview, sheets: Sequence[Sheet], options: ImportOptions) -> Format | None:
    """Fill in the header and the roles of its columns, and return the built-in format if one fits."""
    try:
        layout = recognise(sheets, list(builtin_formats().values()), options.table)
    except NotTelemetry:
        preview.names = likely_header(sheets)
        preview.detected = guess_columns(preview.names)
        return None
    preview.recognised = layout.format.description
    preview.names = [name.strip() for name in layout.table.header.names]
    preview.detected = _column_choices(layout)
    return layout.format


def _column_choices(layout: ColumnLayout) -> dict[str, ColumnChoice]:
    table = layout.table
    choices = {"time": ColumnChoice(table.name(layout.time_column))}
    if layout.vehicle_column is not None:
        choices["vehicle"] = ColumnChoice(table.name(layout.vehicle_column))
    for name, signal in layout.signals.items():
        if signal.source.numbered and len(signal.columns) > 1:
            choices[name] = ColumnChoice(signal.source.numbered[0])
        else:
            choices[name] = ColumnChoice(table.name(signal.first_column))
    return choices


def _corrected_mapping(
    preview: Preview, corrections: Mapping[str, ColumnChoice], builtin_format: Format | None
) -> Format:
    no_column = ColumnChoice("")
    changes = {
        role: choice
        for role, choice in corrections.items()
        if choice != preview.detected.get(role, no_column)
    }
    if builtin_format is None:
        return build_mapping(preview.detected | changes, preview.names)
    return build_mapping(changes, preview.names, base=builtin_format)


def _read_rows(preview: Preview, layout: ColumnLayout, options: ImportOptions) -> None:
    preview.unnamed = options.vehicle is None and layout.vehicle_column is None
    if preview.unnamed:
        options = replace(options, vehicle=_VEHICLE_PLACEHOLDER)
    reader = FileReader(layout, options)
    try:
        for vehicle_id, rows in reader.rows(progress=lambda fraction: None):
            _add_rows(preview, vehicle_id, rows)
    finally:
        # These matter most when the reader has refused the file for its units or its sign.
        preview.units = reader.values.units
        preview.sign = reader.values.sign
        preview.sign_holds = reader.sign_holds
    faults = [reader.report.where(fault) for fault in reader.report.faults[:_MAX_FAULTS_SHOWN]]
    preview.notes = [*reader.report.notes, *reader.warnings, *faults]


def _add_rows(preview: Preview, vehicle_id: str, rows: Telemetry) -> None:
    preview.rows += len(rows)
    if vehicle_id not in preview.vehicles:
        preview.vehicles.append(vehicle_id)
    times = [rows.time.min(), rows.time.max(), *(preview.span or ())]
    preview.span = (min(times), max(times))
    for name, values in rows.signals.items():
        if np.isfinite(values).any():
            extremes = [float(np.nanmin(values)), float(np.nanmax(values)), *preview.ranges.get(name, ())]
            preview.ranges[name] = (min(extremes), max(extremes))
