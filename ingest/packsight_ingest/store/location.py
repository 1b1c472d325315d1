"""Where a fleet's data is: in its folder, unless the settings name a database or a bucket."""

import tomllib
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from packsight_models.protocol.errors import InputError

SETTINGS_FILE = "packsight.toml"


class Location(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="PACKSIGHT_", extra="ignore", frozen=True, env_ignore_empty=True
    )

    database_url: str | None = Field(None, pattern=r"^postgres(ql)?(\+psycopg)?://", repr=False)
    bucket_url: str | None = Field(None, pattern=r"^s3://[^/]+")

    @classmethod
    def of(cls, root: Path) -> Self:
        """From the folder's settings file, with the environment over it."""
        path = root / SETTINGS_FILE
        try:
            return cls(**(tomllib.loads(path.read_text()) if path.is_file() else {}))
        except ValidationError as error:
            name, cause = error.errors()[0]["loc"][0], error.errors()[0]["msg"]
            raise InputError(
                f"The setting {name} (in {path} or the environment) is wrong: {cause}."
            ) from None
        except (OSError, ValueError) as error:
            raise InputError(f"{path} cannot be read ({error}). Correct it.") from error

    @classmethod
    def settings_customise_sources(
        cls, settings_cls: type[BaseSettings], *_: Any, **sources: Any
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return sources["env_settings"], sources["init_settings"]


IN_FOLDER = Location.model_construct()
