"""Say whether a stored result may be shown, and what its reader should know about its age."""

import numpy as np

from packsight_compute.results.freshness import is_still_valid
from packsight_ingest.store import StoredResult, Vehicle
from packsight_models.protocol.timestamps import as_datetime, datetime_from_unix

_NOT_ANALYSED = "Not analysed yet: run `packsight analyze`."
_INVALIDATED = "Its data or its nameplate changed since it was analysed: run `packsight analyze`."
_NO_ROWS = "Its rows have expired or were removed. Import some, and run `packsight analyze`."


def why_withheld(vehicle: Vehicle, result: StoredResult | None) -> str | None:
    """Say why the stored result must not be shown, or return None if it may be.

    A result is withheld if it may rest on rows that were removed or overwritten, or on another nameplate or
    pack. A later analysis that failed is no reason: see `why_stale`.
    """
    if result and result.summary and is_still_valid(vehicle, result):
        return None
    if result and result.failure:
        return f"The analysis failed. {result.failure.cause}"
    if vehicle.pack_changed is not None and vehicle.last_time < vehicle.pack_changed:
        return (
            f"Its pack was changed on {_date(vehicle.pack_changed)}, and it has logged nothing since. "
            "Import newer rows, and run `packsight analyze`."
        )
    if not vehicle.rows:
        return _NO_ROWS
    return _INVALIDATED if result else _NOT_ANALYSED


def why_stale(vehicle: Vehicle, result: StoredResult | None) -> str | None:
    """Say why a result that is shown could not be renewed, or return None if no analysis has failed since."""
    if not (result and result.failure) or why_withheld(vehicle, result):
        return None
    failed = datetime_from_unix(result.failure.failed_us / 1e6)
    return (
        f"These figures are stale, because the analysis of {failed:%Y-%m-%d %H:%M} UTC failed. "
        f"{result.failure.cause}"
    )


def life_notes(vehicle: Vehicle) -> list[str]:
    """Describe the events in a vehicle's life that bear on its figures."""
    notes = []
    if vehicle.retired is not None and vehicle.is_retired:
        notes.append(f"It was retired on {_date(vehicle.retired)}.")
    if vehicle.pack_changed is not None:
        notes.append(f"The figures are those of the pack that was fitted on {_date(vehicle.pack_changed)}.")
    if vehicle.expired_to is not None:
        notes.append(
            f"Its rows up to {_date(vehicle.expired_to)} have expired. Their health history is kept."
        )
    return notes


def _date(time: np.datetime64) -> str:
    return f"{as_datetime(time):%Y-%m-%d}"
