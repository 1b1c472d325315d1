"""Made-up logs of one pack, and ways to run the safety rules over them."""

import json
from itertools import pairwise

import numpy as np

from packsight_models.alert_rules.merging import merge_findings
from packsight_models.alert_rules.safety.limits import default_limits
from packsight_models.alert_rules.safety.monitor import SafetyMonitor
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.signals import Telemetry

START_S = 1_704_067_200
SERIES = 96
HEALTHY = {
    "current_a": 0.0,
    "voltage_v": SERIES * 3.9,
    "cell_voltage_min_v": 3.89,
    "cell_voltage_max_v": 3.91,
    "temperature_min_c": 24.0,
    "temperature_max_c": 26.0,
    "insulation_kohm": 2000.0,
}


def log(elapsed_s, **changes):
    """Return rows of a healthy, parked 96-cell pack of 100 Ah, with `changes` added to its signals."""
    time = np.round((START_S + np.asarray(elapsed_s)) * 1e6).astype("datetime64[us]")
    signals = {name: np.full(len(time), value) + changes.get(name, 0) for name, value in HEALTHY.items()}
    return Telemetry(time, signals)


def with_cells(rows, **changes):
    """Put every cell's voltage in place of the extremes. A change is named like `cell_7`."""
    cell_v = np.tile(np.linspace(3.89, 3.91, SERIES, dtype=np.float32), (len(rows), 1))
    for name, change in changes.items():
        cell_v[:, int(name.removeprefix("cell_")) - 1] += change
    signals = {name: values for name, values in rows.signals.items() if not name.startswith("cell_")}
    return Telemetry(rows.time, signals | {"cell_voltage_v": cell_v})


def new_monitor():
    return SafetyMonitor(default_limits(Chemistry.NMC), SERIES, 100.0)


def findings(rows, cuts=()):
    """Check the rows in batches, each with a new monitor that resumes from the last one's JSON."""
    state = None
    found = []
    for start, stop in pairwise([0, *sorted(cuts), len(rows)]):
        monitor = new_monitor()
        monitor.resume(state)
        found += monitor.check(mask_invalid(rows.rows(slice(start, stop))))
        state = json.loads(json.dumps(monitor.to_dict(), allow_nan=False))
    return merge_findings(found)


def raised(rows, cuts=()):
    """Return each alert as its kind and its severity, or "unconfirmed" if it may be the sensor."""
    return {
        (finding.kind.value, "unconfirmed" if finding.unconfirmed else finding.severity.value)
        for finding in findings(rows, cuts)
    }
