"""The methods of `Fleet` that import, export, read and remove telemetry."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from packsight.fleet.common import FleetBase, Instant, Progress, as_text, no_progress, parse_range
from packsight_ingest.exporting.table_files import export_vehicle, native_frame
from packsight_ingest.formats import CurrentSign, DateOrder
from packsight_ingest.importing import ImportOptions, ImportReport, import_files
from packsight_ingest.importing.options import VehicleFrom
from packsight_ingest.readers import TableOptions
from packsight_ingest.readers.sheet import DecimalMark
from packsight_models.protocol.errors import InputError, StorageError
from packsight_models.protocol.nameplate import PackSpec, parse_chemistry
from packsight_models.protocol.signals import SIGNALS, Telemetry

if TYPE_CHECKING:
    import xarray as xr


class TelemetryMethods(FleetBase):
    def import_files(
        self,
        paths: Path | str | Iterable[Path | str],
        *,
        vehicle: str | None = None,
        rated_ah: float | None = None,
        chemistry: str | None = None,
        series: int | None = None,
        pack_type: str | None = None,
        format: str | Path | None = None,
        timezone: str | None = None,
        year: int | None = None,
        start: Instant | None = None,
        date_order: DateOrder | None = None,
        current_sign: CurrentSign | None = None,
        decimal: DecimalMark | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        units: Mapping[str, str] | None = None,
        columns: Mapping[str, str] | None = None,
        vehicle_from: VehicleFrom | None = None,
        merge_rows: bool = False,
        save_mapping: Path | str | None = None,
        progress: Progress = no_progress,
    ) -> ImportReport:
        """Add telemetry from files, as `packsight import` does. Rows that are already stored are skipped.

        The safety rules then run on the new rows, so their alerts do not wait for an analysis.

        Args:
            paths: A file or a folder, or several of them.
            vehicle: Id of the vehicle. Files that have a vehicle column need none.
            rated_ah: Rated capacity of the pack in Ah, which is the baseline of SoH.
            chemistry: `"nmc"`, `"nca"`, `"lfp"`, `"lco"` or `"lmo"`.
            series: Number of cells in series.
            pack_type: Name of the pack type. Vehicles of one type share a cell profile and settings.
            format: Name of a built-in format, or path of a mapping file. If None, the content decides, and a
                mapping is inferred for a file of no built-in format.
            timezone: Zone of times that name none, such as `"Europe/London"`.
            year: Year of times that have none.
            start: Time at which times that count from zero begin.
            date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.
            current_sign: `"charge-positive"` or `"discharge-positive"`, to override the format's.
            decimal: Decimal mark, `"point"` or `"comma"`, for numbers such as 1,234.
            encoding: Text encoding, such as `"cp1252"` or `"gbk"`.
            sheet: Name of the workbook's sheet to read.
            units: The files' unit by signal, such as `{"voltage_v": "mV"}`, to override the format's.
            columns: The header to read by signal, or for `"time"` or `"vehicle"`, such as
                `{"current_a": "Amps"}`. An empty header leaves the signal out.
            vehicle_from: `"file"` or `"folder"`, to name each file's vehicle after it or after its folder.
            merge_rows: Whether to keep the last of the rows that share a time, even if most rows are lost.
            save_mapping: TOML file to write the mapping to, for use as `format`.
            progress: Function that is told the fraction done, from 0 to 1.

        Returns:
            A report with the numbers of rows `stored`, already `present` and `unreadable`, the values
            `masked` as invalid, and any `warnings`. Printing it gives a summary.

        Raises:
            InputError: A file or an option cannot be used. None of the files is then stored.
        """
        nameplate = PackSpec(
            rated_ah=rated_ah,
            chemistry=parse_chemistry(chemistry) if chemistry else None,
            series=series,
            pack_type=pack_type,
        )
        options = ImportOptions(
            vehicle=vehicle,
            spec=nameplate,
            format=format,
            year=year,
            start=as_text(start),
            current_sign=current_sign,
            table=TableOptions(encoding, decimal, sheet, timezone, date_order),
            units=units or {},
            columns=columns or {},
            vehicle_from=vehicle_from,
            merge_rows=merge_rows,
            save_mapping=Path(save_mapping) if save_mapping else None,
        )
        files = [paths] if isinstance(paths, str | Path) else paths
        report = import_files(self._store, map(Path, files), options, progress)
        self._check_safety(report)
        return report

    def export(
        self,
        vehicle: str,
        path: Path | str,
        *,
        start: Instant | None = None,
        end: Instant | None = None,
        progress: Progress = no_progress,
    ) -> int:
        """Write a vehicle's telemetry in the native columns, as `packsight export` does.

        Args:
            vehicle: Id of the vehicle.
            path: File to write. Its ending chooses the format: .csv, .parquet, .jsonl or .xlsx, also .gz.
            start: First time to include. If None, the range has no lower bound.
            end: First time after the range. If None, the range has no upper bound.
            progress: Function that is told the fraction done, from 0 to 1.

        Returns:
            The number of rows written.

        Raises:
            InputError: The vehicle is unknown, the range is not valid, or the file cannot be written.
        """
        return export_vehicle(self._store, vehicle, Path(path), *parse_range(start, end), progress)

    def remove(self, vehicle: str, *, start: Instant | None = None, end: Instant | None = None) -> int:
        """Remove a vehicle's rows in a range of time. With neither bound, `delete` the vehicle.

        A range takes only rows. The vehicle's nameplate, records and alerts stay, even if no row does.

        Args:
            vehicle: Id of the vehicle.
            start: First time to remove. If None, the range has no lower bound.
            end: First time after the range. If None, the range has no upper bound.

        Returns:
            The number of rows removed.

        Raises:
            InputError: The vehicle is unknown, or the range is not valid.
        """
        rows_removed = self._store.remove(vehicle, *parse_range(start, end))
        self._store.sweep()
        return rows_removed

    def telemetry(
        self,
        vehicle: str,
        *,
        start: Instant | None = None,
        end: Instant | None = None,
        signals: Sequence[str] | None = None,
    ) -> "xr.Dataset":
        """Read stored telemetry into memory, as an xarray dataset.

        Args:
            vehicle: Id of the vehicle.
            start: First time to include. If None, the range has no lower bound.
            end: First time after the range. If None, the range has no upper bound.
            signals: Names of the native signals to read, such as `["current_a"]`. If None, all are read.

        Returns:
            The signals in the units of their names, on the dimensions `time`, `cell` and `probe`.

        Raises:
            InputError: The vehicle or a signal is unknown, or the range is not valid.
        """
        from packsight_ingest.exporting.datasets import as_dataset

        return as_dataset(vehicle, self._read_telemetry(vehicle, start, end, signals))

    def telemetry_frame(
        self,
        vehicle: str,
        *,
        start: Instant | None = None,
        end: Instant | None = None,
        signals: Sequence[str] | None = None,
    ) -> pl.DataFrame:
        """Read stored telemetry into memory, as a polars frame.

        Args:
            vehicle: Id of the vehicle.
            start: First time to include. If None, the range has no lower bound.
            end: First time after the range. If None, the range has no upper bound.
            signals: Names of the native signals to read, such as `["current_a"]`. If None, all are read.

        Returns:
            The native columns, with one for each cell and probe, such as `cell_voltage_v_7`.

        Raises:
            InputError: The vehicle or a signal is unknown, or the range is not valid.
        """
        return native_frame(vehicle, self._read_telemetry(vehicle, start, end, signals))

    def _check_safety(self, report: ImportReport) -> None:
        """Run the safety rules on the imported vehicles. The rows are stored, so a failure is a warning."""
        from packsight_compute.analysis.safety_pass import check_safety

        for vehicle_id in report.vehicles:
            try:
                check_safety(self._store, vehicle_id)
            except StorageError as error:
                report.warnings.append(f"The safety rules could not read all rows of {vehicle_id}. {error}")

    def _read_telemetry(
        self, vehicle: str, start: Instant | None, end: Instant | None, signals: Sequence[str] | None
    ) -> Telemetry:
        unknown = set(signals or ()) - set(SIGNALS)
        if unknown:
            raise InputError(f"There is no signal {min(unknown)!r}. Give a list from {', '.join(SIGNALS)}.")
        return self._store.read(vehicle, *parse_range(start, end), signals)
