"""Write a vehicle's telemetry, or any other table, to a CSV, Parquet, JSON Lines or xlsx file."""

import gzip
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from packsight_ingest.files.whole_files import scratch_folder_beside
from packsight_ingest.formats.mapping import REQUIRED_SIGNALS
from packsight_ingest.formats.parquet_nameplate import nameplate_metadata
from packsight_ingest.readers.sheet import error_summary
from packsight_ingest.store import Segment, Store
from packsight_ingest.store.segments.files import overlaps
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import SIGNALS, TIME_DTYPE, Telemetry

_SUFFIXES = (".csv", ".parquet", ".jsonl", ".ndjson", ".xlsx")
_ISO_PATTERN = "%Y-%m-%dT%H:%M:%S%.fZ"
_GZIP_LEVEL = 6
"""The default of the gzip command."""
_MAX_WORKSHEET_ROWS = 1_048_575
"""Excel's limit, less the header."""
_FORMULA_START = r"^('*[=+@-])"
_BDF_LABELS = {
    "voltage_v": "Voltage / V",
    "current_a": "Current / A",
    "temperature_c": "Temperature T1 / degC",
}


def export_vehicle(
    store: Store,
    vehicle_id: str,
    path: Path,
    start: np.datetime64 | None = None,
    end: np.datetime64 | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> int:
    """Write a vehicle's rows to a file, and return how many there are.

    Args:
        store: The fleet's store.
        vehicle_id: The vehicle.
        path: The file, whose suffix gives its kind. A name like `pack.bdf.csv` gives the columns of the
            Battery Data Format, and any other the native ones.
        start: The first time to include, or None for no bound.
        end: The first time to leave out, or None for no bound.
        progress: Is called with the fraction of the work that is done.

    Raises:
        InputError: The kind of file is unknown, or the file cannot be written.
    """
    vehicle = store.vehicle(vehicle_id)
    segments = [segment for segment in store.segments(vehicle_id) if overlaps(segment, start, end)]
    widths = _signal_widths(segments)
    row_count = 0

    def native_frames() -> Iterator[pl.DataFrame]:
        nonlocal row_count
        for part_count, rows in enumerate(store.scan(vehicle_id, start, end), 1):
            row_count += len(rows)
            yield native_frame(vehicle_id, rows, widths)
            progress(min(1.0, part_count / len(segments)))
        if not row_count:
            # An empty export still has its header.
            yield native_frame(vehicle_id, Telemetry(np.empty(0, TIME_DTYPE), {}), widths)

    frames = native_frames()
    if ".bdf" in (suffix.lower() for suffix in path.suffixes):
        frames = _as_battery_data_format(frames)
    write_frames(frames, path, nameplate_metadata(vehicle.spec, vehicle.simulated))
    return row_count


def native_frame(vehicle_id: str, rows: Telemetry, widths: Mapping[str, int] | None = None) -> pl.DataFrame:
    """Lay rows out in the native columns, with null for a missing value.

    Args:
        vehicle_id: The content of the vehicle column.
        rows: The telemetry.
        widths: The signals to give, each with its number of cells or probes, or 0 if it has one value a row.
            By default they are those of `rows`.
    """
    if widths is None:
        widths = {name: sum(rows.signals[name].shape[1:]) for name in SIGNALS if name in rows.signals}
    columns = {}
    for name, width in widths.items():
        if width == 0:
            columns[name] = rows.column(name)
            continue
        by_cell = np.full((width, len(rows)), np.nan, np.float32)
        if name in rows.signals:
            by_cell[: rows.signals[name].shape[1]] = rows.signals[name].T
        columns |= {f"{name}_{number}": values for number, values in enumerate(by_cell, 1)}
    frame = pl.DataFrame({"time": rows.time, **columns}, nan_to_null=True)
    return frame.select(
        pl.col("time").dt.replace_time_zone("UTC"), pl.lit(vehicle_id).alias("vehicle"), *map(pl.col, columns)
    )


def write_frames(frames: Iterable[pl.DataFrame], path: Path, metadata: dict[str, str] | None = None) -> None:
    """Write frames with the same columns as one file, which appears whole or not at all.

    Args:
        frames: The parts of the table, of which only one need be in memory at a time.
        path: The file. Its suffix gives its kind, and a further `.gz` compresses it.
        metadata: Kept by Parquet, and ignored by the other kinds.

    Raises:
        InputError: The kind of file is unknown, or the file cannot be written.
    """
    name = path.name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix not in _SUFFIXES:
        raise InputError(f"{path}: end its name in .csv, .parquet, .jsonl or .xlsx, and .gz if you wish.")
    try:
        with scratch_folder_beside(path) as folder:
            draft = (folder / "draft").absolute()
            if suffix == ".parquet":
                _write_parquet(frames, draft, metadata)
            elif suffix == ".xlsx":
                _write_workbook(frames, draft, final_path=path)
            elif suffix == ".csv":
                _write_csv(frames, draft)
            else:
                _write_json_lines(frames, draft)
            if name.endswith(".gz"):
                draft = _gzipped_copy(draft)
            draft.replace(path)
    except (OSError, pl.exceptions.ComputeError) as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else error_summary(error)
        raise InputError(
            f"{path} cannot be written: {cause}. Choose another place, or free some space."
        ) from error


def _signal_widths(segments: Sequence[Segment]) -> dict[str, int]:
    """Find the `widths` of `native_frame` that cover all segments, so that the frames have equal columns."""
    widths = dict.fromkeys(REQUIRED_SIGNALS, 0)
    for name in SIGNALS:
        segment_widths = [segment.signals[name] for segment in segments if name in segment.signals]
        if segment_widths:
            widths[name] = max(segment_widths)
    return widths


def _as_battery_data_format(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Convert native frames to the Battery Data Format's columns, with the whole pack as its one battery."""
    time_us = pl.col("time").dt.epoch("us")
    start_us = 0
    for frame in frames:
        if not start_us and len(frame):
            start_us = frame.select(time_us.min()).item()
        yield frame.select(
            ((time_us - start_us) / 1e6).alias("Test Time / s"),
            *(pl.col(name).alias(label) for name, label in _BDF_LABELS.items() if name in frame.columns),
            (time_us / 1e6).alias("Unix Time / s"),
        )


def _with_iso_times(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(pl.selectors.datetime().dt.strftime(_ISO_PATTERN))


def _write_parquet(frames: Iterable[pl.DataFrame], draft: Path, metadata: dict[str, str] | None) -> None:
    # polars cannot append to Parquet, so the frames wait on disk and are then streamed into it.
    part_paths = []
    for number, frame in enumerate(frames):
        part_path = draft.with_name(f"{number}.arrow")
        frame.write_ipc(part_path)
        part_paths.append(part_path)
    pl.scan_ipc(part_paths, glob=False).sink_parquet(draft, metadata=metadata)


def _write_csv(frames: Iterable[pl.DataFrame], draft: Path) -> None:
    # An apostrophe keeps a spreadsheet from running text as a formula. An import takes it off again.
    escaped_text = pl.selectors.string().str.replace(_FORMULA_START, "'$1")
    with draft.open("wb") as file:
        for index, frame in enumerate(frames):
            _with_iso_times(frame).with_columns(escaped_text).write_csv(file, include_header=index == 0)


def _write_json_lines(frames: Iterable[pl.DataFrame], draft: Path) -> None:
    with draft.open("wb") as file:
        for frame in frames:
            _with_iso_times(frame).write_ndjson(file)


def _write_workbook(frames: Iterable[pl.DataFrame], draft: Path, final_path: Path) -> None:
    import xlsxwriter

    settings = {
        "constant_memory": True,
        "strings_to_formulas": False,
        "strings_to_urls": False,
        "use_zip64": True,
        "tmpdir": draft.parent,
    }
    # By way of text, a float32 3.712 does not become 3.7119998931884766.
    widened_floats = pl.selectors.by_dtype(pl.Float32).cast(pl.String).cast(pl.Float64)
    with xlsxwriter.Workbook(draft, settings) as book:
        worksheet = book.add_worksheet()
        # xlsxwriter takes "{=...}" for an array formula whatever the settings say.
        worksheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
        rows_written = 0
        for frame in frames:
            if not rows_written:
                worksheet.write_row(0, 0, frame.columns)
            if rows_written + len(frame) > _MAX_WORKSHEET_ROWS:
                raise InputError(
                    f"{final_path}: a sheet holds {_MAX_WORKSHEET_ROWS:,} rows. "
                    "Use .csv or .parquet, or --from and --to."
                )
            for row in _with_iso_times(frame).with_columns(widened_floats).iter_rows():
                rows_written += 1
                worksheet.write_row(rows_written, 0, row)


def _gzipped_copy(path: Path) -> Path:
    copy = path.with_suffix(".gz")
    with path.open("rb") as plain, gzip.open(copy, "wb", _GZIP_LEVEL) as compressed:
        shutil.copyfileobj(plain, compressed)
    return copy
