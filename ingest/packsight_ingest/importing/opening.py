"""Open a file, and decide which mapping it is read with: the user's, a built-in one or an inferred one."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from packsight_ingest.formats import ColumnLayout, Format, builtin_formats, load_format, recognise
from packsight_ingest.formats.drafting import with_columns
from packsight_ingest.formats.mapping import INFER, INFERRED_FORMAT
from packsight_ingest.importing.inference import Findings, KnownSigns, infer_mapping
from packsight_ingest.importing.options import UNNAMED_VEHICLE, ImportOptions
from packsight_ingest.importing.reading import FileReader
from packsight_ingest.readers import NotTelemetry, Sheet, open_sheets
from packsight_ingest.readers.times.zones import parse_zone
from packsight_ingest.readers.unpacking import unpacked_file
from packsight_models.protocol.errors import InputError


def with_loaded_format(options: ImportOptions) -> ImportOptions:
    """Read the mapping that the options name, so that it is read and checked once for all files."""
    if options.format is None or options.format == INFER:
        return options
    return replace(options, format=load_format(options.format))


@contextmanager
def open_layout(
    path: Path, options: ImportOptions, findings: Findings, known_signs: KnownSigns
) -> Iterator[ColumnLayout]:
    """Open a file, and find its signals.

    Args:
        path: The file.
        options: The result of `with_loaded_format`.
        findings: Is filled in if the mapping is inferred. It keeps what was learnt before an error.
        known_signs: What the import's other files have shown of their current's sign.

    Raises:
        NotTelemetry: The file is not a table with a time and a current.
        InputError: The file cannot be read, or is ambiguous.
        SignNotYetKnown: See `KnownSigns.may_wait`.
    """
    with _open_file(path, options) as sheets:
        layout = _known_layout(sheets, options)
        if layout is not None and options.format is None and _fits_by_chance(layout):
            layout = _with_other_signals(layout, sheets, options, findings)
        if layout is None:
            infer_mapping(sheets, options, findings, known_signs)
            if findings.questions:
                raise InputError(f"{path}: {' Also, '.join(findings.questions)}")
            assert findings.mapping is not None
            layout = recognise(sheets, [findings.mapping], options.table)
        yield layout


def _known_layout(sheets: Sequence[Sheet], options: ImportOptions) -> ColumnLayout | None:
    """Find the columns of the user's format or of a built-in one, or return None if they must be inferred."""
    if options.format == INFER:
        return None
    if isinstance(options.format, Format):
        layout = recognise(sheets, [options.format], options.table)
    else:
        try:
            layout = recognise(sheets, list(builtin_formats().values()), options.table)
        except NotTelemetry:
            return None
    if not options.columns:
        return layout
    mapping = with_columns(layout.format, options.columns, layout.table.header.names, layout.table.path)
    return recognise(sheets, [mapping], options.table)


def _fits_by_chance(layout: ColumnLayout) -> bool:
    """Tell whether a file fits a format only because punctuation does not count, as with `Current (A)`."""

    def without_spacing(name: str) -> str:
        return re.sub(r"[\s_\"'.-]", "", unicodedata.normalize("NFKC", name).casefold())

    current = layout.signals["current_a"]
    name_in_file = without_spacing(layout.table.name(current.first_column))
    return name_in_file not in map(without_spacing, current.source.column)


def _with_other_signals(
    built_in: ColumnLayout, sheets: Sequence[Sheet], options: ImportOptions, findings: Findings
) -> ColumnLayout | None:
    """Add by inference the signals that a built-in format leaves out of another logger's file.

    Returns:
        The layout, or None if the file cannot be read in that format, and so must be inferred whole.
    """
    if not _reads_without_objection(built_in, options):
        return None
    inferred = Findings()
    try:
        infer_mapping(sheets, replace(options, current_sign="charge-positive"), inferred, KnownSigns())
    except InputError:
        return built_in
    assert inferred.mapping is not None
    added = {
        name: source for name, source in inferred.mapping.signals.items() if name not in built_in.signals
    }
    if not added or inferred.mapping.header_rows > 1:
        return built_in

    findings.columns = {name: inferred.columns[name] for name in added}
    findings.remarks = inferred.remarks
    findings.objections = inferred.objections
    findings.assumed_units = inferred.assumed_units
    findings.warnings = inferred.warnings
    kept = {name: signal.source for name, signal in built_in.signals.items()}
    changes = {
        "name": INFERRED_FORMAT,
        "description": "",
        "number_repeated_names": inferred.mapping.number_repeated_names,
        "signals": kept | added,
    }
    findings.mapping = built_in.format.model_copy(update=changes)
    return recognise(sheets, [findings.mapping], options.table)


def _reads_without_objection(layout: ColumnLayout, options: ImportOptions) -> bool:
    if options.vehicle is None and layout.vehicle_column is None:
        options = replace(options, vehicle=UNNAMED_VEHICLE)
    reader = FileReader(layout, options)
    try:
        for _ in reader.rows(progress=lambda fraction: None):
            pass
    except InputError:
        return False
    return reader.sign_holds is not False or options.current_sign is not None


@contextmanager
def _open_file(path: Path, options: ImportOptions) -> Iterator[list[Sheet]]:
    """Open a file by its content or, if the user's mapping names a DBC, as a CAN log."""
    format = options.format
    if not isinstance(format, Format) or format.dbc is None:
        with open_sheets(path, options.table) as sheets:
            yield sheets
        return
    # Imported here, so that other imports do not load the CAN libraries.
    from packsight_ingest.readers.decoded.can_log import can_sheet

    zone_name = options.table.timezone or format.time.zone
    with nullcontext(path) if path.is_file() else unpacked_file(path) as file_on_disk:
        sheet = can_sheet(
            file_on_disk,
            Path(format.dbc),
            format.signals["current_a"].column,
            named=[name for source in format.signals.values() for name in source.column],
            zone=parse_zone(zone_name) if zone_name else None,
        )
        sheet.path = path
        yield [sheet]
