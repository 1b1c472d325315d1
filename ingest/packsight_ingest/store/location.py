"""Where a fleet's data is: in its folder, unless the settings name a database or a bucket."""

import tomllib
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from packsight_models.protocol.errors import InputError

SETTINGS_FILE = "packsight.toml"


class Location(BaseSettings):
    """The PostgreSQL database that holds the catalog and the bucket that holds the files, if any."""

    model_config = SettingsConfigDict(
        env_prefix="PACKSIGHT_", extra="ignore", frozen=True, env_ignore_empty=True
    )

    database_url: str | None = Field(None, pattern=r"^postgres(ql)?(\+psycopg)?://", repr=False)
    bucket_url: str | None = Field(None, pattern=r"^s3://[^/]+")

    @classmethod
    def of(cls, root: Path) -> Self:
        """Read the settings file in a fleet's folder. Environment variables override it.

        Raises:
            InputError: The file cannot be read, or a setting is wrong.
        """
        path = root / SETTINGS_FILE
        try:
            from_file = tomllib.loads(path.read_text()) if path.is_file() else {}
            return cls(**from_file)
        except ValidationError as error:
            first_error = error.errors()[0]
            name = first_error["loc"][0]
            cause = first_error["msg"]
            raise InputError(
                f"The setting {name} (in {path} or the environment) is wrong: {cause}."
            ) from None
        except (OSError, ValueError) as error:
            raise InputError(f"{path} cannot be read ({error}). Correct it.") from error

    @classmethod
    def settings_customise_sources(
        cls, settings_cls: type[BaseSettings], *_: Any, **sources: Any
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        """Tell pydantic to prefer the environment to the values that were read from the file."""
        return sources["env_settings"], sources["init_settings"]


IN_FOLDER = Location.model_construct()
"""The location of a fleet that is wholly in its folder, whatever the environment says."""
