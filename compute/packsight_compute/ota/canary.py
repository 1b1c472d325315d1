"""How one vehicle fares with a bundle: its on-board SoC against the cloud's, before and since."""

from typing import Any

import numpy as np

from packsight_compute.inventory.devices import Device
from packsight_compute.queries.series import soc_series
from packsight_ingest.store import Store
from packsight_models.protocol.errors import NotFound
from packsight_models.protocol.timestamps import datetime64_from_unix, unix_seconds

_WINDOW_S, _HANDOVER_S, _LONGEST_STEP_S = 14 * 86400, 900, 400
# Days differ, so a bundle is worse only beyond this; and with nothing to compare it with, beyond that.
_WORSE_SHARE, _WORSE_BY, _TOO_FAR = 1.25, 0.01, 0.08


def evaluate_vehicle(
    store: Store, device: Device, bundle_id: int, digest: str, hours: float
) -> dict[str, Any]:
    agent = device.agent or {}
    found = {
        "vehicle": device.id,
        "runs": agent.get("bundle"),
        "hours": 0.0,
        "error": None,
        "error_before": None,
    }
    if refusal := next((own for own in agent.get("refused", []) if own["sha256"] == digest), None):
        return found | {"verdict": "worse", "why": f"it refused the bundle. {refusal['reason']}"}
    if agent.get("bundle") != bundle_id:
        return found | {
            "verdict": "waiting",
            "why": agent.get("update_problem") or "It does not run the bundle.",
        }
    since_s = agent.get("bundle_since") or 0.0
    (before, _), (after, watched) = (
        _error(store, device.id, since_s - _WINDOW_S, since_s),
        _error(store, device.id, since_s, None),
    )
    found |= {"hours": round(watched, 1), "error": after, "error_before": before}
    if after is None or watched < hours:
        return found | {"verdict": "waiting", "why": f"{watched:.1f} of {hours:g} hours have been analysed."}
    if after > (_TOO_FAR if before is None else _WORSE_SHARE * before + _WORSE_BY):
        was = "" if before is None else f", from {100 * before:.1f}"
        return found | {"verdict": "worse", "why": f"its SoC is off by {100 * after:.1f} points{was}."}
    return found | {"verdict": "fine", "why": None}


def _error(store: Store, vehicle_id: str, start_s: float, end_s: float | None) -> tuple[float | None, float]:
    """The RMS, and the hours that it rests on. The minutes in which bundles hand over are left out."""
    try:
        last_s = float(unix_seconds(np.array([store.vehicle(vehicle_id).last_time]))[0])
    except NotFound:
        return None, 0.0
    start_s = max(start_s, (end_s or last_s) - _WINDOW_S)
    series = soc_series(
        store,
        vehicle_id,
        datetime64_from_unix(start_s),
        None if end_s is None else datetime64_from_unix(end_s),
    )
    error, time_s = series.column("onboard_soc") - series.column("soc"), unix_seconds(series.time)
    step_s = np.diff(time_s, prepend=time_s[:1])
    step_s *= (step_s < _LONGEST_STEP_S) & np.isfinite(error)
    step_s *= np.cumsum(step_s) > _HANDOVER_S
    if not step_s.any():
        return None, 0.0
    return round(float(np.sqrt(np.average(np.nan_to_num(error) ** 2, weights=step_s))), 4), float(
        step_s.sum() / 3600
    )
