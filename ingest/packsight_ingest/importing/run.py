"""Import files and folders in one transaction."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from packsight_ingest.formats import Format, builtin_formats, load_format, recognise
from packsight_ingest.formats.parquet_nameplate import read_nameplate
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.reading import FileReader
from packsight_ingest.importing.report import ImportReport
from packsight_ingest.readers import NotTelemetry, Sheet, open_sheets
from packsight_ingest.store import Store, Transaction, check_vehicle_id
from packsight_ingest.store.store import CATALOG_FILE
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
        paths: Files, and folders to search to any depth. In a folder, what is not telemetry is skipped.
        options: What the user stated about the files.
        progress: Is called with the fraction of the work that is done.

    Raises:
        InputError: A file cannot be read or trusted, or there is no telemetry.
    """
    if options.vehicle is not None:
        check_vehicle_id(options.vehicle)
    formats = [load_format(options.format)] if options.format else list(builtin_formats().values())
    named_paths = list(paths)
    files = list(_list_files(named_paths))
    report = ImportReport()
    overlap_check = _OverlapCheck()

    with store.transaction() as transaction:
        for index, path in enumerate(files):
            fraction_per_file = _READING_FRACTION / len(files)
            file_progress = _rescale(progress, start=index * fraction_per_file, span=fraction_per_file)
            try:
                reader = _stage_file(transaction, path, formats, options, overlap_check, file_progress)
            except NotTelemetry as error:
                if path in named_paths:
                    raise
                report.skipped[path] = error.reason
            else:
                report.files.append(reader.report)
                report.warnings += reader.warnings
        if not report.files:
            raise _no_telemetry_error(named_paths, report)
        commit_progress = _rescale(progress, start=_READING_FRACTION, span=1 - _READING_FRACTION)
        report.vehicles = transaction.commit(commit_progress)
    store.sweep()
    return report


class _TimeSpan(NamedTuple):
    path: Path
    first: np.datetime64
    last: np.datetime64


class _OverlapCheck:
    """Refuses two trips that each count from zero, which a single `--start` would mix into one."""

    def __init__(self) -> None:
        self._spans_by_vehicle: dict[str, list[_TimeSpan]] = defaultdict(list)

    def add(self, vehicle_id: str, span: _TimeSpan) -> None:
        for other in self._spans_by_vehicle[vehicle_id]:
            if other.path != span.path and span.first < other.last and span.last > other.first:
                raise InputError(
                    f"{other.path} and {span.path} both count from --start, and would overlap. "
                    "Import them one at a time, each with its own --start."
                )
        self._spans_by_vehicle[vehicle_id].append(span)


def _stage_file(
    transaction: Transaction,
    path: Path,
    formats: Sequence[Format],
    options: ImportOptions,
    overlap_check: _OverlapCheck,
    progress: _Progress,
) -> FileReader:
    """Add one file's rows to the transaction, and return the reader, which holds the file's report."""
    with _open_file(path, formats[0], options) as sheets:
        layout = recognise(sheets, formats, options.table)
        file_spec, simulated = read_nameplate(layout.table.sheet.metadata, path)
        reader = FileReader(layout, options)
        for vehicle_id, rows in reader.rows(progress):
            transaction.add(vehicle_id, rows, options.spec.over(file_spec), simulated)
            if reader.times.is_elapsed_time:
                overlap_check.add(vehicle_id, _TimeSpan(path, rows.time.min(), rows.time.max()))
    return reader


def _open_file(path: Path, format: Format, options: ImportOptions) -> AbstractContextManager[list[Sheet]]:
    """Open a file by its content or, if the user's mapping names a DBC, as a CAN log."""
    if format.dbc is None:
        return open_sheets(path, options.table)
    # Imported here, so that other imports do not load the CAN libraries.
    from packsight_ingest.readers.decoded.can_log import can_sheet

    return nullcontext([can_sheet(path, Path(format.dbc), format.signals["current_a"].column)])


def _list_files(paths: Iterable[Path]) -> Iterator[Path]:
    """Yield the files, and those inside the folders in sorted order. A fleet's own folder is passed over."""
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: there is no such file or folder. Check the path.")
        if not path.is_dir():
            yield path
        elif not (path / CATALOG_FILE).exists():
            try:
                entries = sorted(path.iterdir())
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}. Check its permissions.") from error
            yield from _list_files(entry for entry in entries if not _is_ignored(entry))


def _is_ignored(path: Path) -> bool:
    is_hidden = path.name.startswith(".")
    is_excel_lock_file = path.name.startswith("~$")
    # A link to a folder could lead in a circle.
    return is_hidden or is_excel_lock_file or (path.is_symlink() and path.is_dir())


def _rescale(progress: _Progress, start: float, span: float) -> _Progress:
    """Let one step report its progress from 0 to 1, as a part of the whole."""
    return lambda fraction: progress(start + span * fraction)


def _no_telemetry_error(paths: Sequence[Path], report: ImportReport) -> InputError:
    sentences = [f"No telemetry is in {', '.join(map(str, paths))}."]
    if report.skipped:
        path, reason = next(iter(report.skipped.items()))
        sentences.append(f"{path}: {reason}.")
    sentences.append("docs/reference/formats.md lists what is read.")
    return InputError(" ".join(sentences))
