"""What an operator tells of a vehicle: when it entered service, and its workshop capacity tests."""

import math
from collections import defaultdict
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from packsight_compute.results.schema import FrozenModel
from packsight_ingest.importing import date_text
from packsight_ingest.importing.times import EARLIEST, LATEST, parse_instant
from packsight_ingest.readers import TableOptions, read_numbers
from packsight_ingest.store import Store, Vehicle
from packsight_models.capacity.evidence import CapacityEvidence, CapacityMethod
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.timestamps import datetime_from_unix, unix_seconds

_TEST_STD_SHARE = 0.01
_PLAUSIBLE_SOH = (0.2, 1.3)


class WorkshopTest(FrozenModel):
    time: datetime
    capacity_ah: float
    std_ah: float
    temperature_c: float | None = None


class VehicleRecords(FrozenModel):
    version: Literal[1] = 1
    in_service: datetime | None = None
    tests: tuple[WorkshopTest, ...] = ()


def vehicle_records(vehicle: Vehicle) -> VehicleRecords:
    return VehicleRecords.model_validate(vehicle.records or {})


def workshop_evidence(vehicle: Vehicle) -> list[CapacityEvidence]:
    return [
        CapacityEvidence(
            test.time.timestamp(),
            test.capacity_ah,
            test.std_ah,
            CapacityMethod.WORKSHOP,
            temperature_c=math.nan if test.temperature_c is None else test.temperature_c,
        )
        for test in vehicle_records(vehicle).tests
    ]


def import_tests(store: Store, path: Path, options: TableOptions | None = None) -> int:
    """Store all of a table's tests or none, and count them. One at the time of an earlier one replaces it."""
    columns = read_numbers(
        path, ["vehicle", "time", "capacity_ah"], ["std_ah", "temperature_c"], options, ["vehicle", "time"]
    )
    columns["time"] = date_text.as_iso(columns["time"])
    tests: dict[str, list[WorkshopTest]] = defaultdict(list)
    for number, values in enumerate(zip(*columns.values(), strict=True), 1):
        row = {name: value for name, value in zip(columns, values, strict=True) if value == value}
        try:
            tests[row["vehicle"]].append(_test(store.vehicle(row["vehicle"]), row))
        except InputError as error:
            raise InputError(f"{path}, data row {number}: {error}") from error
    store.amend_records({name: partial(_amended, added=own) for name, own in tests.items()})
    return sum(map(len, tests.values()))


def change_records(store: Store, vehicle_id: str, in_service: str | None, forget_test: str | None) -> None:
    since = _moment(in_service, "The in-service date") if in_service else None
    forgotten = _moment(forget_test, "The test's time") if forget_test else None
    if since or forgotten:
        store.amend_records({vehicle_id: partial(_amended, added=[], in_service=since, forgotten=forgotten)})


def _test(vehicle: Vehicle, row: dict[str, Any]) -> WorkshopTest:
    capacity_ah, rated_ah = row.get("capacity_ah", math.nan), vehicle.spec.rated_ah
    if not 0 < capacity_ah < math.inf or (
        rated_ah and not _PLAUSIBLE_SOH[0] < capacity_ah / rated_ah < _PLAUSIBLE_SOH[1]
    ):
        raise InputError(
            f"capacity_ah is {capacity_ah:g}, which this pack cannot hold. Give it in ampere-hours."
        )
    std_ah = row.get("std_ah", _TEST_STD_SHARE * capacity_ah)
    if not 1e-4 * capacity_ah <= std_ah < capacity_ah or not -50 < row.get("temperature_c", 0) < 80:
        raise InputError(
            "std_ah must be above 0 and temperature_c in degrees Celsius. Correct or empty them."
        )
    time = _moment(row["time"], "time")
    return WorkshopTest(
        time=time, capacity_ah=capacity_ah, std_ah=std_ah, temperature_c=row.get("temperature_c")
    )


def _moment(text: str, what: str) -> datetime:
    if not EARLIEST <= (time := parse_instant(text, what)) < LATEST:
        raise InputError(f"{what} {text!r} is not between 1990 and 2100. Correct it.")
    return datetime_from_unix(float(unix_seconds(np.array([time]))[0]))


def _amended(
    stored: dict[str, Any],
    added: list[WorkshopTest],
    in_service: datetime | None = None,
    forgotten: datetime | None = None,
) -> dict[str, Any]:
    records = VehicleRecords.model_validate(stored)
    tests = {test.time: test for test in (*records.tests, *added)}
    if forgotten and not tests.pop(forgotten, None):
        raise InputError(
            f"There is no workshop test at {forgotten.isoformat()}. `packsight vehicle ID` lists them."
        )
    amended = VehicleRecords(
        in_service=in_service or records.in_service, tests=tuple(tests[t] for t in sorted(tests))
    )
    return amended.model_dump(mode="json")
