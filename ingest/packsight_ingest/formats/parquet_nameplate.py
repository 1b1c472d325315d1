"""A pack's nameplate in a Parquet file's metadata, so that it travels with the telemetry."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry, PackSpec

_KEY = "packsight"


class _Nameplate(BaseModel):
    version: Literal[1]
    rated_ah: float | None = None
    chemistry: Chemistry | None = None
    series: int | None = None
    pack_type: str | None = None
    simulated: bool = False


def nameplate_metadata(spec: PackSpec, simulated: bool) -> dict[str, str]:
    return {_KEY: json.dumps({"version": 1, **vars(spec), "simulated": simulated})}


def read_nameplate(metadata: Mapping[str, str], path: Path) -> tuple[PackSpec, bool]:
    """What the file states of its pack, and whether it is simulated."""
    if _KEY not in metadata:
        return PackSpec(), False
    try:
        plate = _Nameplate.model_validate_json(metadata[_KEY])
        return PackSpec(plate.rated_ah, plate.chemistry, plate.series, plate.pack_type), plate.simulated
    except (ValidationError, InputError) as error:
        raise InputError(
            f"{path}: its {_KEY!r} metadata is damaged or from a later release. Export it again, or upgrade."
        ) from error
