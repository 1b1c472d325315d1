"""Write telemetry to a file in the native columns."""

import gzip
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import polars as pl

from packsight_ingest.formats.parquet_nameplate import nameplate_metadata
from packsight_ingest.readers.sheet import first_line
from packsight_ingest.store import Store
from packsight_ingest.store.segments.files import overlaps
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import SIGNALS, TIME_DTYPE, Telemetry

_TIME_SPELLING = "%Y-%m-%dT%H:%M:%S%.fZ"
_SHEET_ROWS = 1_048_575


def export_vehicle(
    store: Store,
    vehicle_id: str,
    path: Path,
    start: np.datetime64 | None = None,
    end: np.datetime64 | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> int:
    """Write the kind of file that `path` is named as, and count its rows."""
    vehicle = store.vehicle(vehicle_id)
    segments = [segment for segment in store.segments(vehicle_id) if overlaps(segment, start, end)]
    widths = {name: max(s.signals.get(name, -1) for s in segments) for name in SIGNALS} if segments else {}
    widths = {"current_a": 0, "voltage_v": 0} | {name: width for name, width in widths.items() if width >= 0}
    rows = 0

    def frames() -> Iterator[pl.DataFrame]:
        nonlocal rows
        for done, part in enumerate(store.scan(vehicle_id, start, end), 1):
            rows += len(part)
            yield native_frame(vehicle_id, part, widths)
            progress(min(1.0, done / len(segments)))
        if not rows:
            yield native_frame(vehicle_id, Telemetry(np.empty(0, TIME_DTYPE), {}), widths)

    as_bdf = ".bdf" in (suffix.lower() for suffix in path.suffixes)
    write_frames(
        _as_bdf(frames()) if as_bdf else frames(), path, nameplate_metadata(vehicle.spec, vehicle.simulated)
    )
    return rows


def _as_bdf(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The Battery Data Format's columns, with the whole pack as its one battery."""
    first_us, time_us = None, pl.col("time").dt.epoch("us")
    for frame in frames:
        first_us = first_us or frame.select(time_us.min()).item()
        names = {
            "voltage_v": "Voltage / V",
            "current_a": "Current / A",
            "temperature_c": "Temperature T1 / degC",
        }
        yield frame.select(
            ((time_us - (first_us or 0)) / 1e6).alias("Test Time / s"),
            *(pl.col(name).alias(label) for name, label in names.items() if name in frame.columns),
            (time_us / 1e6).alias("Unix Time / s"),
        )


def native_frame(vehicle_id: str, rows: Telemetry, widths: Mapping[str, int] | None = None) -> pl.DataFrame:
    """`widths` names the signals to give, with their number of cells or probes; by default, all."""
    if widths is None:
        widths = {name: sum(rows.signals[name].shape[1:]) for name in SIGNALS if name in rows.signals}
    columns = {}
    for name, width in widths.items():
        if not width:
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
    """Write frames with the same columns as one file, which appears whole or not at all."""
    name = path.name.lower()
    kind = Path(name.removesuffix(".gz")).suffix
    if kind not in (".csv", ".parquet", ".jsonl", ".ndjson", ".xlsx"):
        raise InputError(f"{path}: end its name in .csv, .parquet, .jsonl or .xlsx, and .gz if you wish.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".packsight-", dir=path.parent) as folder:
            draft = Path(folder, "draft").absolute()
            if kind == ".parquet":
                _write_parquet(frames, draft, metadata)
            elif kind == ".xlsx":
                _write_workbook(frames, draft, path)
            else:
                _write_text(frames, draft, kind == ".csv")
            if name.endswith(".gz"):
                with (
                    draft.open("rb") as plain,
                    gzip.open(draft := draft.with_suffix(".gz"), "wb", 6) as packed,
                ):
                    shutil.copyfileobj(plain, packed)
            draft.replace(path)
    except (OSError, pl.exceptions.ComputeError) as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else first_line(error)
        raise InputError(
            f"{path} cannot be written: {cause}. Choose another place, or free some space."
        ) from error


def _write_parquet(frames: Iterable[pl.DataFrame], draft: Path, metadata: dict[str, str] | None) -> None:
    parts = []
    for number, frame in enumerate(frames):
        parts.append(draft.with_name(f"{number}.arrow"))
        frame.write_ipc(parts[-1])
    pl.scan_ipc(parts, glob=False).sink_parquet(draft, metadata=metadata)


def _write_text(frames: Iterable[pl.DataFrame], draft: Path, as_csv: bool) -> None:
    with draft.open("wb") as file:
        for number, frame in enumerate(frames):
            frame = frame.with_columns(pl.selectors.datetime().dt.strftime(_TIME_SPELLING))
            if as_csv:
                # A spreadsheet would run text that begins so; the importer takes the apostrophe off again.
                guarded = pl.selectors.string().str.replace(r"^('*[=+@-])", "'$1")
                frame.with_columns(guarded).write_csv(file, include_header=not number)
            else:
                frame.write_ndjson(file)


def _write_workbook(frames: Iterable[pl.DataFrame], draft: Path, path: Path) -> None:
    import xlsxwriter

    settings = {
        "constant_memory": True,
        "strings_to_formulas": False,
        "strings_to_urls": False,
        "use_zip64": True,
    }
    with xlsxwriter.Workbook(draft, settings | {"tmpdir": draft.parent}) as book:
        sheet, written = book.add_worksheet(), 0
        # xlsxwriter takes "{=...}" for an array formula whatever the settings say.
        sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
        for frame in frames:
            if not written:
                sheet.write_row(0, 0, frame.columns)
            if written + len(frame) > _SHEET_ROWS:
                raise InputError(
                    f"{path}: a sheet holds {_SHEET_ROWS:,} rows. Use .csv or .parquet, or --from and --to."
                )
            shortest = pl.selectors.by_dtype(pl.Float32).cast(pl.String).cast(pl.Float64)
            for row in frame.with_columns(
                pl.selectors.datetime().dt.strftime(_TIME_SPELLING), shortest
            ).iter_rows():
                written += 1
                sheet.write_row(written, 0, row)
