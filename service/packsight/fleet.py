"""Work with a fleet from Python: import telemetry, analyse it and read the results."""

import getpass
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import polars as pl

from packsight_ingest.exporting.table_files import export_vehicle, native_frame
from packsight_ingest.formats import CurrentSign, DateOrder
from packsight_ingest.importing import ImportOptions, ImportReport, import_files
from packsight_ingest.importing.times import parse_instant
from packsight_ingest.readers import TableOptions
from packsight_ingest.readers.sheet import DecimalMark
from packsight_ingest.store import Store
from packsight_models.forecast.warranty import WarrantyTerm
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec, parse_chemistry
from packsight_models.protocol.signals import SIGNALS, Telemetry

if TYPE_CHECKING:
    import xarray as xr

    from packsight_compute.analysis.fleet_pipeline import AnalysisReport

# Methods import packsight_compute when they are called, so that a script that only imports or exports
# files does not wait for Dask and numba.

Instant: TypeAlias = str | datetime | np.datetime64
"""A time, such as "2024-05-01" or "2024-05-01T08:00+02:00". One without a zone is in UTC."""

Progress: TypeAlias = Callable[[float], None]
"""A function that is told the fraction of the work that is done, from 0 to 1."""


def _no_progress(fraction_done: float) -> None:
    """Show no progress."""


def open_fleet(path: Path | str, *, create: bool = False) -> "Fleet":
    """Open the fleet in a folder.

    Args:
        path: The fleet's folder.
        create: Whether to make an empty fleet if the folder holds none.

    Returns:
        The fleet. Use it in a `with` block, or call `close` when you have finished.

    Raises:
        InputError: The folder holds no fleet and `create` is false.
        StorageError: The fleet cannot be read.
    """
    return Fleet(Store(path, create=create))


class Fleet:
    """A fleet's telemetry, settings and results. Get one from `open_fleet`.

    A time is ISO 8601 text, a `datetime` or a `numpy.datetime64`, and is in UTC unless it names a zone.
    A range includes its `start` but not its `end`. SoC and SoH are fractions, current is positive when
    charging, and cells count from 1. Any method raises `StorageError` if the fleet cannot be read or written.
    """

    def __init__(self, store: Store) -> None:
        self._store = store

    def __enter__(self) -> "Fleet":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections to the fleet's catalog."""
        self._store.close()

    def vehicles(self) -> list[str]:
        """List the vehicles that have telemetry.

        Returns:
            Their ids, sorted.
        """
        return [vehicle.id for vehicle in self._store.vehicles()]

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
        progress: Progress = _no_progress,
    ) -> ImportReport:
        """Add telemetry from files, as `packsight import` does. Rows that are already stored are skipped.

        Args:
            paths: A file or a folder, or several of them.
            vehicle: Id of the vehicle. Files that have a vehicle column need none.
            rated_ah: Rated capacity of the pack in Ah, which is the baseline of SoH.
            chemistry: `"nmc"`, `"nca"`, `"lfp"`, `"lco"` or `"lmo"`.
            series: Number of cells in series.
            pack_type: Name of the pack type. Vehicles of one type share a cell profile and settings.
            format: Name of a built-in format, or path of a mapping file. If None, the content decides.
            timezone: Zone of times that name none, such as `"Europe/London"`.
            year: Year of times that have none.
            start: Time at which times that count from zero begin.
            date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.
            current_sign: `"charge-positive"` or `"discharge-positive"`, to override the format's.
            decimal: Decimal mark, `"point"` or `"comma"`, for numbers such as 1,234.
            encoding: Text encoding, such as `"cp1252"` or `"gbk"`.
            sheet: Name of the workbook's sheet to read.
            units: The files' unit by signal, such as `{"voltage_v": "mV"}`, to override the format's.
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
            timezone=timezone,
            year=year,
            start=_as_text(start),
            date_order=date_order,
            current_sign=current_sign,
            table=TableOptions(encoding=encoding, decimal=decimal, sheet=sheet),
            units=units or {},
        )
        files = [paths] if isinstance(paths, str | Path) else paths
        return import_files(self._store, map(Path, files), options, progress)

    def export(
        self,
        vehicle: str,
        path: Path | str,
        *,
        start: Instant | None = None,
        end: Instant | None = None,
        progress: Progress = _no_progress,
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
        return export_vehicle(self._store, vehicle, Path(path), *_parse_range(start, end), progress)

    def remove(self, vehicle: str, *, start: Instant | None = None, end: Instant | None = None) -> int:
        """Remove a vehicle's rows in a range of time. With neither bound, remove the whole vehicle.

        Args:
            vehicle: Id of the vehicle.
            start: First time to remove. If None, the range has no lower bound.
            end: First time after the range. If None, the range has no upper bound.

        Returns:
            The number of rows removed.

        Raises:
            InputError: The vehicle is unknown, or the range is not valid.
        """
        rows_removed = self._store.remove(vehicle, *_parse_range(start, end))
        self._store.sweep()
        return rows_removed

    def analyze(
        self,
        *,
        full: bool = False,
        scheduler: str | None = None,
        processes: bool = False,
        progress: Progress = _no_progress,
    ) -> "AnalysisReport":
        """Bring every vehicle's results up to date, as `packsight analyze` does.

        Args:
            full: Whether to analyse everything again, even what has not changed.
            scheduler: Address of a Dask scheduler, such as `"tcp://host:8786"`. If None, the work runs here.
            processes: Whether much local work may be spread over processes. That is quicker, but a script
                then needs an `if __name__ == "__main__":` guard.
            progress: Function that is told the fraction done, from 0 to 1.

        Returns:
            A report with the ids `analysed` and `unchanged`, and the cause for each that `failed`.
            One vehicle's failure does not stop the others.

        Raises:
            InputError: The scheduler cannot be reached.
        """
        from packsight_compute.analysis.fleet_pipeline import analyse_fleet, needs_processes
        from packsight_compute.runtime.cluster import dask_client

        use_processes = processes and needs_processes(self._store, full)
        with dask_client(scheduler, processes=use_processes) as client:
            return analyse_fleet(self._store, client, full=full, progress=progress)

    def pack_types(self) -> dict[str, dict[str, Any]]:
        """Read the settings of every pack type.

        Returns:
            By each type's name, its `soc_method`, `end_of_life_soh`, `warranty`, `limits`, `balancer_a`,
            `leader_cell`, `cell_voltage_limits_v` and `current_gain_std`. `set_pack_type` describes them.
        """
        from packsight_compute.inventory.pack_settings import describe_settings, pack_type_names

        return {name: describe_settings(self._store, name) for name in pack_type_names(self._store)}

    def set_pack_type(
        self,
        name: str,
        *,
        soc_method: str | None = None,
        soc_model: Path | str | None = None,
        end_of_life_soh: float | None = None,
        warranty: Iterable[tuple[float, float, float]] | None = None,
        limits: Mapping[str, float | None] | None = None,
        balancer_a: tuple[float, float] | None = None,
        leader_cell: int | None = None,
        cell_voltage_limits_v: tuple[float, float] | None = None,
        current_gain_std: float | None = None,
    ) -> None:
        """Change a pack type's settings, as `packsight pack-type` does. The next analysis applies them.

        A setting that is left as None does not change.

        Args:
            name: Name of the pack type.
            soc_method: One of `packsight.soc.METHODS`.
            soc_model: File of the trained model that a learned SoC method needs.
            end_of_life_soh: SoH that life forecasts run to, as a fraction from 0.3 to under 1.
            warranty: The warranty's terms, each as (years, km, SoH as a fraction). They replace the old ones.
            limits: Alert limits by name, such as `{"hot_c": 50}`. A limit of None goes back to its default.
            balancer_a: For vehicles that send only balancing flags, the nominal current of a flagged cell
                and that of each other cell meanwhile, in A. (0, 0) clears them.
            leader_cell: Number of the only cell that the balancing current ratio method filters.
                0 clears it.
            cell_voltage_limits_v: Voltages at which the BMS takes a cell for empty and for full, in V.
                (0, 0) goes back to the chemistry's usual ones.
            current_gain_std: Standard deviation of the current sensors' gain error, as a fraction.

        Raises:
            InputError: The pack type is unknown, a value is out of range, or the model does not suit the
                method.
        """
        from packsight.soc import load_model
        from packsight_compute.inventory.pack_settings import SettingsChange, change_settings

        change = SettingsChange(
            soc_method=soc_method,
            warranty=None if warranty is None else [WarrantyTerm(*term) for term in warranty],
            trained=load_model(soc_model) if soc_model else None,
            end_of_life_soh=end_of_life_soh,
            limits=limits or {},
            balancer_a=balancer_a,
            leader_cell=leader_cell,
            cell_voltage_limits_v=cell_voltage_limits_v,
            current_gain_std=current_gain_std,
        )
        change_settings(self._store, name, change)

    def import_tests(self, path: Path | str, *, decimal: DecimalMark | None = None) -> int:
        """Import workshop capacity tests, as `packsight workshop` does.

        Args:
            path: Table with the columns `vehicle`, `time`, `capacity_ah`, and optionally `std_ah` and
                `temperature_c`. A test at the time of a stored one replaces it.
            decimal: Decimal mark, `"point"` or `"comma"`, for numbers such as 1,234.

        Returns:
            The number of tests stored.

        Raises:
            InputError: A row names an unknown vehicle or has an implausible value. No test is then stored.
        """
        from packsight_compute.inventory.vehicle_records import import_tests

        return import_tests(self._store, Path(path), TableOptions(decimal=decimal))

    def records(self, vehicle: str) -> dict[str, Any]:
        """Read what the operator has recorded about a vehicle.

        Args:
            vehicle: Id of the vehicle.

        Returns:
            Its `in_service` time or None, and its workshop `tests`, each with `time`, `capacity_ah`,
            `std_ah` and `temperature_c`.

        Raises:
            InputError: The vehicle is unknown.
        """
        from packsight_compute.inventory.vehicle_records import vehicle_records

        records = vehicle_records(self._store.vehicle(vehicle))
        return records.model_dump(mode="json", exclude={"version"})

    def set_records(
        self, vehicle: str, *, in_service: Instant | None = None, forget_test: Instant | None = None
    ) -> None:
        """Change a vehicle's records, as `packsight vehicle` does.

        Args:
            vehicle: Id of the vehicle.
            in_service: Time at which it entered service, from which its warranty runs.
            forget_test: Time of a workshop test to remove.

        Raises:
            InputError: The vehicle is unknown, a time is not valid, or there is no test at that time.
        """
        from packsight_compute.inventory.vehicle_records import change_records

        change_records(self._store, vehicle, _as_text(in_service), _as_text(forget_test))

    def report(self) -> dict[str, Any]:
        """Report everything that the last analysis found.

        Returns:
            What `packsight report --json` prints: a dict whose `vehicles` has an entry for each vehicle.
        """
        from packsight_compute.queries.health import fleet_report

        return fleet_report(self._store)

    def health(self) -> pl.DataFrame:
        """Tabulate the main figures of every vehicle.

        Returns:
            A row for each vehicle, with its `id`, `capacity_ah` and `soh` among other columns. The columns
            ending in `_low` and `_high` bound the 90% intervals. `why_unknown` explains a null capacity.
        """
        from packsight_compute.queries import frames

        return frames.health_frame(self._store)

    def alerts(self, vehicle: str | None = None) -> list[dict[str, Any]]:
        """List alerts, the most urgent first and resolved ones last.

        Args:
            vehicle: Id of the only vehicle to list. If None, the whole fleet is listed.

        Returns:
            A dict for each alert, with its `id`, `vehicle`, `kind`, `severity`, `state`, `message`, the
            suggested `action` and its `log`.

        Raises:
            InputError: The vehicle is unknown.
        """
        from packsight_compute.alerts.lifecycle import list_alerts

        if vehicle:
            # Looking the vehicle up refuses a mistyped id, which would otherwise seem to have no alerts.
            self._store.vehicle(vehicle)
        return [alert.to_json() for alert in list_alerts(self._store, vehicle)]

    def alert(
        self,
        alert_id: int,
        *,
        state: Literal["open", "acknowledged", "resolved"] | None = None,
        note: str = "",
    ) -> dict[str, Any]:
        """Read one alert, after changing its state or adding a note if either is given.

        Args:
            alert_id: The alert's `id`.
            state: New state: `"open"`, `"acknowledged"` or `"resolved"`.
            note: Text to add to the alert's log, under the name of the system's user.

        Returns:
            The alert as `alerts` gives it, with the series that raised it as `evidence`.

        Raises:
            InputError: The alert or the state is unknown, or the note is too long.
        """
        from packsight_compute.alerts.alert import AlertState
        from packsight_compute.alerts.lifecycle import change_alert_state, find_alert

        if state not in (None, *AlertState):
            raise InputError(f"An alert's state is one of {', '.join(AlertState)}.")
        if state or note:
            new_state = AlertState(state) if state else None
            change_alert_state(self._store, alert_id, new_state, note, getpass.getuser())
        alert, evidence = find_alert(self._store, alert_id)
        return alert.to_json() | {"evidence": evidence}

    def charges(self, vehicle: str) -> pl.DataFrame:
        """Tabulate the capacity evidence: what each method made of each usable charge.

        Args:
            vehicle: Id of the vehicle.

        Returns:
            A frame with `time`, `method`, `capacity_ah`, `std_ah`, `soc_start` and `soc_end`. `stray` marks
            an outlier, and `pooled` is false for a model's estimate of a charge that was also counted.

        Raises:
            InputError: The vehicle is unknown.
        """
        return self._detail_frame(vehicle, "charges")

    def capacity_history(self, vehicle: str) -> pl.DataFrame:
        """Tabulate the fused capacity, week by week.

        Args:
            vehicle: Id of the vehicle.

        Returns:
            A frame with `time`, the capacity `value` and its 90% interval `low` to `high`, in Ah.

        Raises:
            InputError: The vehicle is unknown.
        """
        return self._detail_frame(vehicle, "history")

    def cells(self, vehicle: str) -> pl.DataFrame:
        """Compare each cell with the pack's median cell.

        Args:
            vehicle: Id of the vehicle.

        Returns:
            A row for each cell, with its `number` and `deviation_mv`. `capacity`, `soc_offset`, `resistance`
            and `self_discharge` (SoC in 30 days) are fractions, each with `_low` and `_high` columns.
            `bcr`, `fusion_weight` and `soh` need balancing currents. What the data cannot tell is null.

        Raises:
            InputError: The vehicle is unknown.
        """
        return self._detail_frame(vehicle, "cells")

    def episodes(self, vehicle: str) -> pl.DataFrame:
        """Tabulate a vehicle's drives, charges and rests.

        Args:
            vehicle: Id of the vehicle.

        Returns:
            A frame with `activity`, `start`, `end` and the net charge taken in, `charge_ah`.

        Raises:
            InputError: The vehicle is unknown.
        """
        return self._detail_frame(vehicle, "episodes")

    def soc(self, vehicle: str, *, start: Instant | None = None, end: Instant | None = None) -> "xr.Dataset":
        """Read the pack's SoC at every row of telemetry.

        Args:
            vehicle: Id of the vehicle.
            start: First time to include. If None, the range has no lower bound.
            end: First time after the range. If None, the range has no upper bound.

        Returns:
            A dataset on `time` with the analysis's `soc` and `soc_std`, the BMS's `bms_soc` and the agent's
            `onboard_soc`. All are fractions, and NaN where there is none.

        Raises:
            InputError: The vehicle is unknown, or the range is not valid.
        """
        from packsight_compute.queries.series import soc_series
        from packsight_ingest.exporting.datasets import as_dataset

        return as_dataset(vehicle, soc_series(self._store, vehicle, *_parse_range(start, end)))

    def cell_soc(self, vehicle: str, *, start: Instant, end: Instant) -> "xr.DataArray":
        """Estimate each cell's SoC, with a Kalman filter for each cell.

        Args:
            vehicle: Id of the vehicle.
            start: First time to include.
            end: First time after the range, at most a month after `start`.

        Returns:
            The SoC as a fraction, on the dimensions `time` and `cell`.

        Raises:
            InputError: The vehicle is unknown or has no cell profile yet, or the range is not valid or
                holds no cell voltages.
        """
        from packsight_compute.queries.cell_soc import cell_soc
        from packsight_ingest.exporting.datasets import as_dataset

        dataset = as_dataset(vehicle, cell_soc(self._store, vehicle, *_parse_range(start, end)))
        # The query returns the SoCs under the name of the signal that has the same dimensions.
        return dataset["cell_voltage_v"].rename("soc").assign_attrs(units="1")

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

    def _read_telemetry(
        self, vehicle: str, start: Instant | None, end: Instant | None, signals: Sequence[str] | None
    ) -> Telemetry:
        unknown = set(signals or ()) - set(SIGNALS)
        if unknown:
            raise InputError(f"There is no signal {min(unknown)!r}. Give a list from {', '.join(SIGNALS)}.")
        return self._store.read(vehicle, *_parse_range(start, end), signals)

    def _detail_frame(self, vehicle: str, table: str) -> pl.DataFrame:
        from packsight_compute.queries import frames

        return frames.detail_frame(self._store, vehicle, table)


def _as_text(instant: Instant | None) -> str | None:
    return None if instant is None else str(instant)


def _parse_range(
    start: Instant | None, end: Instant | None
) -> tuple[np.datetime64 | None, np.datetime64 | None]:
    start_time = None if start is None else parse_instant(str(start), "The start")
    end_time = None if end is None else parse_instant(str(end), "The end")
    if start_time is not None and end_time is not None and start_time >= end_time:
        raise InputError(f"The start, {start}, must come before the end, {end}.")
    return start_time, end_time
