"""Read the real field files by inference alone, and compare with what their built-in formats read."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.drive_data import DATA
from packsight_ingest.importing import ImportOptions
from packsight_ingest.importing.inference import Findings, KnownSigns
from packsight_ingest.importing.opening import open_layout
from packsight_ingest.importing.reading import FileReader
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import Telemetry, concatenate

OPTIONS_BY_PATTERN = {
    "baic_eu500_sample/*.csv": ImportOptions(vehicle="v"),
    "bmw_i3/Trip*": ImportOptions(vehicle="v", start="2020-01-01T00:00:00Z"),
    "cloud_cell_faults/car*": ImportOptions(vehicle="v"),
    "leafspy_30kwh/*.csv": ImportOptions(vehicle="v"),
    "leafspy_62kwh/*.csv": ImportOptions(vehicle="v"),
    "scut_fleet/*.xlsx": ImportOptions(vehicle="v", year=2020),
}
"""Every real table that has a header, with the options that its built-in format needs too."""


def read_whole(path: Path, options: ImportOptions) -> Telemetry:
    with open_layout(path, options, Findings(), KnownSigns()) as layout:
        return concatenate([rows for _, rows in FileReader(layout, options).rows(lambda fraction: None)])


def compare(built_in: Telemetry, inferred: Telemetry) -> dict[str, str]:
    """Say of each signal whether inference gave the built-in format's values.

    A value that only the built-in format knows to be an invalid code does not count as a difference.
    """
    if not np.array_equal(built_in.time, inferred.time):
        return {"time": "different"}
    outcomes = dict.fromkeys(inferred.signals, "added")
    for name, right in built_in.signals.items():
        values = inferred.signals.get(name)
        if values is None:
            outcomes[name] = "left out"
            continue
        is_read = np.isfinite(right)
        is_same = values.shape == right.shape and np.allclose(values[is_read], right[is_read], atol=1e-6)
        outcomes[name] = "same" if is_same else "different"
    return outcomes


def run() -> None:
    totals: Counter[str] = Counter()
    for pattern, options in OPTIONS_BY_PATTERN.items():
        for path in sorted((DATA / "field").glob(pattern)):
            try:
                inferred = read_whole(path, replace(options, format="infer"))
            except InputError as error:
                print(f"Stopped: {error}")
                totals["files stopped"] += 1
                continue
            outcomes = compare(read_whole(path, options), inferred)
            totals.update(["files read", *outcomes.values()])
            exceptions = [f"{name} {outcome}" for name, outcome in outcomes.items() if outcome != "same"]
            print(f"{path.name}: {', '.join(exceptions) or 'every signal is the same'}")
    print(", ".join(f"{outcome}: {count}" for outcome, count in totals.items()))
