"""Read a file as an import would, and store nothing: what is in it, and what stands in the way."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from packsight_ingest.formats import ColumnLayout, CurrentSign, Format, builtin_formats, recognise
from packsight_ingest.formats.drafting import ColumnChoice, guess_columns, likely_header, mapping_of
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.reading import FileReader
from packsight_ingest.readers import NotTelemetry, open_sheets
from packsight_models.protocol.errors import InputError


@dataclass
class Preview:
    names: list[str] = field(default_factory=list)
    detected: dict[str, ColumnChoice] = field(default_factory=dict)
    """Before any correction."""
    recognised: str | None = None
    mapping: Format | None = None
    units: dict[str, str] = field(default_factory=dict)
    sign: CurrentSign | None = None
    sign_holds: bool | None = None
    """None where the values do not tell."""
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    vehicles: list[str] = field(default_factory=list)
    unnamed: bool = False
    """Neither the file nor the user has said whose it is."""
    rows: int = 0
    span: tuple[np.datetime64, np.datetime64] | None = None
    notes: list[str] = field(default_factory=list)
    problem: str | None = None


def preview_file(path: Path, options: ImportOptions, corrections: Mapping[str, ColumnChoice]) -> Preview:
    found = Preview()
    try:
        with open_sheets(path, options.table) as sheets:
            base = None
            with suppress(NotTelemetry):
                layout = recognise(sheets, list(builtin_formats().values()), options.table)
                base, found.recognised = layout.format, layout.format.description
                found.names, found.detected = (
                    [n.strip() for n in layout.table.header.names],
                    _detected(layout),
                )
            if base is None:
                found.names = likely_header(sheets)
                found.detected = guess_columns(found.names)
            changed = {
                r: own for r, own in corrections.items() if own != found.detected.get(r, ColumnChoice(""))
            }
            found.mapping = mapping_of(changed if base else found.detected | changed, found.names, base)
            layout = recognise(sheets, [found.mapping], options.table)
            found.unnamed = options.vehicle is None and layout.vehicle is None
            reader = FileReader(layout, replace(options, vehicle="it") if found.unnamed else options)
            try:
                _read(reader, found)
            finally:
                found.sign_holds = reader.sign_holds
    except InputError as error:
        found.problem = str(error).replace(str(path), "The file")
    found.notes = [note.replace(str(path), "The file") for note in found.notes]
    return found


def _detected(layout: ColumnLayout) -> dict[str, ColumnChoice]:
    name = layout.table.name
    found = {"time": ColumnChoice(name(layout.time))}
    if layout.vehicle is not None:
        found["vehicle"] = ColumnChoice(name(layout.vehicle))
    for signal, own in layout.signals.items():
        run = own.source.numbered if len(own.columns) > 1 else None
        found[signal] = ColumnChoice(run or name(own.present[0]))
    return found


def _read(reader: FileReader, found: Preview) -> None:
    found.units, found.sign = reader.values.units, reader.values.sign
    for vehicle_id, rows in reader.rows(lambda share: None):
        found.rows += len(rows)
        if vehicle_id not in found.vehicles:
            found.vehicles.append(vehicle_id)
        times = [rows.time.min(), rows.time.max(), *(found.span or ())]
        found.span = min(times), max(times)
        for signal, values in rows.signals.items():
            if np.isfinite(values).any():
                ends = [float(np.nanmin(values)), float(np.nanmax(values)), *found.ranges.get(signal, ())]
                found.ranges[signal] = min(ends), max(ends)
    report = reader.report
    found.notes = [*report.notes, *reader.warnings, *map(report.where, report.faults[:3])]
