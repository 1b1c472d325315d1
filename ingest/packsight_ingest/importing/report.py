"""Report what an import did, as data and as text."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from packsight_ingest.readers import Fault
from packsight_ingest.store import WriteCounts

MAX_FAULTS_KEPT = 10
"""How many of a file's faults a report lists."""
_MAX_SKIPPED_FILES_NAMED = 3


@dataclass
class FileReport:
    """What was read from one file.

    Attributes:
        path: The file.
        format: The name of the format that it was read with.
        row_word: What this kind of file calls a row: "line", "row" or "frame".
        rows: The number of rows that could be read.
        unreadable: The number of rows that were left out.
        faults: The first few unreadable rows and values, each with its `row` and `reason`.
        masked: The number of values that were invalid and so became missing, by signal.
        notes: Sentences about what was assumed, such as a time zone or a unit.
    """

    path: Path
    format: str
    row_word: str
    rows: int = 0
    unreadable: int = 0
    faults: list[Fault] = field(default_factory=list)
    masked: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def add_faults(self, faults: Iterable[Fault]) -> None:
        """Add faults, keeping only those nearest the top of the file."""
        by_row = sorted([*self.faults, *faults], key=lambda fault: fault.row)
        self.faults = by_row[:MAX_FAULTS_KEPT]

    def where(self, fault: Fault) -> str:
        """Describe a fault with its file and row."""
        return f"{self.path}, {self.row_word} {fault.row}: {fault.reason}"


@dataclass
class ImportReport:
    """What an import read and stored. Printing it gives the text that `packsight import` shows.

    Attributes:
        files: A report for each file that was read.
        vehicles: The counts of rows written, by vehicle id.
        skipped: The files in folders that are not telemetry, each with the reason.
        warnings: Sentences about data that were stored but may be wrong.
    """

    files: list[FileReport] = field(default_factory=list)
    vehicles: dict[str, WriteCounts] = field(default_factory=dict)
    skipped: dict[Path, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def stored(self) -> int:
        """The number of new rows."""
        return sum(counts.stored for counts in self.vehicles.values())

    @property
    def present(self) -> int:
        """The number of rows that the fleet already had."""
        return sum(counts.present for counts in self.vehicles.values())

    @property
    def unreadable(self) -> int:
        """The number of rows that were left out."""
        return sum(file.unreadable for file in self.files)

    @property
    def masked(self) -> dict[str, int]:
        """The number of values that were invalid and so became missing, by signal."""
        total: Counter[str] = Counter()
        for file in self.files:
            total += file.masked
        return dict(total)

    def __str__(self) -> str:
        distinct_notes = dict.fromkeys(note for file in self.files for note in file.notes)
        lines = [
            *self._summary_lines(),
            *self._fault_lines(),
            *distinct_notes,
            *self._skipped_lines(),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)

    def _summary_lines(self) -> list[str]:
        formats = ", ".join(dict.fromkeys(file.format for file in self.files))
        masked = ", ".join(f"{signal} {count:,}" for signal, count in self.masked.items())
        return [
            f"Read {_count(len(self.files), 'file')} ({formats}): {_count(self.stored, 'row')} stored, "
            f"{self.present:,} already present, {self.unreadable:,} unreadable.",
            *(f"  {vehicle_id}: {_describe(counts)}" for vehicle_id, counts in self.vehicles.items()),
            f"Invalid values masked: {masked or 'none'}.",
        ]

    def _fault_lines(self) -> list[str]:
        lines = []
        for file in self.files:
            lines += [file.where(fault) for fault in file.faults]
            if file.unreadable > len(file.faults):
                lines.append(f"{file.path}: {_count(file.unreadable, 'row')} unreadable in all.")
        return lines

    def _skipped_lines(self) -> list[str]:
        named = list(self.skipped.items())[:_MAX_SKIPPED_FILES_NAMED]
        lines = [f"Skipped {path}: {reason}." for path, reason in named]
        if len(self.skipped) > len(named):
            lines.append(f"Skipped {_count(len(self.skipped), 'file')} in all.")
        return lines


def _describe(counts: WriteCounts) -> str:
    parts = [f"{counts.stored:,} stored", f"{counts.present:,} already present"]
    if counts.updated:
        parts.append(f"{counts.updated:,} updated")
    if counts.repeated:
        parts.append(f"{counts.repeated:,} merged with a row of the same time")
    if counts.conflicts:
        parts.append(f"{_count(counts.conflicts, 'conflicting value')} replaced by the later")
    return ", ".join(parts)


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
