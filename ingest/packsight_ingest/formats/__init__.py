"""Describe each source's files by a TOML mapping from its columns to the native signals.

`mapping` defines what such a file may say, `loading` reads it, and `matching` finds its columns in a table.
Every file in the folder `builtin` is a built-in format.
"""

from packsight_ingest.formats.loading import builtin_formats, load_format
from packsight_ingest.formats.mapping import CurrentSign, Format, Source
from packsight_ingest.formats.matching import ColumnLayout, SignalColumns, recognise
from packsight_ingest.readers.sheet import DateOrder

__all__ = [
    "ColumnLayout",
    "CurrentSign",
    "DateOrder",
    "Format",
    "SignalColumns",
    "Source",
    "builtin_formats",
    "load_format",
    "recognise",
]
