"""The settings that say how long each kind of data is kept. A kind with no setting is kept for ever."""

from typing import Annotated

from pydantic import Field

from packsight_ingest.store.location import Location

_MAX_DAYS = 100 * 365

_MIN_ROW_DAYS = 30
"""One block of the analysis. With less, a vehicle's capacity could rest on hardly any charges."""

_Days = Annotated[float, Field(gt=0, le=_MAX_DAYS)]


class RetentionSettings(Location):
    """The ages, in days, past which data is deleted."""

    keep_rows_days: _Days | None = Field(None, ge=_MIN_ROW_DAYS)
    """For raw rows of telemetry. The health history that was worked out from them stays."""
    keep_traces_days: _Days | None = None
    """For the estimated SoC at each row."""
    keep_set_aside_days: _Days | None = None
    """For the batches that came with a time that cannot be right."""
    keep_failed_deliveries_days: _Days | None = None
    """For the alerts' mails and webhooks that were given up."""
    keep_audit_days: _Days | None = None
    """For the entries of the audit log."""
