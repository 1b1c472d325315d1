"""What the groups of `Fleet`'s methods share: the store, and the types and parsing of their arguments."""

from collections.abc import Callable
from datetime import datetime
from typing import TypeAlias

import numpy as np

from packsight_ingest.importing.times import parse_instant
from packsight_ingest.store import Store
from packsight_models.protocol.errors import InputError

Instant: TypeAlias = str | datetime | np.datetime64
"""A time, such as "2024-05-01" or "2024-05-01T08:00+02:00". One without a zone is in UTC."""

Progress: TypeAlias = Callable[[float], None]
"""A function that is told the fraction of the work that is done, from 0 to 1."""


def no_progress(fraction_done: float) -> None:
    """Show no progress."""


class FleetBase:
    """Holds the store that every method works on."""

    def __init__(self, store: Store) -> None:
        self._store = store


def as_text(instant: Instant | None) -> str | None:
    return None if instant is None else str(instant)


def parse_range(
    start: Instant | None, end: Instant | None
) -> tuple[np.datetime64 | None, np.datetime64 | None]:
    start_time = None if start is None else parse_instant(str(start), "The start")
    end_time = None if end is None else parse_instant(str(end), "The end")
    if start_time is not None and end_time is not None and start_time >= end_time:
        raise InputError(f"The start, {start}, must come before the end, {end}.")
    return start_time, end_time
