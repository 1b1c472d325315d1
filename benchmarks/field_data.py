"""The real vehicles of the public field data, and what must be stated to import each."""

VEHICLES = {
    "scut1": ("scut_fleet/vehicle#1.xlsx", {"rated_ah": 150, "chemistry": "nmc", "year": 2021}),
    "scut8": ("scut_fleet/vehicle#8.xlsx", {"rated_ah": 645, "chemistry": "lfp", "year": 2021}),
    "scut9": ("scut_fleet/vehicle#9.xlsx", {"rated_ah": 645, "chemistry": "lfp", "year": 2021}),
    "car1": ("cloud_cell_faults/car1.csv.gz", {}),
    "car2": ("cloud_cell_faults/car2.csv.gz", {}),
    "car4": ("cloud_cell_faults/car4.csv.gz", {}),
    "leaf24": ("leafspy_24kwh", {"rated_ah": 66, "chemistry": "lmo"}),
    "leaf30": ("leafspy_30kwh", {}),
    "leaf62": ("leafspy_62kwh", {}),
    "baic": ("baic_eu500_sample", {}),
    **{
        trip: (f"bmw_i3/Trip{trip}.csv.gz", {"start": "2019-06-25T12:00:00Z"})
        for trip in ("A01", "A04", "B02", "B13", "B38")
    },
}


def import_all(fleet, data_dir):
    return {
        name: fleet.import_files(data_dir / "field" / path, vehicle=name, **options)
        for name, (path, options) in VEHICLES.items()
    }
