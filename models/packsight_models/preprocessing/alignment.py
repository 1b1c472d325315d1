"""Bring signals that are logged in rows of their own onto the rows that have a current."""

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import unix_seconds

MAX_SKEW_S = 10.0
"""A reading is moved to a row with a current at most this far away. Chosen by judgement."""


def align_to_current(telemetry: Telemetry) -> Telemetry:
    """Keep the rows that have a current, and fill their missing values from the nearest of the other rows."""
    has_current = np.isfinite(telemetry.column("current_a"))
    kept = telemetry.rows(has_current)
    if has_current.all():
        return kept
    others = telemetry.rows(~has_current)
    kept_s = unix_seconds(kept.time)
    others_s = unix_seconds(others.time)

    signals = dict(kept.signals)
    for name, values in kept.signals.items():
        # A signal with a value for each cell or probe is filled one column at a time.
        columns = others.signals[name].reshape(len(others), -1).T
        nearest = np.column_stack([_nearest_readings(kept_s, others_s, column) for column in columns])
        signals[name] = np.where(np.isnan(values), nearest.reshape(values.shape), values).astype(values.dtype)
    return Telemetry(kept.time, signals)


def _nearest_readings(wanted_s: Floats, time_s: Floats, values: Floats) -> Floats:
    """Return the reading nearest to each wanted time, or NaN if none lies within `MAX_SKEW_S`."""
    is_read = np.isfinite(values)
    if not is_read.any():
        return np.full(len(wanted_s), np.nan)
    read_s = time_s[is_read]
    nearest = np.searchsorted((read_s[:-1] + read_s[1:]) / 2, wanted_s)
    return np.where(np.abs(read_s[nearest] - wanted_s) <= MAX_SKEW_S, values[is_read][nearest], np.nan)
