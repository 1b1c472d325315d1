"""List the real vehicles of the public field data, and what must be stated to import each."""

from pathlib import Path
from typing import Any, NamedTuple

from packsight import Fleet
from packsight_ingest.importing import ImportReport


class FieldVehicle(NamedTuple):
    """One vehicle's files."""

    path: str
    """A file or folder, relative to the data set's folder `field`."""
    options: dict[str, Any]
    """The keyword arguments of `Fleet.import_files`."""


VEHICLES = {
    "scut1": FieldVehicle("scut_fleet/vehicle#1.xlsx", {"rated_ah": 150, "chemistry": "nmc", "year": 2021}),
    "scut8": FieldVehicle("scut_fleet/vehicle#8.xlsx", {"rated_ah": 645, "chemistry": "lfp", "year": 2021}),
    "scut9": FieldVehicle("scut_fleet/vehicle#9.xlsx", {"rated_ah": 645, "chemistry": "lfp", "year": 2021}),
    "car1": FieldVehicle("cloud_cell_faults/car1.csv.gz", {}),
    "car2": FieldVehicle("cloud_cell_faults/car2.csv.gz", {}),
    "car4": FieldVehicle("cloud_cell_faults/car4.csv.gz", {}),
    "leaf24": FieldVehicle("leafspy_24kwh", {"rated_ah": 66, "chemistry": "lmo"}),
    "leaf30": FieldVehicle("leafspy_30kwh", {}),
    "leaf62": FieldVehicle("leafspy_62kwh", {}),
    "baic": FieldVehicle("baic_eu500_sample", {}),
    # Each trip counts its time from zero, so each is imported as a vehicle of its own.
    **{
        trip: FieldVehicle(f"bmw_i3/Trip{trip}.csv.gz", {"start": "2019-06-25T12:00:00Z"})
        for trip in ("A01", "A04", "B02", "B13", "B38")
    },
}


def import_all(fleet: Fleet, data_dir: Path) -> dict[str, ImportReport]:
    """Import every vehicle, and return the reports by vehicle id."""
    return {
        vehicle_id: fleet.import_files(data_dir / "field" / path, vehicle=vehicle_id, **options)
        for vehicle_id, (path, options) in VEHICLES.items()
    }
