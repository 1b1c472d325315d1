"""Import files, folders and zip archives in one transaction."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from packsight_ingest.files.whole_files import write_atomically
from packsight_ingest.formats import Format
from packsight_ingest.formats.parquet_nameplate import read_nameplate
from packsight_ingest.formats.writing import mapping_toml
from packsight_ingest.importing.inference import Findings, KnownSigns, SignNotYetKnown
from packsight_ingest.importing.listing import ListedFile, list_files
from packsight_ingest.importing.opening import open_layout, with_loaded_format
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.reading import FileReader
from packsight_ingest.importing.report import ImportReport
from packsight_ingest.readers import NotTelemetry
from packsight_ingest.store import Store, Transaction, check_vehicle_id
from packsight_models.protocol.errors import InputError

_Progress: TypeAlias = Callable[[float], None]

_READING_FRACTION = 0.7
"""The part of the progress bar that stands for reading; the rest is for storing. Chosen by judgement."""


def import_files(
    store: Store,
    paths: Iterable[Path],
    options: ImportOptions,
    progress: _Progress = lambda fraction: None,
) -> ImportReport:
    """Store the telemetry of all the files or, on any error, of none.

    Args:
        store: The fleet's store.
        paths: Files, and folders and zip archives to search to any depth. In those, what is not telemetry
            is skipped.
        options: What the user stated about the files.
        progress: Is called with the fraction of the work that is done.

    Raises:
        InputError: A file cannot be read or trusted, or there is no telemetry.
    """
    if options.vehicle is not None:
        check_vehicle_id(options.vehicle)
    options = with_loaded_format(options)
    named_paths = list(paths)
    files = list_files(named_paths)

    with store.transaction() as transaction:
        staging = _Staging(store, transaction, options)
        staging.add_all(files, _rescale(progress, start=0.0, span=_READING_FRACTION))
        report = staging.report
        if not report.files:
            raise _no_telemetry_error(named_paths, staging.refusals)
        if options.save_mapping is not None:
            write_atomically(options.save_mapping, mapping_toml(staging.mappings[0]).encode())
            report.files[0].notes.append(
                f"The mapping of {report.files[0].path} is saved in {options.save_mapping}, for --format."
            )
        commit_progress = _rescale(progress, start=_READING_FRACTION, span=1 - _READING_FRACTION)
        report.vehicles = transaction.commit(commit_progress)
    store.sweep()
    return report


def with_known_nameplate(store: Store, options: ImportOptions) -> ImportOptions:
    """Complete the stated nameplate from the fleet's, since the units of a file are judged against it."""
    registration = store.find_registration(options.vehicle) if options.vehicle else None
    return replace(options, spec=options.spec.over(registration.spec)) if registration else options


class _TimeSpan(NamedTuple):
    path: Path
    first: np.datetime64
    last: np.datetime64


class _OverlapCheck:
    """Refuses two trips that each count from zero, which a single `--start` would mix into one."""

    def __init__(self) -> None:
        self._spans_by_vehicle: dict[str, list[_TimeSpan]] = defaultdict(list)

    def add(self, vehicle_id: str, span: _TimeSpan) -> None:
        """Add the span of all a vehicle's rows in one file."""
        for other in self._spans_by_vehicle[vehicle_id]:
            overlaps = span.first == other.first or (span.first < other.last and span.last > other.first)
            if overlaps and other.path != span.path:
                raise InputError(
                    f"{other.path} and {span.path} both count from --start, and would overlap. "
                    "Import them one at a time, each with its own --start."
                )
        self._spans_by_vehicle[vehicle_id].append(span)


class _Staging:
    """Adds the rows of files to a transaction.

    Attributes:
        report: What has been read and skipped so far.
        mappings: The mapping of each file in the report.
        refusals: Why each skipped file is not telemetry.
    """

    def __init__(self, store: Store, transaction: Transaction, options: ImportOptions) -> None:
        self.report = ImportReport()
        self.mappings: list[Format] = []
        self.refusals: list[NotTelemetry] = []
        self._store = store
        self._transaction = transaction
        self._options = options
        self._overlap_check = _OverlapCheck()
        self._known_signs = KnownSigns()

    def add_all(self, files: Sequence[ListedFile], progress: _Progress) -> None:
        for done_count, file in self._known_signs.in_turn(files):
            try:
                self._add(file, _rescale(progress, start=done_count / len(files), span=1 / len(files)))
            except SignNotYetKnown:
                self._known_signs.put_off(file)
            except NotTelemetry as error:
                if file.path == file.named_path:
                    raise
                self.report.skipped[file.path] = error.reason
                self.refusals.append(error)

    def _add(self, file: ListedFile, progress: _Progress) -> None:
        options = with_known_nameplate(self._store, self._options.for_vehicle(file.vehicle_id))
        findings = Findings()
        times_by_vehicle: dict[str, list[np.datetime64]] = defaultdict(list)
        with open_layout(file.path, options, findings, self._known_signs) as layout:
            file_spec, simulated = read_nameplate(layout.table.sheet.metadata, file.path)
            reader = FileReader(layout, options)
            for vehicle_id, rows in reader.rows(progress):
                self._transaction.add(vehicle_id, rows, self._options.spec.over(file_spec), simulated)
                if reader.times.counts_from_stated_start:
                    times_by_vehicle[vehicle_id] += [rows.time.min(), rows.time.max()]
        for vehicle_id, times in times_by_vehicle.items():
            self._overlap_check.add(vehicle_id, _TimeSpan(file.path, min(times), max(times)))

        if findings.mapping is not None:
            reader.report.notes.insert(0, findings.summary(layout.unused_names()))
        self.report.files.append(reader.report)
        self.report.warnings += [
            *(f"{file.path}: {warning}" for warning in findings.warnings),
            *reader.warnings,
        ]
        self.mappings.append(layout.format)


def _rescale(progress: _Progress, start: float, span: float) -> _Progress:
    """Let one step report its progress from 0 to 1, as a part of the whole."""
    return lambda fraction: progress(start + span * fraction)


def _no_telemetry_error(paths: Sequence[Path], refusals: Sequence[NotTelemetry]) -> InputError:
    cause = refusals[0] if refusals else "docs/reference/formats.md lists what is read."
    return InputError(f"No telemetry is in {', '.join(map(str, paths))}. {cause}")
