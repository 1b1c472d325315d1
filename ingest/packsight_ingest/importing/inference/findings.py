"""Collect what inference chose, assumed and left out, and put it into words."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from packsight_ingest.formats import ColumnLayout, Format
from packsight_ingest.formats.drafting import ROLES, with_number_placeholder

_MAX_NAMES_SHOWN = 12
_MAX_NAME_CHARACTERS_SHOWN = 50


@dataclass
class Findings:
    """What was learnt about one file. A role is a signal, "time" or "vehicle"."""

    names: list[str] = field(default_factory=list)
    """The names in the file's header. Of a long table, these include the names in its rows."""
    columns: dict[str, str] = field(default_factory=dict)
    """The column of each role. That of cells or probes has {n} in place of their number."""
    remarks: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """By role, phrases on how its column is read."""
    objections: dict[str, str] = field(default_factory=dict)
    """By name, why a column that looks like a signal was not taken."""
    assumed_units: list[str] = field(default_factory=list)
    """The signals whose unit neither the file nor the physics shows."""
    warnings: list[str] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)
    """The ambiguities that stop an import, each with the option that settles it."""
    mapping: Format | None = None
    """None if the file has no time or no current. With `questions`, it is only a first guess."""

    def summary(self, unused_names: Sequence[str]) -> str:
        """Describe the choice of each column, and name those that are not read."""
        width = max(map(len, self.columns))
        lines = ["These columns were inferred; --column and --unit correct them:"]
        for role in filter(self.columns.__contains__, ROLES):
            column = self.columns[role]
            lines.append(
                f"  {role:{width}}  {', '.join([repr(column), *self._unit(role), *self.remarks[role]])}"
            )
        return "\n".join([*lines, *self.left_out(unused_names)])

    def left_out(self, unused_names: Sequence[str]) -> list[str]:
        """Name the columns that are not read, in a sentence for each reason."""
        names_by_reason = defaultdict(list)
        for name in unused_names:
            names_by_reason[self.objections.get(name.strip(), "")].append(name.strip())
        lines = []
        for reason in sorted(names_by_reason, reverse=True):
            label = f"Left out, as {reason}" if reason else "Left out"
            lines.append(f"{label}: {quoted(names_by_reason[reason])}.")
        return lines

    def describe(self, layout: ColumnLayout) -> None:
        """Fill in the header, the mapping and any role's column that is not yet here."""
        table = layout.table
        self.mapping = layout.format
        self.names = [name.strip() for name in table.header.names]
        self.columns.setdefault("time", table.name(layout.time_column))
        if layout.vehicle_column is not None:
            self.columns.setdefault("vehicle", table.name(layout.vehicle_column))
        for name, signal in layout.signals.items():
            first_name = table.name(signal.first_column)
            is_numbered = bool(signal.source.numbered) and len(signal.columns) > 1
            self.columns.setdefault(name, with_number_placeholder(first_name) if is_numbered else first_name)

    def _unit(self, role: str) -> list[str]:
        source = self.mapping.signals.get(role) if self.mapping else None
        if source is None:
            return []
        scale = "" if source.scale == 1 else f"{source.scale:g} "
        return [f"{'taken to be in' if role in self.assumed_units else 'in'} {scale}{source.unit[0]}"]


def quoted(names: Sequence[str], limit: int = _MAX_NAMES_SHOWN) -> str:
    """List the first of some names for a message, and count the rest."""
    shown = ", ".join(repr(name[:_MAX_NAME_CHARACTERS_SHOWN]) for name in names[:limit])
    return f"{shown} and {len(names) - limit:,} more" if len(names) > limit else shown
