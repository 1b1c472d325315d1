"""A CAN log, as a row a second with a column for each signal of a DBC."""

import math
import statistics
from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import groupby
from pathlib import Path

import can

from packsight_ingest.readers.decoded.decoded_sheet import Decoded, RecordsSheet
from packsight_ingest.readers.sheet import NotTelemetry, error_summary
from packsight_models.protocol.can_decoding import CanDecoder, MalformedFrame
from packsight_models.protocol.errors import InputError

_UNKNOWN_PROGRESS = 0.0
"""python-can does not tell how much of a log it has read."""


def can_sheet(path: Path, dbc: Path, averaged: Collection[str]) -> RecordsSheet:
    """Open a CAN log as a sheet.

    Args:
        path: The log, in any format that python-can reads.
        dbc: The DBC file that describes its frames.
        averaged: The signals of which a row has the second's mean. Of the others it has the last value.
    """
    decoder = CanDecoder(dbc)
    columns = dict.fromkeys(["time", *decoder.signal_names], float)
    sheet = RecordsSheet(path, columns, lambda: _rows_by_second(path, decoder, averaged))
    sheet.row_word = "frame"
    return sheet


def _rows_by_second(path: Path, decoder: CanDecoder, averaged: Collection[str]) -> Iterator[Decoded]:
    """Yield a row at the end of each second that has values, and the cause for each malformed frame."""
    numbered_frames = enumerate(_frames(path), 1)
    for second, frames in groupby(numbered_frames, lambda numbered: math.floor(numbered[1].timestamp)):
        samples: defaultdict[str, list[float]] = defaultdict(list)
        frame_number = 0
        for frame_number, frame in frames:
            try:
                values = decoder.decode(frame)
            except MalformedFrame as error:
                yield frame_number, str(error), _UNKNOWN_PROGRESS
                continue
            for name, value in values.items():
                if not math.isnan(value):
                    samples[name].append(value)
        if samples:
            row = {name: _summarise(values, name in averaged) for name, values in samples.items()}
            row["time"] = float(second + 1)
            yield frame_number, row, _UNKNOWN_PROGRESS


def _summarise(values: list[float], is_averaged: bool) -> float:
    return round(statistics.fmean(values), 3) if is_averaged else values[-1]


def _frames(path: Path) -> Iterator[can.Message]:
    try:
        reader = can.LogReader(path, relative_timestamp=False)
    except (OSError, ValueError) as error:
        raise NotTelemetry(path, "not a CAN log", "Its name must end in .log, .asc, .blf or .trc.") from error
    try:
        with reader:
            yield from reader
    # python-can's readers let through whatever their parsing raises.
    except Exception as error:
        raise InputError(
            f"{path}: the log is damaged ({error_summary(error)}). Cut the bad part out."
        ) from error
