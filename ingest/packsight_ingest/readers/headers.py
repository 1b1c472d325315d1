"""Make one name for each column from a header that has several rows, or that repeats names."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from packsight_ingest.readers.sheet import Header, Sheet, name_key
from packsight_ingest.readers.times.zones import zone_in_text


@dataclass(frozen=True)
class HeaderStyle:
    """How a file's header is laid out."""

    row_count: int = 1
    """How many rows make up the names, as when a device is named above each of its quantities."""
    numbers_repeats: bool = False
    """Whether the second column that is named `Current` is called `Current (2)`."""

    def header_at(self, sheet: Sheet, index: int) -> Header:
        """Return the header that begins at this row of a sheet's head."""
        rows = sheet.head[index : index + self.row_count]
        names = _joined_names(rows) if len(rows) > 1 else rows[0]
        if self.numbers_repeats:
            names = number_repeats(names)
        return Header(names, data_start=index + len(rows))


def number_repeats(names: Sequence[str]) -> list[str]:
    """Add a number to each name that an earlier column has too."""
    counts: Counter[str] = Counter()
    numbered = []
    for name in names:
        key = name_key(name)
        counts[key] += 1
        numbered.append(f"{name.strip()} ({counts[key]})" if key and counts[key] > 1 else name)
    return numbered


def _joined_names(rows: Sequence[Sequence[str]]) -> list[str]:
    names = []
    group = ""
    for top, *lower in zip_longest(*rows, fillvalue=""):
        # A zone's offset changes with the season, and so is no part of a name.
        parts = [part.strip() for part in lower if part.strip() and not _is_zone(part)]
        # A spreadsheet's merged cell has its text in its first column only.
        if top.strip() or not parts:
            group = top.strip()
        names.append(" ".join(dict.fromkeys([group, *parts])).strip())
    return names


def _is_zone(field: str) -> bool:
    zone = zone_in_text(field)
    return zone is not None and field.strip().startswith(zone)
