"""The form that shows, and lets the user correct, which column and unit each signal is read from."""

from typing import Any

from packsight_dashboard.framework.components import Component, aria, table
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.forms import select_field
from packsight_ingest.formats.drafting import ROLES, numbered_runs
from packsight_ingest.importing.preview import Preview
from packsight_ingest.readers.times.clock import ELAPSED_UNITS_US
from packsight_models.protocol.signals import SIGNALS
from packsight_models.protocol.units import units_of

_USUAL_ROLES = (
    *("time", "vehicle", "current_a", "voltage_v", "bms_soc"),
    *("temperature_c", "temperature_min_c", "temperature_max_c", "probe_temperature_c"),
    *("cell_voltage_min_v", "cell_voltage_max_v", "cell_voltage_v", "odometer_km", "insulation_kohm"),
)
"""A role is what a column can be read as. The others are listed only where the file has them."""

_AUTOMATIC = "*"
_NO_COLUMN = "-"
"""The importer's own choice, and no column. An empty value would be dropped from the URL."""

_MAX_LISTED_COLUMNS = 200
_UNIT_SYMBOLS = {"degC": "°C", "1": "", "kohm": "kΩ"}


def columns_form(context: PageContext, preview: Preview) -> Component:
    """Return a table with a row for each role that can be chosen or was detected."""
    rows = [
        [
            role,
            _column_cell(context, preview, role),
            _unit_cell(context, preview, role),
            _range_text(preview, role),
            _remarks_text(preview, role),
        ]
        for role in dict.fromkeys((*_USUAL_ROLES, *preview.findings.columns))
    ]
    return table(["Signal", "Column in the file", "Its unit", "Read as", "Remarks"], rows)


def parse_corrections(context: PageContext) -> dict[str, Any]:
    """Return the columns and units that the user chose, as the fields of `UploadOptions`."""
    columns = []
    units = []
    for role in ROLES:
        column = context.text(f"{role}.column")
        if column and column != _AUTOMATIC:
            columns.append(f"{role}={'' if column == _NO_COLUMN else column}")
        if context.text(f"{role}.unit"):
            units.append(f"{role}={context.text(f'{role}.unit')}")
    return {"column": columns or None, "unit": ",".join(units) or None}


def _column_cell(context: PageContext, preview: Preview, role: str) -> Component:
    """Return a list of the file's columns, which begins with the importer's own choice."""
    selected = context.text(f"{role}.column") or _AUTOMATIC
    automatic_label = preview.findings.columns.get(role, "none") if selected == _AUTOMATIC else "automatic"
    names = [
        name
        for name in (selected, *_candidate_columns(preview, role))
        if name not in (_AUTOMATIC, _NO_COLUMN)
    ]
    return select_field(
        f"{role}.column",
        label=None,
        options={_AUTOMATIC: automatic_label, _NO_COLUMN: "leave out"} | {name: name for name in names},
        value=selected,
        searchable=True,
        size="xs",
        limit=_MAX_LISTED_COLUMNS,
        **aria(label=f"Column of {role}"),
    )


def _candidate_columns(preview: Preview, role: str) -> list[str]:
    # A signal with a value for each cell or probe is read from a run of numbered columns.
    if role in SIGNALS and SIGNALS[role].dimension:
        return numbered_runs(preview.findings.names)
    return [name for name in preview.findings.names if name]


def _unit_cell(context: PageContext, preview: Preview, role: str) -> Component:
    """Return a list of the units that the role can have, or nothing if it has none."""
    mapping = preview.findings.mapping
    spelling = mapping.time.spelling if mapping else ""
    if role in SIGNALS:
        units = list(units_of(role))
        unit_in_use = preview.units.get(role)
    elif role == "time" and spelling.startswith("elapsed_"):
        units = list(ELAPSED_UNITS_US)
        unit_in_use = spelling.removeprefix("elapsed_")
    else:
        return None
    return select_field(
        f"{role}.unit",
        label=None,
        options=units,
        value=context.text(f"{role}.unit") or None,
        placeholder=unit_in_use,
        size="xs",
        clearable=True,
        **aria(label=f"Unit of {role}"),
    )


def _remarks_text(preview: Preview, role: str) -> str:
    assumption = ["the unit is assumed"] if role in preview.findings.assumed_units else []
    return ", ".join([*assumption, *preview.findings.remarks[role]])


def _range_text(preview: Preview, role: str) -> str:
    """Return the range of a signal's values as they would be stored, by which a wrong unit is seen."""
    if role not in preview.ranges or role not in SIGNALS:
        return ""
    low, high = preview.ranges[role]
    if "soc" in role:
        return f"{low:.0%} to {high:.0%}"
    unit = SIGNALS[role].unit
    return f"{low:.6g} to {high:.6g} {_UNIT_SYMBOLS.get(unit, unit)}"
