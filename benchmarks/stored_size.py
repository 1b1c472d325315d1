"""The real vehicles' segments against zstd Parquet of the same signals."""

import tempfile
from pathlib import Path

import polars as pl

from benchmarks.drive_data import DATA
from benchmarks.field_data import import_all
from packsight import open_fleet
from packsight_ingest.store import Store


def sizes(fleet, folder: Path, names) -> pl.DataFrame:
    """In bytes, with all of zarr's metadata. `folder` is the fleet's."""
    rows = []
    with Store(folder) as store, tempfile.TemporaryDirectory() as scratch:
        for name in names:
            fleet.export(name, path := Path(scratch, "rows.parquet"))
            frame = pl.read_parquet(path).drop("vehicle")
            frame.write_parquet(path, compression="zstd")
            files = [file for segment in store.segments(name) for file in (folder / segment.id).rglob("*")]
            stored = sum(file.stat().st_size for file in files if file.is_file())
            rows.append(
                {"vehicle": name, "rows": len(frame), "stored": stored, "parquet": path.stat().st_size}
            )
    return pl.DataFrame(rows)


def run() -> None:
    with tempfile.TemporaryDirectory() as folder, open_fleet(folder, create=True) as fleet:
        found = sizes(fleet, Path(folder), import_all(fleet, DATA))
    found = pl.concat([found, found.sum().with_columns(vehicle=pl.lit("all"))])
    print(found.with_columns(ratio=(pl.col("stored") / pl.col("parquet")).round(2)))
