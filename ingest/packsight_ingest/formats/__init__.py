"""Formats: declarative mappings from a source's columns to the native signals."""

from packsight_ingest.formats.loading import builtin_formats, load_format
from packsight_ingest.formats.mapping import CurrentSign, DateOrder, Format, Source
from packsight_ingest.formats.matching import ColumnLayout, SignalColumns, recognise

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
