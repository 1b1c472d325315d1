"""Import files and folders in one transaction."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import numpy as np

from packsight_ingest.formats import Format, builtin_formats, load_format, recognise
from packsight_ingest.formats.parquet_nameplate import read_nameplate
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.reading import FileReader
from packsight_ingest.importing.report import ImportReport
from packsight_ingest.readers import NotTelemetry, Sheet, open_sheets
from packsight_ingest.store import Store, check_vehicle_id
from packsight_ingest.store.store import CATALOG_FILE
from packsight_models.protocol.errors import InputError

_READING_SHARE = 0.7


def import_files(
    store: Store,
    paths: Iterable[Path],
    options: ImportOptions,
    progress: Callable[[float], None] = lambda share: None,
) -> ImportReport:
    """Store all of the files or, on any error, none. In a folder, what is not telemetry is skipped."""
    if options.vehicle is not None:
        check_vehicle_id(options.vehicle)
    formats = [load_format(options.format)] if options.format else list(builtin_formats().values())
    paths = list(paths)
    files = list(_files(paths))
    report, starts = ImportReport(), _SharedStart()
    with store.transaction() as transaction:
        for number, path in enumerate(files):

            def file_progress(share: float, done: int = number) -> None:
                progress(_READING_SHARE * (done + share) / len(files))

            try:
                with _sheets(path, formats[0], options) as sheets:
                    layout = recognise(sheets, formats, options.table)
                    spec, simulated = read_nameplate(layout.table.sheet.metadata, path)
                    reader = FileReader(layout, options)
                    for vehicle_id, rows in reader.rows(file_progress):
                        transaction.add(vehicle_id, rows, options.spec.over(spec), simulated)
                        if reader.counts_from_start:
                            starts.check(vehicle_id, path, rows.time.min(), rows.time.max())
            except NotTelemetry as error:
                if path in paths:
                    raise
                report.skipped[path] = error.reason
            else:
                report.files.append(reader.report)
                report.warnings += reader.warnings
        if not report.files:
            why = "".join(f" {path}: {reason}." for path, reason in list(report.skipped.items())[:1])
            raise InputError(
                f"No telemetry is in {', '.join(map(str, paths))}.{why} "
                "docs/reference/formats.md lists what is read."
            )
        report.vehicles = transaction.commit(
            lambda share: progress(_READING_SHARE + (1 - _READING_SHARE) * share)
        )
    store.sweep()
    return report


def _sheets(path: Path, format: Format, options: ImportOptions) -> AbstractContextManager[list[Sheet]]:
    if format.dbc is None:
        return open_sheets(path, options.table)
    from packsight_ingest.readers.decoded.can_log import can_sheet

    return nullcontext([can_sheet(path, Path(format.dbc), format.signals["current_a"].column)])


def _files(paths: Iterable[Path]) -> Iterator[Path]:
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: there is no such file or folder. Check the path.")
        if not path.is_dir():
            yield path
        elif not (path / CATALOG_FILE).exists():
            try:
                inside = sorted(path.iterdir())
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}. Check its permissions.") from error
            # Hidden files, Excel's lock files, and links that could lead in a circle.
            yield from _files(
                p for p in inside if not (p.name.startswith((".", "~$")) or (p.is_symlink() and p.is_dir()))
            )


class _SharedStart:
    """Two trips that each count from zero would be mixed into one by a single --start."""

    def __init__(self) -> None:
        self._spans: dict[str, list[tuple[Path, np.datetime64, np.datetime64]]] = defaultdict(list)

    def check(self, vehicle_id: str, path: Path, first: np.datetime64, last: np.datetime64) -> None:
        for other, other_first, other_last in self._spans[vehicle_id]:
            if other != path and first < other_last and last > other_first:
                raise InputError(
                    f"{other} and {path} both count from --start, and would overlap. "
                    "Import them one at a time, each with its own --start."
                )
        self._spans[vehicle_id].append((path, first, last))
