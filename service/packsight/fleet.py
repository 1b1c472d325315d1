"""A fleet, from Python."""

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

Instant: TypeAlias = str | datetime | np.datetime64
Progress: TypeAlias = Callable[[float], None]


def _quiet(share: float) -> None:
    """Show no progress."""


def open_fleet(path: Path | str, *, create: bool = False) -> "Fleet":
    """The fleet in a folder. With `create`, an empty one is made if there is none."""
    return Fleet(Store(path, create=create))


class Fleet:
    """Made by `open_fleet`. Times without a zone are UTC, and a range includes `start` but not `end`."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def __enter__(self) -> "Fleet":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._store.close()

    def vehicles(self) -> list[str]:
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
        progress: Progress = _quiet,
    ) -> ImportReport:
        """As `packsight import`: all of the files are stored or, on an `InputError`, none."""
        options = ImportOptions(
            vehicle,
            PackSpec(rated_ah, parse_chemistry(chemistry) if chemistry else None, series, pack_type),
            format,
            timezone,
            year,
            None if start is None else str(start),
            date_order,
            current_sign,
            TableOptions(encoding, decimal, sheet),
            units or {},
        )
        listed = [paths] if isinstance(paths, str | Path) else paths
        return import_files(self._store, map(Path, listed), options, progress)

    def export(
        self,
        vehicle: str,
        path: Path | str,
        *,
        start: Instant | None = None,
        end: Instant | None = None,
        progress: Progress = _quiet,
    ) -> int:
        """As `packsight export`. Returns the number of rows."""
        return export_vehicle(self._store, vehicle, Path(path), *_range(start, end), progress)

    def remove(self, vehicle: str, *, start: Instant | None = None, end: Instant | None = None) -> int:
        """Remove rows, and count them. With neither bound, the whole vehicle goes."""
        removed = self._store.remove(vehicle, *_range(start, end))
        self._store.sweep()
        return removed

    def analyze(
        self,
        *,
        full: bool = False,
        scheduler: str | None = None,
        processes: bool = False,
        progress: Progress = _quiet,
    ) -> "AnalysisReport":
        """As `packsight analyze`. `processes` is quicker, but a script then needs a main guard."""
        from packsight_compute.analysis.fleet_pipeline import analyse_fleet, needs_processes
        from packsight_compute.runtime.cluster import dask_client

        with dask_client(scheduler, processes=processes and needs_processes(self._store, full)) as client:
            return analyse_fleet(self._store, client, full=full, progress=progress)

    def pack_types(self) -> dict[str, dict[str, Any]]:
        """Each pack type's settings, by its name."""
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
    ) -> None:
        """As `packsight pack-type`. A warranty term is (years, km, SoH). The next analysis applies it."""
        from packsight.soc import load_model
        from packsight_compute.inventory.pack_settings import SettingsChange, change_settings

        terms = None if warranty is None else [WarrantyTerm(*term) for term in warranty]
        trained = load_model(soc_model) if soc_model else None
        change = SettingsChange(
            soc_method, trained, end_of_life_soh, terms, limits or {}, balancer_a, leader_cell
        )
        change_settings(self._store, name, change)

    def import_tests(self, path: Path | str, *, decimal: DecimalMark | None = None) -> int:
        """As `packsight workshop`. Returns the number of capacity tests."""
        from packsight_compute.inventory.vehicle_records import import_tests

        return import_tests(self._store, Path(path), TableOptions(decimal=decimal))

    def records(self, vehicle: str) -> dict[str, Any]:
        """The vehicle's `in_service` date and workshop `tests`."""
        from packsight_compute.inventory.vehicle_records import vehicle_records

        return vehicle_records(self._store.vehicle(vehicle)).model_dump(mode="json", exclude={"version"})

    def set_records(
        self, vehicle: str, *, in_service: Instant | None = None, forget_test: Instant | None = None
    ) -> None:
        """As `packsight vehicle`."""
        from packsight_compute.inventory.vehicle_records import change_records

        change_records(
            self._store, vehicle, *(None if t is None else str(t) for t in (in_service, forget_test))
        )

    def report(self) -> dict[str, Any]:
        """What `packsight report --json` prints."""
        from packsight_compute.queries.health import fleet_report

        return fleet_report(self._store)

    def health(self) -> pl.DataFrame:
        """A row for each vehicle: its capacity and SoH with their 90% intervals, or why they are unknown."""
        from packsight_compute.queries import frames

        return frames.health_frame(self._store)

    def alerts(self, vehicle: str | None = None) -> list[dict[str, Any]]:
        """The most urgent first, resolved ones last."""
        from packsight_compute.alerts.lifecycle import list_alerts

        return [
            alert.to_json() for alert in list_alerts(self._store, vehicle and self._store.vehicle(vehicle).id)
        ]

    def alert(
        self,
        alert_id: int,
        *,
        state: Literal["open", "acknowledged", "resolved"] | None = None,
        note: str = "",
    ) -> dict[str, Any]:
        """One alert with its `evidence`, after any change of state and note."""
        from packsight_compute.alerts.alert import AlertState
        from packsight_compute.alerts.lifecycle import change_alert_state, find_alert

        if state not in (None, *AlertState):
            raise InputError(f"An alert's state is one of {', '.join(AlertState)}.")
        if state or note:
            change_alert_state(
                self._store, alert_id, AlertState(state) if state else None, note, getpass.getuser()
            )
        alert, evidence = find_alert(self._store, alert_id)
        return alert.to_json() | {"evidence": evidence}

    def charges(self, vehicle: str) -> pl.DataFrame:
        """What each usable charge says about the capacity, by each method."""
        return self._detail(vehicle, "charges")

    def capacity_history(self, vehicle: str) -> pl.DataFrame:
        """The pooled capacity in Ah, weekly, with its 90% interval."""
        return self._detail(vehicle, "history")

    def cells(self, vehicle: str) -> pl.DataFrame:
        """Each cell against the pack's median cell."""
        return self._detail(vehicle, "cells")

    def episodes(self, vehicle: str) -> pl.DataFrame:
        """Drives, charges and rests."""
        return self._detail(vehicle, "episodes")

    def soc(self, vehicle: str, *, start: Instant | None = None, end: Instant | None = None) -> "xr.Dataset":
        """`soc` and `soc_std` as we estimate them, beside `bms_soc`."""
        from packsight_compute.queries.series import soc_series
        from packsight_ingest.exporting.datasets import as_dataset

        return as_dataset(vehicle, soc_series(self._store, vehicle, *_range(start, end)))

    def cell_soc(self, vehicle: str, *, start: Instant, end: Instant) -> "xr.DataArray":
        """Each cell's SoC on `time` and `cell`, by its own Kalman filter. Give a range of up to a month."""
        from packsight_compute.queries.cell_soc import cell_soc
        from packsight_ingest.exporting.datasets import as_dataset

        found = as_dataset(vehicle, cell_soc(self._store, vehicle, *_range(start, end)))
        return found["cell_voltage_v"].rename("soc").assign_attrs(units="1")

    def telemetry(
        self,
        vehicle: str,
        *,
        start: Instant | None = None,
        end: Instant | None = None,
        signals: Sequence[str] | None = None,
    ) -> "xr.Dataset":
        """The stored signals, in memory, on the dimensions `time`, `cell` and `probe`."""
        from packsight_ingest.exporting.datasets import as_dataset

        return as_dataset(vehicle, self._read(vehicle, start, end, signals))

    def telemetry_frame(
        self,
        vehicle: str,
        *,
        start: Instant | None = None,
        end: Instant | None = None,
        signals: Sequence[str] | None = None,
    ) -> pl.DataFrame:
        """The same in the native columns."""
        return native_frame(vehicle, self._read(vehicle, start, end, signals))

    def _read(
        self, vehicle: str, start: Instant | None, end: Instant | None, signals: Sequence[str] | None
    ) -> Telemetry:
        if unknown := set(signals or ()) - set(SIGNALS):
            raise InputError(f"There is no signal {min(unknown)!r}. Give a list from {', '.join(SIGNALS)}.")
        return self._store.read(vehicle, *_range(start, end), signals)

    def _detail(self, vehicle: str, part: str) -> pl.DataFrame:
        from packsight_compute.queries import frames

        return frames.detail_frame(self._store, vehicle, part)


def _range(start: Instant | None, end: Instant | None) -> tuple[np.datetime64 | None, np.datetime64 | None]:
    first = None if start is None else parse_instant(str(start), "The start")
    after = None if end is None else parse_instant(str(end), "The end")
    if first is not None and after is not None and first >= after:
        raise InputError(f"The start, {start}, must come before the end, {end}.")
    return first, after
