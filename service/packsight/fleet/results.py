"""The methods of `Fleet` that run the analysis and read its results."""

import getpass
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from packsight.fleet.common import FleetBase, Instant, Progress, no_progress, parse_range
from packsight_ingest.store.retention_settings import RetentionSettings
from packsight_models.protocol.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from packsight_compute.analysis.fleet_pipeline import AnalysisReport


class ResultMethods(FleetBase):
    def analyze(
        self,
        *,
        full: bool = False,
        scheduler: str | None = None,
        processes: bool = False,
        progress: Progress = no_progress,
    ) -> "AnalysisReport":
        """Bring every vehicle's results up to date, as `packsight analyze` does.

        It then deletes what the fleet's retention settings no longer keep, if it has any.

        Args:
            full: Whether to analyse everything again, even what has not changed.
            scheduler: Address of a Dask scheduler, such as `"tcp://host:8786"`. If None, the work runs here.
            processes: Whether much local work may be spread over processes. That is quicker, but a script
                then needs an `if __name__ == "__main__":` guard.
            progress: Function that is told the fraction done, from 0 to 1.

        Returns:
            A report with the ids `analysed` and `unchanged`, and the cause for each that `failed`.
            One vehicle's failure does not stop the others, and its last result stands, marked as stale.

        Raises:
            InputError: The scheduler cannot be reached.
            StorageError: The scheduler has no workers, or one of another version of Packsight.
        """
        from packsight_compute.analysis.expiry import delete_expired
        from packsight_compute.analysis.fleet_pipeline import analyse_fleet, needs_processes
        from packsight_compute.runtime.cluster import dask_client

        retention = RetentionSettings.of(self._store.root)
        use_processes = processes and needs_processes(self._store, full)
        with dask_client(scheduler, processes=use_processes, root=self._store.root) as client:
            report = analyse_fleet(self._store, client, full=full, progress=progress)
        report.expired = str(delete_expired(self._store, retention))
        return report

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
            self._store.registration(vehicle)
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

    def voltage_curves(self, vehicle: str) -> pl.DataFrame:
        """Tabulate charge against voltage and dQ/dV, stitched from the first and the last weeks' charges.

        Args:
            vehicle: Id of the vehicle.

        Returns:
            A frame with the `period` ("early" or "now"), its `start` and `end`, `cell_v`, `charge_ah` and
            `dq_dv_ah_per_v`. The report's `degradation` has what the two curves show.

        Raises:
            InputError: The vehicle is unknown.
        """
        from packsight_compute.queries.voltage_curves import voltage_curve_frame

        return voltage_curve_frame(self._store, vehicle)

    def cells(self, vehicle: str) -> pl.DataFrame:
        """Compare each cell with the pack's median cell.

        Args:
            vehicle: Id of the vehicle.

        Returns:
            A row for each cell, with its `number` and `deviation_mv`. `capacity`, `soc_offset`, `resistance`
            and `self_discharge` (SoC in 30 days) are fractions, each with `_low` and `_high` columns.
            `leakage_current_ma` is the self-discharge as a current, with the same columns.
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

        return as_dataset(vehicle, soc_series(self._store, vehicle, *parse_range(start, end)))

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

        dataset = as_dataset(vehicle, cell_soc(self._store, vehicle, *parse_range(start, end)))
        # The query returns the SoCs under the name of the signal that has the same dimensions.
        return dataset["cell_voltage_v"].rename("soc").assign_attrs(units="1")

    def _detail_frame(self, vehicle: str, table: str) -> pl.DataFrame:
        from packsight_compute.queries import frames

        return frames.detail_frame(self._store, vehicle, table)
