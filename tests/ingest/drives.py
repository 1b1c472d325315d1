"""Simulate a short drive, and write it as other loggers would."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

START = datetime(2024, 5, 31, 14, tzinfo=UTC)


@dataclass(frozen=True)
class Row:
    """One instant. The current is positive when charging, and the SoC is in percent."""

    time: datetime
    elapsed_s: float
    current_a: float
    cell_v: float
    voltage_v: float
    soc: float


def drive(series=96, capacity_ah=150.0, step_s=10.0, row_count=60, start=START):
    """Return the rows of a pack with a resistance and a sloping OCV, under a load of about 0.4 C."""
    random = np.random.default_rng(1)
    current_a = np.round(capacity_ah * random.normal(-0.4, 0.3, row_count), 1)
    soc = 0.8 + np.cumsum(current_a) * step_s / 3600 / capacity_ah
    cell_v = np.round(3.3 + 0.7 * soc + 0.1 * current_a / capacity_ah, 3)
    return [
        Row(
            time=start + timedelta(seconds=row * step_s),
            elapsed_s=row * step_s,
            current_a=float(current_a[row]),
            cell_v=float(cell_v[row]),
            voltage_v=round(series * float(cell_v[row]), 2),
            soc=round(100 * float(soc[row]), 1),
        )
        for row in range(row_count)
    ]


def log_text(header, write_row, rows):
    """Join a header and what `write_row` gives for each row."""
    return "\n".join([*([header] if header else []), *map(write_row, rows), ""])


def assert_is_stored(telemetry, rows):
    """Check the times, the current, the voltage and the SoC against the rows that were written."""
    times = np.array([row.time.replace(tzinfo=None) for row in rows], "datetime64[us]")
    assert len(telemetry.time) == len(rows)
    assert np.abs(telemetry.time.values - times).max() < np.timedelta64(1, "s")
    np.testing.assert_allclose(telemetry.current_a, [row.current_a for row in rows], atol=0.051)
    np.testing.assert_allclose(telemetry.voltage_v, [row.voltage_v for row in rows], atol=0.051)
    np.testing.assert_allclose(telemetry.bms_soc, [row.soc / 100 for row in rows], atol=0.0051)
