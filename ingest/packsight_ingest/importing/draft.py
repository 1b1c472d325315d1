"""Draft the mapping of a file whose format is unknown."""

from pathlib import Path

from packsight_ingest.formats.writing import mapping_toml
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.preview import preview_file
from packsight_models.protocol.errors import InputError


def draft_mapping(path: Path, options: ImportOptions) -> str:
    """Write the TOML of the mapping that an import would infer. Comments give each doubt.

    Raises:
        InputError: The file needs no mapping, cannot be read, or has no time or no current.
    """
    preview = preview_file(path, options)
    if preview.recognised and not options.columns:
        raise InputError(f"{path} needs no mapping: it is recognised as {preview.recognised}.")
    mapping = preview.findings.mapping
    if mapping is None:
        raise InputError(preview.problem)

    doubts = [preview.problem] if preview.problem else []
    doubts += preview.warnings
    doubts += [f"Nothing tells the unit of {signal}. Check it." for signal in preview.findings.assumed_units]
    doubts += [note for note in preview.notes if note.startswith("Left out")]
    comments = ["".join(filter(str.isprintable, " ".join(["#", *doubt.split()]))) for doubt in doubts]
    return "\n".join([*comments, mapping_toml(mapping)])
