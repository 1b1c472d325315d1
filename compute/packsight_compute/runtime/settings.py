"""Define the service's settings."""

from pydantic import Field, PositiveFloat, PositiveInt
from pydantic_settings import SettingsConfigDict

from packsight_ingest.store.location import Location


class Settings(Location):
    """What `packsight.toml` in the fleet's folder may set. A variable such as PACKSIGHT_HOST overrides it."""

    model_config = SettingsConfigDict(extra="forbid")

    broker_url: str | None = Field(None, pattern=r"^redis(s|\+socket)?://", repr=False)
    """The Redis server that carries jobs. Without one, the service runs its own on a private socket."""
    scheduler: str | None = None
    """The address of a Dask scheduler. Without one, the service runs its own cluster."""
    host: str = "127.0.0.1"
    """The address on which the API and the dashboard listen."""
    public_url: str | None = Field(None, pattern=r"^https?://[^/]+/?$")
    """The address that users type, which links are made from."""
    api_processes: PositiveInt = 1
    """The number of processes that serve the API."""
    smtp_url: str | None = Field(None, pattern=r"^smtp(s|\+starttls)?://", repr=False)
    """The mail server through which alerts are sent, with any user and password."""
    mail_from: str = "packsight@localhost"
    """The sender of those mails."""

    compact_every_s: PositiveFloat = 300
    """How often the rows that agents sent are moved from the inbox into segments."""
    analyse_every_s: PositiveFloat = 900
    """How often vehicles with new data are analysed."""
    retrain_every_s: PositiveFloat = 86400
    """How often the service looks for pack types that are due for retraining."""
    retrain_after_charges: PositiveInt = 300
    """The number of newly counted charges that makes a pack type due."""
    rollouts_every_s: PositiveFloat = 300
    """How often running rollouts are judged."""
    rollout_hours: PositiveFloat = 6
    """The hours of logged data that a vehicle needs in each stage of a rollout."""
    lease_s: PositiveFloat = 30
    """How long a worker may be silent before its job is given to another."""
    visibility_timeout_s: PositiveInt = 3600
    """How long the broker waits before it sends an unacknowledged message again."""

    requests_a_second: PositiveFloat = 50
    """The rate limit for each caller in each API process."""
    upload_mib: PositiveInt = 256
    """The size limit of each uploaded file."""
