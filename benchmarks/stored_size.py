"""Compare the size of the real vehicles' segments with zstd Parquet of the same signals."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

import polars as pl

from benchmarks.drive_data import DATA
from benchmarks.field_data import import_all
from packsight import Fleet, open_fleet
from packsight_ingest.store import Store


def measure_sizes(fleet: Fleet, fleet_folder: Path, vehicle_ids: Iterable[str]) -> pl.DataFrame:
    """Tabulate each vehicle's rows, its stored bytes with zarr's metadata, and its bytes as Parquet."""
    rows = []
    with Store(fleet_folder) as store, tempfile.TemporaryDirectory() as scratch:
        parquet_path = Path(scratch, "rows.parquet")
        for vehicle_id in vehicle_ids:
            fleet.export(vehicle_id, parquet_path)
            frame = pl.read_parquet(parquet_path).drop("vehicle")
            frame.write_parquet(parquet_path, compression="zstd")
            segment_folders = [fleet_folder / segment.id for segment in store.segments(vehicle_id)]
            rows.append(
                {
                    "vehicle": vehicle_id,
                    "rows": len(frame),
                    "stored": sum(map(_folder_bytes, segment_folders)),
                    "parquet": parquet_path.stat().st_size,
                }
            )
    return pl.DataFrame(rows)


def _folder_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def run() -> None:
    with tempfile.TemporaryDirectory() as folder, open_fleet(folder, create=True) as fleet:
        reports = import_all(fleet, DATA)
        sizes = measure_sizes(fleet, Path(folder), reports.keys())
    total = sizes.sum().with_columns(vehicle=pl.lit("all"))
    ratio = pl.col("stored") / pl.col("parquet")
    print(pl.concat([sizes, total]).with_columns(ratio=ratio.round(2)))
