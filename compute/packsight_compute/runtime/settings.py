"""The service's settings: `packsight.toml` in the fleet's folder, under PACKSIGHT_ variables."""

from pydantic import Field, PositiveFloat, PositiveInt
from pydantic_settings import SettingsConfigDict

from packsight_ingest.store.location import Location


class Settings(Location):
    model_config = SettingsConfigDict(extra="forbid")

    broker_url: str | None = Field(None, pattern=r"^redis(s|\+socket)?://", repr=False)
    scheduler: str | None = None
    host: str = "127.0.0.1"
    public_url: str | None = Field(None, pattern=r"^https?://[^/]+/?$")
    api_processes: PositiveInt = 1
    smtp_url: str | None = Field(None, pattern=r"^smtp(s|\+starttls)?://", repr=False)
    mail_from: str = "packsight@localhost"

    compact_every_s: PositiveFloat = 300
    analyse_every_s: PositiveFloat = 900
    retrain_every_s: PositiveFloat = 86400
    retrain_after_charges: PositiveInt = 300
    rollouts_every_s: PositiveFloat = 300
    rollout_hours: PositiveFloat = 6
    lease_s: PositiveFloat = 30
    visibility_timeout_s: PositiveInt = 3600

    requests_a_second: PositiveFloat = 50
    upload_mib: PositiveInt = 256
