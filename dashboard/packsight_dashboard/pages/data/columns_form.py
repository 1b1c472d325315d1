"""The form that shows, and lets the user correct, which column and unit each signal is read from."""

from packsight_dashboard.framework.components import Component, aria, table
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.forms import select_field
from packsight_ingest.formats.drafting import ROLES, ColumnChoice, numbered_runs
from packsight_ingest.importing.preview import Preview
from packsight_models.protocol.signals import SIGNALS
from packsight_models.protocol.units import units_of

_LEADING_ROLES = ("time", "current_a", "voltage_v", "bms_soc")
"""A role is what a column can be read as: a signal, the time or the vehicle's id. These are listed first."""

_NO_COLUMN = "-"
"""The choice that stands for "none". An empty value would be dropped from the URL."""

_MAX_LISTED_COLUMNS = 200
_UNIT_SYMBOLS = {"degC": "°C", "1": ""}


def columns_form(context: PageContext, preview: Preview) -> Component:
    """Return a table with a row for each role that can be chosen or was detected."""
    roles = dict.fromkeys((*_LEADING_ROLES, *ROLES, *preview.detected))
    rows = [
        [
            role,
            _column_cell(context, preview, role),
            _unit_cell(context, preview, role),
            _range_text(preview, role),
        ]
        for role in roles
    ]
    return table(["Signal", "Column in the file", "Its unit", "Read as"], rows)


def parse_corrections(context: PageContext) -> dict[str, ColumnChoice]:
    """Return the column and unit that the form holds for each role."""
    corrections = {}
    for role in ROLES:
        column = context.text(f"{role}.column")
        if column:
            unit = context.text(f"{role}.unit") or None
            corrections[role] = ColumnChoice("" if column == _NO_COLUMN else column, unit)
    return corrections


def _column_cell(context: PageContext, preview: Preview, role: str) -> Component:
    """Return a list of the file's columns, or plain text for a role that only a known format can fill."""
    detected = preview.detected.get(role)
    detected_column = detected.column if detected else None
    if role not in ROLES:
        return detected_column
    selected = context.text(f"{role}.column") or detected_column or _NO_COLUMN
    names = [name for name in (selected, *_candidate_columns(preview, role)) if name != _NO_COLUMN]
    return select_field(
        f"{role}.column",
        label=None,
        options={_NO_COLUMN: "none"} | {name: name for name in names},
        value=selected,
        searchable=True,
        size="xs",
        limit=_MAX_LISTED_COLUMNS,
        **aria(label=f"Column of {role}"),
    )


def _candidate_columns(preview: Preview, role: str) -> list[str]:
    # A signal with a value for each cell or probe is read from a run of numbered columns.
    if role in SIGNALS and SIGNALS[role].dimension:
        return numbered_runs(preview.names)
    return [name for name in preview.names if name]


def _unit_cell(context: PageContext, preview: Preview, role: str) -> Component:
    """Return a list of the signal's units, or plain text where the unit cannot be chosen."""
    unit_in_use = preview.units.get(role)
    if role not in ROLES or role not in SIGNALS:
        return unit_in_use
    detected = preview.detected.get(role)
    detected_unit = detected.unit if detected else None
    return select_field(
        f"{role}.unit",
        label=None,
        options=list(units_of(role)),
        value=context.text(f"{role}.unit") or detected_unit,
        placeholder=unit_in_use,
        size="xs",
        clearable=True,
        **aria(label=f"Unit of {role}"),
    )


def _range_text(preview: Preview, role: str) -> str:
    """Return the range of a signal's values as they would be stored, by which a wrong unit is seen."""
    if role not in preview.ranges or role not in SIGNALS:
        return ""
    low, high = preview.ranges[role]
    if "soc" in role:
        return f"{low:.0%} to {high:.0%}"
    unit = SIGNALS[role].unit
    return f"{low:.6g} to {high:.6g} {_UNIT_SYMBOLS.get(unit, unit)}"
