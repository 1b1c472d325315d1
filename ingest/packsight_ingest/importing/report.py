"""What an import did, as data and as text."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from packsight_ingest.readers import Fault
from packsight_ingest.store import WriteCounts

_FAULTS_KEPT = 10
_FILES_NAMED = 3


@dataclass
class FileReport:
    path: Path
    format: str
    row_word: str
    rows: int = 0
    """Rows that could be read."""
    unreadable: int = 0
    faults: list[Fault] = field(default_factory=list)
    """The first few unreadable rows and values."""
    masked: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def add_faults(self, faults: Iterable[Fault]) -> None:
        self.faults = sorted([*self.faults, *faults], key=lambda fault: fault.row)[:_FAULTS_KEPT]

    def where(self, fault: Fault) -> str:
        return f"{self.path}, {self.row_word} {fault.row}: {fault.reason}"


@dataclass
class ImportReport:
    files: list[FileReport] = field(default_factory=list)
    vehicles: dict[str, WriteCounts] = field(default_factory=dict)
    skipped: dict[Path, str] = field(default_factory=dict)
    """Files in folders that are not telemetry, with the reason."""
    warnings: list[str] = field(default_factory=list)

    @property
    def stored(self) -> int:
        return sum(counts.stored for counts in self.vehicles.values())

    @property
    def present(self) -> int:
        return sum(counts.present for counts in self.vehicles.values())

    @property
    def unreadable(self) -> int:
        return sum(file.unreadable for file in self.files)

    @property
    def masked(self) -> dict[str, int]:
        """The number of values masked, by signal."""
        return dict(sum((file.masked for file in self.files), Counter[str]()))

    def __str__(self) -> str:
        formats = ", ".join(dict.fromkeys(file.format for file in self.files))
        lines = [
            f"Read {_count(len(self.files), 'file')} ({formats}): {_count(self.stored, 'row')} stored, "
            f"{self.present:,} already present, {self.unreadable:,} unreadable."
        ]
        lines += [f"  {vehicle_id}: {_describe(counts)}" for vehicle_id, counts in self.vehicles.items()]
        masked = ", ".join(f"{signal} {count:,}" for signal, count in self.masked.items())
        lines.append(f"Invalid values masked: {masked or 'none'}.")
        for file in self.files:
            lines += [file.where(fault) for fault in file.faults]
            if file.unreadable > len(file.faults):
                lines.append(f"{file.path}: {_count(file.unreadable, 'row')} unreadable in all.")
        lines += dict.fromkeys(note for file in self.files for note in file.notes)
        lines += [f"Skipped {path}: {why}." for path, why in list(self.skipped.items())[:_FILES_NAMED]]
        if len(self.skipped) > _FILES_NAMED:
            lines.append(f"Skipped {_count(len(self.skipped), 'file')} in all.")
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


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
    return f"{number:,} {noun}{'s' * (number != 1)}"
