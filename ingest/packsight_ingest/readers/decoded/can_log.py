"""A CAN log, as a row a second with a column for each signal of a DBC."""

import math
import statistics
from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import can
import cantools

from packsight_ingest.readers.decoded.decoded_sheet import Decoded, RecordsSheet
from packsight_ingest.readers.sheet import NotTelemetry, first_line
from packsight_models.protocol.errors import InputError


def can_sheet(path: Path, dbc: Path, averaged: Collection[str]) -> RecordsSheet:
    """A row has the mean of the signals `averaged`, and the last of the others. A named value is none."""
    try:
        database: Any = cantools.database.load_file(dbc)
    except (OSError, ValueError, cantools.database.errors.Error) as error:
        raise InputError(f"{dbc} is no DBC ({first_line(error)}). Correct the mapping's dbc.") from error
    messages = {message.frame_id: message for message in database.messages}

    def decode() -> Iterator[Decoded]:
        for second, frames in groupby(
            enumerate(_frames(path), 1), lambda own: math.floor(own[1].timestamp) + 1
        ):
            seen, number = defaultdict[str, list[float]](list), 0
            for number, frame in frames:
                message = messages.get(frame.arbitration_id)
                if message is None or frame.is_error_frame or frame.is_remote_frame:
                    continue
                try:
                    values = message.decode(bytes(frame.data))
                except cantools.database.errors.Error:
                    yield number, f"it does not fit the DBC's {message.name}", 0.0
                    continue
                for name in (name for name, value in values.items() if isinstance(value, int | float)):
                    seen[name].append(float(values[name]))
            if seen:
                row = {
                    n: round(statistics.fmean(own), 3) if n in averaged else own[-1]
                    for n, own in seen.items()
                }
                yield number, row | {"time": float(second)}, 0.0

    names = ["time", *(signal.name for message in database.messages for signal in message.signals)]
    sheet = RecordsSheet(path, dict.fromkeys(names, float), decode)
    sheet.row_word = "frame"
    return sheet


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
            f"{path}: the log is damaged ({first_line(error)}). Cut the bad part out."
        ) from error
