"""Draft the mapping of a file whose format is unknown."""

import json
from dataclasses import replace
from pathlib import Path

from packsight_ingest.formats.drafting import ColumnChoice
from packsight_ingest.formats.units import unit_name
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.preview import preview_file
from packsight_ingest.readers import name_key
from packsight_models.protocol.errors import InputError


def draft_mapping(path: Path, options: ImportOptions, columns: dict[str, ColumnChoice]) -> str:
    """TOML that reads the file. What neither the names nor the values tell is asked for in a comment."""
    found = preview_file(path, options, columns)
    if found.recognised and not columns:
        raise InputError(f"{path} needs no mapping: it is recognised as {found.recognised}.")
    if found.mapping is None:
        names = ", ".join(repr(name[:30]) for name in found.names[:30])
        hint = f" Give it as --column NAME=HEADER; the headers are {names}." if names else ""
        raise InputError(f"{path}: {(found.problem or '').removeprefix('The file: ')}{hint}")
    if found.sign_holds is False:
        found = preview_file(path, replace(options, current_sign="discharge-positive"), columns)
    assert found.mapping
    document = found.mapping.model_dump(exclude_defaults=True)
    doubts = [found.problem] if found.problem else []
    doubts += [] if found.sign_holds else ["The values do not show the current's sign. Check it."]
    signals = []
    for name, source in document["signals"].items():
        column = source.get("numbered") or next(iter(source.get("column", ())), "")
        if len(source.get("unit", ())) == 1 and not unit_name(name, name_key(column).rpartition("_")[2]):
            doubts.append(f"Nothing tells the unit of {name}. Check it.")
        source |= {"sign": found.sign} if name == "current_a" else {}
        source |= {"unit": found.units[name]} if name in found.units else {}
        signals.append(f"{name} = {{ {', '.join(_pairs(source))} }}")
    top: dict[str, object] = {key: document[key] for key in ("version", "vehicle_column") if key in document}
    comments = [f"# {' '.join(doubt.split())}" for doubt in doubts]
    return "\n".join(
        [*comments, *_pairs(top), "\n[time]", *_pairs(document["time"]), "\n[signals]", *signals, ""]
    )


def _pairs(table: dict[str, object]) -> list[str]:
    """JSON's strings, numbers and lists are TOML's too."""
    single = {key: own[0] if isinstance(own, tuple) and len(own) == 1 else own for key, own in table.items()}
    return [f"{key} = {json.dumps(own, ensure_ascii=False)}" for key, own in single.items()]
