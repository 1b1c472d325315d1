"""Judge how a vehicle fares with a bundle, by its on-board SoC against the cloud's, before and since."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from packsight_compute.inventory.devices import Device
from packsight_compute.queries.series import soc_series
from packsight_ingest.store import Store
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.protocol.timestamps import (
    DAY_S,
    HOUR_S,
    datetime64_from_unix,
    unix_seconds,
    unix_time_s,
)

# All of these were chosen by judgement. Errors are RMS differences of SoC, as fractions.
_MAX_WINDOW_S = 14 * DAY_S
_HANDOVER_S = 900
"""The logged time at the start of a window that is left out, while one bundle hands over to the next."""
_MAX_ERROR_RATIO = 1.25
_ERROR_MARGIN = 0.01
"""Days differ, so a bundle is worse only beyond `_MAX_ERROR_RATIO` times the earlier error plus this."""
_MAX_ERROR_WITHOUT_BASELINE = 0.08


@dataclass(frozen=True, kw_only=True)
class VehicleVerdict:
    """How one vehicle fares. The fields' names are those that the API shows."""

    vehicle: str
    runs: int | None
    """The id of the bundle that the vehicle last reported."""
    hours: float = 0.0
    """The logged hours behind `error`."""
    error: float | None = None
    """The RMS difference between the on-board SoC and the cloud's, since it took the bundle."""
    error_before: float | None = None
    verdict: Literal["waiting", "fine", "worse"] = "waiting"
    why: str | None = None


class _SocError(NamedTuple):
    rms: float | None
    hours: float


def evaluate_vehicle(
    store: Store, device: Device, bundle_id: int, digest: str, hours: float
) -> VehicleVerdict:
    """Judge one vehicle that has been given a bundle.

    Args:
        store: The fleet.
        device: The vehicle.
        bundle_id: The bundle.
        digest: The bundle's SHA-256, by which an agent names one that it refused.
        hours: The logged hours with the bundle that a verdict needs.
    """
    agent = device.agent or {}
    waiting = VehicleVerdict(vehicle=device.id, runs=agent.get("bundle"))
    for refusal in agent.get("refused", []):
        if refusal["sha256"] == digest:
            return replace(waiting, verdict="worse", why=f"it refused the bundle. {refusal['reason']}")
    if waiting.runs != bundle_id:
        return replace(waiting, why=agent.get("update_problem") or "It does not run the bundle.")

    installed_s = agent.get("bundle_since") or 0.0
    before = _soc_error(store, device.id, installed_s - _MAX_WINDOW_S, installed_s)
    after = _soc_error(store, device.id, installed_s, None)
    measured = replace(waiting, hours=round(after.hours, 1), error=after.rms, error_before=before.rms)
    if after.rms is None or after.hours < hours:
        return replace(measured, why=f"{after.hours:.1f} of {hours:g} hours have been analysed.")
    if after.rms > _max_error(before.rms):
        comparison = "" if before.rms is None else f", from {100 * before.rms:.1f}"
        why = f"its SoC is off by {100 * after.rms:.1f} points{comparison}."
        return replace(measured, verdict="worse", why=why)
    return replace(measured, verdict="fine")


def _max_error(error_before: float | None) -> float:
    if error_before is None:
        return _MAX_ERROR_WITHOUT_BASELINE
    return _MAX_ERROR_RATIO * error_before + _ERROR_MARGIN


def _soc_error(store: Store, vehicle_id: str, start_s: float, end_s: float | None) -> _SocError:
    """Measure the time-weighted error over the last `_MAX_WINDOW_S` of a range, which may be open-ended."""
    vehicle = store.find_vehicle(vehicle_id)
    if vehicle is None:
        return _SocError(rms=None, hours=0.0)
    last_s = end_s or unix_time_s(vehicle.last_time)
    start = datetime64_from_unix(max(start_s, last_s - _MAX_WINDOW_S))
    end = None if end_s is None else datetime64_from_unix(end_s)
    series = soc_series(store, vehicle_id, start, end)
    error = series.column("onboard_soc") - series.column("soc")
    time_s = unix_seconds(series.time)
    step_s = np.diff(time_s, prepend=time_s[:1])
    weight_s = np.where((step_s < MAX_STEP_S) & np.isfinite(error), step_s, 0.0)
    weight_s[np.cumsum(weight_s) <= _HANDOVER_S] = 0.0
    if not weight_s.any():
        return _SocError(rms=None, hours=0.0)
    rms = np.sqrt(np.average(np.nan_to_num(error) ** 2, weights=weight_s))
    return _SocError(rms=round(float(rms), 4), hours=float(weight_s.sum() / HOUR_S))
