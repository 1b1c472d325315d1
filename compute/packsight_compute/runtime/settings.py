"""Define the service's settings."""

from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import parse_qs, urlsplit

from pydantic import Field, IPvAnyNetwork, PositiveFloat, PositiveInt, field_validator
from pydantic_settings import NoDecode, SettingsConfigDict

from packsight_ingest.store.retention_settings import RetentionSettings

_CERTIFICATE_CHECKS = ("required", "optional", "none", "CERT_REQUIRED", "CERT_OPTIONAL", "CERT_NONE")
"""The values of `ssl_cert_reqs` that Celery knows in a broker's URL."""


class Settings(RetentionSettings):
    """What `packsight.toml` in the fleet's folder may set. A variable such as PACKSIGHT_HOST overrides it."""

    model_config = SettingsConfigDict(extra="forbid")

    broker_url: str | None = Field(None, pattern=r"^redis(s|\+socket)?://", repr=False)
    """The Redis server that carries jobs. Without one, the service runs its own on a private socket."""
    scheduler: str | None = None
    """The address of a Dask scheduler. Without one, the service runs its own cluster."""
    scheduler_ca_file: Path | None = None
    """For a tls:// scheduler, the certificate of the authority that signed the scheduler's."""
    scheduler_cert_file: Path | None = None
    """For a tls:// scheduler, the certificate that Packsight presents to it."""
    scheduler_key_file: Path | None = None
    """The private key of that certificate, unless it is in the same file."""
    worker_wait_s: PositiveFloat = 60
    """How long a Dask cluster may be without workers before the work on it is given up."""
    host: str = "127.0.0.1"
    """The address on which the API and the dashboard listen."""
    public_url: str | None = Field(None, pattern=r"^https?://[^/]+/?$")
    """The address that users type, which links are made from."""
    trusted_proxies: Annotated[tuple[IPvAnyNetwork, ...], NoDecode] = ()
    """The addresses or networks of the proxies whose X-Forwarded-For header is believed, besides loopback."""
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
    heartbeat_file: Path | None = None
    """A file that the worker and the beat touch while messages flow, for a liveness probe to watch."""

    requests_a_second: PositiveFloat = 50
    """The rate limit for each caller in each API process."""
    upload_mib: PositiveInt = 256
    """The size limit of each uploaded file."""

    watch_folder: str | None = None
    """A folder, or a prefix such as s3://bucket/logs, whose files are imported as they arrive."""
    watch_options: dict[str, str | int | float] = Field({})
    """The options with which those files are imported, such as `vehicle_from` and `timezone`."""
    watch_every_s: PositiveFloat = 30
    """How often that folder is searched."""
    watch_settle_s: PositiveFloat = 60
    """How long a file in a folder must stay unchanged to count as finished."""

    mqtt_url: str | None = Field(None, pattern=r"^mqtts?://[^/]+/?$", repr=False)
    """The MQTT broker to subscribe to, with any user and password."""
    mqtt_topics: list[str] = Field(["packsight/{vehicle}"], min_length=1)
    """The topics to read. `{vehicle}` stands for the vehicle's id, and `{column}` for one value's name."""
    mqtt_format: str = "native"
    """The built-in format, or the path of the mapping, that describes the messages."""
    mqtt_client_id: str = Field("packsight", min_length=1)
    """The name under which the broker keeps messages while the subscriber is away."""
    mqtt_version: Literal["5", "3.1.1"] = "5"
    """The version of MQTT to speak."""
    mqtt_ca_file: str | None = None
    """The certificate of a private authority that signed the broker's."""

    @field_validator("trusted_proxies", mode="before")
    @classmethod
    def _split_at_commas(cls, value: object) -> object:
        """Read a list that is given as text, as in an environment variable."""
        return [part.strip() for part in value.split(",")] if isinstance(value, str) else value

    @field_validator("broker_url")
    @classmethod
    def _refuse_unknown_certificate_check(cls, url: str | None) -> str | None:
        """Catch a misspelt `ssl_cert_reqs`, for which Celery would check no certificate at all."""
        checks = parse_qs(urlsplit(url or "").query).get("ssl_cert_reqs", [])
        if any(check not in _CERTIFICATE_CHECKS for check in checks):
            raise ValueError("ssl_cert_reqs is required, optional or none")
        return url
