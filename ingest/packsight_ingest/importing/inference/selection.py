"""Keep track of which column has been chosen for which signal."""

from collections.abc import Callable, Sequence
from typing import Any

from packsight_ingest.formats.unit_names import unit_name
from packsight_ingest.importing.inference import vocabulary
from packsight_ingest.importing.inference.arrays import ColumnArray, find_arrays, may_be_array_of
from packsight_ingest.importing.inference.findings import Findings
from packsight_ingest.importing.inference.ranking import name_score
from packsight_ingest.importing.inference.sample import Column
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.readers import name_key
from packsight_models.protocol.signals import SIGNALS
from packsight_models.protocol.units import units_of


class Selection:
    """The signals of one file. A column that the user named is taken whatever its name says.

    Attributes:
        scalars: The columns that have one number a row.
        entries: The mapping's entry for each signal that has been chosen.
        chosen: The column of each of those signals, or the first of its columns.
        typical: The typical size of each one's values, in the file's unit.
        pack_v: The pack's typical voltage, once it is known.
        accessory_devices: Names, without their quantity, that have turned out to mean the 12 V battery.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        header_keys: Sequence[str],
        options: ImportOptions,
        findings: Findings,
    ) -> None:
        self.options = options
        self.findings = findings
        self.scalars = [column for column in columns if column.is_numeric and not column.is_list]
        self.entries: dict[str, dict[str, Any]] = {}
        self.chosen: dict[str, Column] = {}
        self.typical: dict[str, float] = {}
        self.pack_v: float | None = None
        self.accessory_devices: set[str] = set()
        self._arrays = find_arrays(columns, header_keys)
        stated_names = options.columns.values()
        self._taken = {column.index for column in self.scalars if any(map(column.is_named, stated_names))}

    def candidates(self, signal: str, quantity: str, fits: Callable[[Column], bool]) -> list[Column]:
        """List the battery's free columns that hold this quantity and fit, or the user's choice."""
        if signal in self.options.columns:
            return self.columns_named(self.options.columns[signal])
        return [
            column
            for column in self.scalars
            if column.index not in self._taken and column.name.quantity == quantity
            if column.name.objection is None and not column.name.says(vocabulary.INDEX)
            if column.name.device not in self.accessory_devices and fits(column)
        ]

    def candidate_arrays(self, signal: str, quantity: str) -> list[ColumnArray]:
        """List what may be the cells or the probes, the longest first, or the array that the user named."""
        if signal in self.options.columns:
            return self.arrays_named(self.options.columns[signal])
        arrays = [
            array
            for array in self._arrays
            if may_be_array_of(array, quantity)
            if self._taken.isdisjoint(column.index for column in array.columns)
        ]
        return sorted(arrays, key=lambda array: (-array.reading_count, -name_score(array.first.name)))

    def columns_named(self, name: str) -> list[Column]:
        return [column for column in self.scalars if column.is_named(name)]

    def arrays_named(self, label: str) -> list[ColumnArray]:
        return [array for array in self._arrays if label and name_key(array.label) == name_key(label)]

    def stated_unit(self, signal: str) -> str | None:
        """Return the unit that the user gave with `--unit`, if any."""
        return unit_name(signal, self.options.units.get(signal, ""))

    def take(self, signal: str, source: Column | ColumnArray, unit: str, **keys: Any) -> None:
        """Choose a signal's column or columns. `keys` are further keys of its entry in the mapping."""
        if isinstance(source, Column):
            source = ColumnArray([source], source.name.text, {"column": source.name.text})
        else:
            self.findings.remarks[signal].append(f"{source.reading_count} {SIGNALS[signal].dimension}s")
        self.entries[signal] = source.entry | {"unit": unit} | keys
        self.chosen[signal] = source.first
        self.typical[signal] = source.typical
        self.findings.columns[signal] = source.label
        self.set_aside(source)

    def set_aside(self, array: ColumnArray) -> None:
        """Keep these columns from being chosen for another signal."""
        self._taken.update(column.index for column in array.columns)

    def leave_out(self, signal: str, column: Column) -> None:
        """Warn that a signal is not read, because its unit is unclear."""
        self.findings.objections[column.name.text] = "its unit is unclear"
        self.findings.warnings.append(
            f"{column.name.text!r} looks like {signal}, but was left out, because values such as "
            f"{column.typical:g} do not show its unit. "
            f"State it with --unit {signal}={'|'.join(units_of(signal))}."
        )
