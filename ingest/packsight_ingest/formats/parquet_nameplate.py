"""Keep a pack's nameplate in a Parquet file's metadata, so that it travels with the telemetry."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry, PackSpec

_METADATA_KEY = "packsight"


class _Nameplate(BaseModel):
    """The JSON document in the metadata. Exported files hold these names, so they keep their spelling."""

    version: Literal[1]
    rated_ah: float | None = None
    chemistry: Chemistry | None = None
    series: int | None = None
    pack_type: str | None = None
    simulated: bool = False


def nameplate_metadata(spec: PackSpec, simulated: bool) -> dict[str, str]:
    """Return the Parquet metadata that states a nameplate, and whether the vehicle is simulated."""
    document = {
        "version": 1,
        "rated_ah": spec.rated_ah,
        "chemistry": spec.chemistry,
        "series": spec.series,
        "pack_type": spec.pack_type,
        "simulated": simulated,
    }
    return {_METADATA_KEY: json.dumps(document)}


def read_nameplate(metadata: Mapping[str, str], path: Path) -> tuple[PackSpec, bool]:
    """Return what a file's metadata states of its pack, and whether the vehicle is simulated.

    Raises:
        InputError: The metadata is damaged, or of a later version.
    """
    if _METADATA_KEY not in metadata:
        return PackSpec(), False
    try:
        stated = _Nameplate.model_validate_json(metadata[_METADATA_KEY])
        spec = PackSpec(
            rated_ah=stated.rated_ah,
            chemistry=stated.chemistry,
            series=stated.series,
            pack_type=stated.pack_type,
        )
    except (ValidationError, InputError) as error:
        raise InputError(
            f"{path}: its {_METADATA_KEY!r} metadata is damaged or from a later release. "
            "Export it again, or upgrade."
        ) from error
    return spec, stated.simulated
