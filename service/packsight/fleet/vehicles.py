"""The methods of `Fleet` that keep the operator's records of each vehicle's life."""

import getpass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from packsight.fleet.common import FleetBase, Instant, as_text
from packsight_ingest.formats import DateOrder
from packsight_ingest.readers import TableOptions
from packsight_ingest.readers.sheet import DecimalMark

if TYPE_CHECKING:
    from packsight_compute.inventory.vehicle_list import RegistrationReport


class VehicleMethods(FleetBase):
    def vehicles(self) -> list[str]:
        """List the vehicles that have telemetry.

        Returns:
            Their ids, sorted.
        """
        return [vehicle.id for vehicle in self._store.vehicles()]

    def import_tests(
        self,
        path: Path | str,
        *,
        decimal: DecimalMark | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        timezone: str | None = None,
        date_order: DateOrder | None = None,
    ) -> int:
        """Import workshop capacity tests, as `packsight workshop` does.

        Args:
            path: Table with the columns `vehicle`, `time`, `capacity_ah`, and optionally `std_ah` and
                `temperature_c`. A test at the time of a stored one replaces it.
            decimal: Decimal mark, `"point"` or `"comma"`, for numbers such as 1,234.
            encoding: Text encoding, such as `"cp1252"` or `"gbk"`.
            sheet: Name of the workbook's sheet to read.
            timezone: Zone of times that name none, such as `"Europe/London"`.
            date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.

        Returns:
            The number of tests stored.

        Raises:
            InputError: A row names an unknown vehicle or has an implausible value. No test is then stored.
        """
        from packsight_compute.inventory.vehicle_records import import_tests

        options = TableOptions(encoding, decimal, sheet, timezone, date_order)
        return import_tests(self._store, Path(path), options)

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

        records = vehicle_records(self._store.registration(vehicle))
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

        change_records(self._store, vehicle, as_text(in_service), as_text(forget_test))

    def register(
        self,
        path: Path | str,
        *,
        decimal: DecimalMark | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        timezone: str | None = None,
        date_order: DateOrder | None = None,
    ) -> "RegistrationReport":
        """Register many vehicles from a table, or correct them, as `packsight register` does.

        Args:
            path: Table with the column `vehicle`, and any of `rated_ah`, `chemistry`, `series`, `pack_type`,
                `group` and `in_service`. An empty field leaves the stored value as it is.
            decimal: Decimal mark, `"point"` or `"comma"`, for numbers such as 1,234.
            encoding: Text encoding, such as `"cp1252"` or `"gbk"`.
            sheet: Name of the workbook's sheet to read.
            timezone: Zone of dates that name none, such as `"Europe/London"`.
            date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.

        Returns:
            A report with the ids that were `added` and `updated`. Printing it gives a summary.

        Raises:
            InputError: A row has a value that is not valid. No vehicle is then registered.
        """
        from packsight_compute.inventory.vehicle_list import register_vehicles

        options = TableOptions(encoding, decimal, sheet, timezone, date_order)
        return register_vehicles(self._store, Path(path), options)

    def registrations(self) -> dict[str, dict[str, Any]]:
        """Read all that is recorded of every vehicle, including those that have no telemetry.

        Returns:
            By each vehicle's id, what `packsight vehicle ID` prints: its nameplate, `group`, `last_heard`,
            `in_service`, `tests`, `retired` and `pack_changes`.
        """
        from packsight_compute.operations.vehicle_life import describe_vehicle

        return {known.id: describe_vehicle(self._store, known.id) for known in self._store.registrations()}

    def set_nameplate(
        self,
        vehicle: str,
        *,
        rated_ah: float | None = None,
        chemistry: str | None = None,
        series: int | None = None,
        pack_type: str | None = None,
        group: str | None = None,
    ) -> None:
        """Correct a vehicle's nameplate or group. What is left as None does not change.

        Its figures are withheld until the next analysis, if they rest on another nameplate.

        Args:
            vehicle: Id of the vehicle.
            rated_ah: Rated capacity of the pack in Ah, which is the baseline of SoH.
            chemistry: `"nmc"`, `"nca"`, `"lfp"`, `"lco"` or `"lmo"`.
            series: Number of cells in series.
            pack_type: Name of the pack type. Empty text clears it.
            group: Name of its group, such as its depot. Empty text clears it.

        Raises:
            InputError: The vehicle is unknown, or a value is not valid.
        """
        from packsight_compute.operations.vehicle_life import correct_nameplate

        correct_nameplate(
            self._store,
            vehicle,
            getpass.getuser(),
            rated_ah=rated_ah,
            chemistry=chemistry,
            series=series,
            pack_type=pack_type,
            group=group,
        )

    def change_pack(
        self,
        vehicle: str,
        time: Instant,
        *,
        from_vehicle: str | None = None,
        taken_out: Instant | None = None,
    ) -> None:
        """Record that a vehicle was given another pack. From the next analysis, its figures are that pack's.

        Args:
            vehicle: Id of the vehicle.
            time: When the pack was fitted.
            from_vehicle: Id of the vehicle that the pack came from. Its history, workshop tests and nameplate
                then come with it, and that vehicle is taken to have been given a pack with no history.
            taken_out: When the pack left that vehicle, if that was before `time`.

        Raises:
            InputError: A vehicle is unknown, a time is not valid, or the change contradicts a recorded one.
        """
        from packsight_compute.operations.vehicle_life import change_pack

        change_pack(self._store, vehicle, str(time), getpass.getuser(), from_vehicle, as_text(taken_out))

    def forget_pack_change(self, vehicle: str) -> None:
        """Undo a vehicle's latest change of pack, as after recording it by mistake.

        Args:
            vehicle: Id of the vehicle.

        Raises:
            InputError: The vehicle is unknown or has no change, or its former pack is recorded in another.
        """
        from packsight_compute.operations.vehicle_life import forget_pack_change

        forget_pack_change(self._store, vehicle, getpass.getuser())

    def rename(self, vehicle: str, new_id: str) -> None:
        """Give a vehicle another id. Its rows, records, alerts, tokens and agent go with it.

        Args:
            vehicle: Id of the vehicle.
            new_id: The id that it is to have.

        Raises:
            InputError: The vehicle is unknown, or the new id is not valid or is another vehicle's.
        """
        from packsight_compute.operations.vehicle_life import rename

        rename(self._store, vehicle, new_id, getpass.getuser())

    def retire(self, vehicle: str, time: Instant | None) -> None:
        """Take a vehicle out of service. It keeps its data, but gets no forecast and is not missed if silent.

        Args:
            vehicle: Id of the vehicle.
            time: When it leaves service. None puts it back in service.

        Raises:
            InputError: The vehicle is unknown, or the time is not valid or is before it entered service.
        """
        from packsight_compute.operations.vehicle_life import retire

        retire(self._store, vehicle, as_text(time), getpass.getuser())

    def delete(self, vehicle: str) -> int:
        """Delete a vehicle for good, with its rows, records, alerts, tokens and agent.

        Args:
            vehicle: Id of the vehicle.

        Returns:
            The number of rows deleted.

        Raises:
            InputError: The vehicle is unknown, or its rows are the history of a pack in another vehicle.
        """
        from packsight_compute.operations.vehicle_life import delete

        return delete(self._store, vehicle, getpass.getuser())
