"""Keep what an operator records of a vehicle: when it entered service, and its workshop capacity tests."""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, Literal

from packsight_compute.results.schema import FrozenModel
from packsight_ingest.importing.times import parse_instant
from packsight_ingest.readers import TableOptions, read_rows
from packsight_ingest.store import Registration, Store
from packsight_models.capacity.evidence import CapacityEvidence, CapacityMethod
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.time_parsing import EARLIEST_TIME, LATEST_TIME
from packsight_models.protocol.timestamps import datetime_from_unix, unix_time_s

VEHICLE_HEADERS = ("vehicle_id", "id", "vin", "fleet_number")
"""The other headers under which a table may give its vehicles' ids."""
_REQUIRED_TEST_COLUMNS = ["vehicle", "time", "capacity_ah"]

_MAX_TIME_AHEAD = timedelta(days=1)
"""A local date that is read as UTC can be up to 14 hours ahead of the clock."""

_DEFAULT_TEST_STD_SHARE = 0.01
"""A test's standard deviation where its table gives none, as a share of its result. Chosen by judgement."""

# These bounds were chosen by judgement, to catch values that were given in the wrong unit.
_MIN_PLAUSIBLE_SOH = 0.2
_MAX_PLAUSIBLE_SOH = 1.3
_MIN_TEST_STD_SHARE = 1e-4
_MIN_TEST_TEMPERATURE_C = -50
_MAX_TEST_TEMPERATURE_C = 80


class WorkshopTest(FrozenModel):
    """A capacity that was measured without the vehicle's own sensors."""

    # Stored keys digest this class's repr: see results/freshness.py.
    time: datetime
    """When the test was made."""
    capacity_ah: float
    """The capacity that it measured."""
    std_ah: float
    """The standard deviation of that measurement."""
    temperature_c: float | None = None
    """The pack's temperature during the test."""


class VehicleRecords(FrozenModel):
    """What the operator has recorded of one vehicle."""

    version: Literal[1] = 1
    """The version of this record's format."""
    in_service: datetime | None = None
    """When the vehicle entered service, which is when its warranty began."""
    tests: tuple[WorkshopTest, ...] = ()
    """Its workshop tests, oldest first."""


def vehicle_records(vehicle: Registration) -> VehicleRecords:
    """Return the vehicle's records, which are empty if none were ever stored."""
    return VehicleRecords.model_validate(vehicle.records or {})


def workshop_evidence(vehicle: Registration) -> list[CapacityEvidence]:
    """Return the vehicle's workshop tests as capacity evidence."""
    return [
        CapacityEvidence(
            time_s=test.time.timestamp(),
            capacity_ah=test.capacity_ah,
            std_ah=test.std_ah,
            method=CapacityMethod.WORKSHOP,
            temperature_c=math.nan if test.temperature_c is None else test.temperature_c,
        )
        for test in vehicle_records(vehicle).tests
    ]


def import_tests(store: Store, path: Path, options: TableOptions | None = None) -> int:
    """Store a table of workshop tests. A test at the time of an earlier one replaces it.

    Args:
        store: The fleet.
        path: A table with `vehicle`, `time` and `capacity_ah`, and optionally `std_ah` and `temperature_c`.
        options: How to read the table.

    Returns:
        The number of tests in the table.

    Raises:
        InputError: A row is wrong, and the message names it. No test is stored.
    """
    rows = read_rows(
        path,
        _REQUIRED_TEST_COLUMNS,
        ["std_ah", "temperature_c"],
        options,
        texts=["vehicle"],
        dates=["time"],
        aliases={"time": ("date", "test_date", "datum"), "vehicle": VEHICLE_HEADERS},
    )
    tests_by_vehicle: dict[str, list[WorkshopTest]] = defaultdict(list)
    for where, row in rows:
        try:
            check_filled(row, _REQUIRED_TEST_COLUMNS)
            vehicle = store.registration(listed_id(store, row["vehicle"]))
            tests_by_vehicle[vehicle.id].append(_parse_test(vehicle, row))
        except InputError as error:
            raise InputError(f"{where}: {error}") from error
    store.amend_records(
        {vehicle_id: partial(_amend, new_tests=tests) for vehicle_id, tests in tests_by_vehicle.items()}
    )
    return sum(len(tests) for tests in tests_by_vehicle.values())


def change_records(store: Store, vehicle_id: str, in_service: str | None, forget_test: str | None) -> None:
    """Set a vehicle's in-service date, or remove one of its workshop tests, or both.

    Args:
        store: The fleet.
        vehicle_id: The vehicle.
        in_service: The date in ISO 8601, or None to leave it.
        forget_test: The time of the test to remove, or None.

    Raises:
        InputError: A time cannot be read, or there is no test at that time.
    """
    in_service_time = parse_time(in_service, "The in-service date") if in_service else None
    removed_test_time = parse_time(forget_test, "The test's time") if forget_test else None
    if in_service_time or removed_test_time:
        amendment = partial(_amend, in_service=in_service_time, removed_test_time=removed_test_time)
        store.amend_records({vehicle_id: amendment})


def usual_spelling(text: str) -> str:
    """Undo two changes that spreadsheets make unseen: accents stored apart, and spaces that do not break."""
    return unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")


def listed_id(store: Store, text: str) -> str:
    """Return the id that a table means: as written if the fleet has that, or else its usual spelling."""
    return text if store.find_registration(text) else usual_spelling(text)


def check_filled(row: dict[str, Any], columns: Sequence[str]) -> None:
    """Raise `InputError` if a table's row has nothing in one of these columns."""
    for column in columns:
        if column not in row:
            raise InputError(f"{column} is empty. Fill it in or remove the row.")


def check_not_in_future(time: datetime, label: str) -> None:
    """Raise `InputError` if something is said to have happened at a time that is yet to come."""
    if time > datetime.now(UTC) + _MAX_TIME_AHEAD:
        raise InputError(f"{label} {time:%Y-%m-%d} is in the future. Correct it.")


def parse_time(text: str, label: str) -> datetime:
    """Read a time in a vehicle's life, or raise an `InputError` that calls it `label`."""
    time = parse_instant(text, label)
    if not EARLIEST_TIME <= time < LATEST_TIME:
        raise InputError(f"{label} {text!r} is not between 1990 and 2100. Correct it.")
    return datetime_from_unix(unix_time_s(time))


def _parse_test(vehicle: Registration, row: dict[str, Any]) -> WorkshopTest:
    capacity_ah = row["capacity_ah"]
    if not _is_plausible_capacity(capacity_ah, vehicle.spec.rated_ah):
        raise InputError(
            f"capacity_ah is {capacity_ah:g}, which this pack cannot hold. Give it in ampere-hours."
        )
    std_ah = row.get("std_ah", _DEFAULT_TEST_STD_SHARE * capacity_ah)
    temperature_c = row.get("temperature_c")
    std_is_plausible = _MIN_TEST_STD_SHARE * capacity_ah <= std_ah < capacity_ah
    temperature_is_plausible = (
        temperature_c is None or _MIN_TEST_TEMPERATURE_C < temperature_c < _MAX_TEST_TEMPERATURE_C
    )
    if not (std_is_plausible and temperature_is_plausible):
        raise InputError(
            "std_ah must be above 0 and temperature_c in degrees Celsius. Correct or empty them."
        )
    time = parse_time(row["time"].isoformat(), "The time")
    check_not_in_future(time, "The time")
    return WorkshopTest(time=time, capacity_ah=capacity_ah, std_ah=std_ah, temperature_c=temperature_c)


def _is_plausible_capacity(capacity_ah: float, rated_ah: float | None) -> bool:
    if rated_ah:
        return _MIN_PLAUSIBLE_SOH < capacity_ah / rated_ah < _MAX_PLAUSIBLE_SOH
    return 0 < capacity_ah < math.inf


def _amend(
    stored: dict[str, Any],
    new_tests: Sequence[WorkshopTest] = (),
    in_service: datetime | None = None,
    removed_test_time: datetime | None = None,
) -> dict[str, Any]:
    """Apply changes to the stored form of a `VehicleRecords`."""
    records = VehicleRecords.model_validate(stored)
    tests_by_time = {test.time: test for test in (*records.tests, *new_tests)}
    if removed_test_time:
        if removed_test_time not in tests_by_time:
            time = removed_test_time.isoformat()
            raise InputError(f"There is no workshop test at {time}. `packsight vehicle ID` lists them.")
        del tests_by_time[removed_test_time]
    amended = VehicleRecords(
        in_service=in_service or records.in_service,
        tests=tuple(tests_by_time[time] for time in sorted(tests_by_time)),
    )
    return amended.model_dump(mode="json")
