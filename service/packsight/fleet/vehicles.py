"""The methods of `Fleet` that keep the operator's records of each vehicle's life."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from packsight.fleet.common import FleetBase, Instant, as_text
from packsight_ingest.formats import DateOrder
from packsight_ingest.readers import TableOptions
from packsight_ingest.readers.sheet import DecimalMark

if TYPE_CHECKING:
    pass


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
