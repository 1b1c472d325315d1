"""Read a file as an import would, but store nothing, to show what is in it and what stands in the way."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from packsight_ingest.formats import ColumnLayout, CurrentSign
from packsight_ingest.importing.inference import Findings, KnownSigns, SignNotYetKnown
from packsight_ingest.importing.listing import ListedFile, list_files
from packsight_ingest.importing.opening import open_layout, with_loaded_format
from packsight_ingest.importing.options import UNNAMED_VEHICLE, ImportOptions
from packsight_ingest.importing.reading import FileReader
from packsight_ingest.readers import NotTelemetry
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import Telemetry

_MAX_FAULTS_SHOWN = 3
_MAX_NOTES_SHOWN = 20


@dataclass
class Preview:
    """What an import of a file would do. With a `problem`, the rest tells what was learnt before it.

    For a zip archive, the rows and notes are those of all its files. The columns are those of the first file,
    or of the one with the problem.
    """

    findings: Findings = field(default_factory=Findings)
    """The header, the column of each role and the mapping, whether inferred or built in."""
    recognised: str | None = None
    """The description of the built-in format that the file has, if any."""
    units: dict[str, str] = field(default_factory=dict)
    sign: CurrentSign | None = None
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The lowest and highest valid value of each signal, in native units."""
    vehicles: list[str] = field(default_factory=list)
    unnamed: bool = False
    """Whether neither the file nor the user has said which vehicle it is from."""
    rows: int = 0
    span: tuple[np.datetime64, np.datetime64] | None = None
    """The first and last time, in UTC."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problem: str | None = None
    """The error that would stop the import."""


def preview_file(path: Path, options: ImportOptions) -> Preview:
    """Read a whole file without storing it. Bad input is not raised, but given as the preview's `problem`."""
    preview = Preview()
    try:
        _read_files(preview, list_files([path]), with_loaded_format(options))
    except InputError as error:
        preview.problem = str(error)
    preview.notes = list(dict.fromkeys(preview.notes))[:_MAX_NOTES_SHOWN]
    preview.warnings = preview.warnings[:_MAX_NOTES_SHOWN]
    return preview


def _read_files(preview: Preview, files: list[ListedFile], options: ImportOptions) -> None:
    known_signs = KnownSigns()
    refusal: InputError = InputError("The archive holds no files. Pack it again.")
    for _, file in known_signs.in_turn(files):
        findings = Findings()
        if not preview.rows:
            preview.findings = findings
        try:
            file_options = options.for_vehicle(file.vehicle_id)
            with open_layout(file.path, file_options, findings, known_signs) as layout:
                _read_file(preview, layout, file_options, findings)
        except SignNotYetKnown:
            known_signs.put_off(file)
        except NotTelemetry as error:
            refusal = error
            if len(files) > 1:
                preview.notes.append(f"Skipped {file.path}: {error.reason}.")
        except InputError:
            preview.findings = findings
            raise
    if not preview.rows:
        raise refusal


def _read_file(preview: Preview, layout: ColumnLayout, options: ImportOptions, findings: Findings) -> None:
    is_first = not preview.rows
    if findings.mapping is not None:
        preview.notes += findings.left_out(layout.unused_names())
    elif is_first:
        preview.recognised = layout.format.description
    findings.describe(layout)
    if options.vehicle is None and layout.vehicle_column is None:
        preview.unnamed = True
        options = replace(options, vehicle=UNNAMED_VEHICLE)
    reader = FileReader(layout, options)
    try:
        for vehicle_id, rows in reader.rows(progress=lambda fraction: None):
            _add_rows(preview, vehicle_id, rows)
    finally:
        # These matter most when the reader has refused the file for its units or its sign.
        if is_first:
            preview.units = reader.values.units
            preview.sign = reader.values.sign
    faults = [reader.report.where(fault) for fault in reader.report.faults[:_MAX_FAULTS_SHOWN]]
    preview.notes += [*reader.report.notes, *faults]
    preview.warnings += [
        *(f"{reader.report.path}: {warning}" for warning in findings.warnings),
        *reader.warnings,
    ]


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
