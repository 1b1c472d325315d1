"""The data page: drop a file, check how it is read, import it, and land on the result."""

import re
from collections.abc import Mapping

from dash import dcc, html
from pydantic import ValidationError

from packsight_compute.auth import audit
from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.jobs import ledger
from packsight_compute.jobs.uploads import UploadOptions, queue_import, staged_upload
from packsight_dashboard.framework.callbacks import (
    PageContext,
    Redirect,
    action,
    allowed,
    button,
    choice,
    field,
    refreshing,
)
from packsight_dashboard.framework.components import (
    Component,
    aria,
    href,
    link,
    minute,
    notice,
    page,
    panel,
    quiet,
    row,
    table,
)
from packsight_dashboard.pages.jobs import job_table, progress
from packsight_ingest.formats.drafting import ROLES, ColumnChoice, numbered_runs
from packsight_ingest.formats.units import units_of
from packsight_ingest.importing.preview import Preview, preview_file
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.signals import SIGNALS

_OPTIONS: dict[str, tuple[str, Mapping[str, str] | None]] = {
    "vehicle": ("Vehicle", None),
    "rated_ah": ("Rated capacity, Ah", None),
    "chemistry": ("Chemistry", {own.value: own.upper() for own in Chemistry}),
    "current_sign": (
        "Current sign",
        {"charge-positive": "charge-positive", "discharge-positive": "discharge-positive"},
    ),
    "series": ("Cells in series", None),
    "timezone": ("Time zone", None),
    "year": ("Year", None),
    "start": ("Start time", None),
    "date_order": ("Date order", {"dmy": "dmy", "mdy": "mdy", "ymd": "ymd"}),
    "decimal": ("Decimal mark", {"point": "point", "comma": "comma"}),
    "encoding": ("Encoding", None),
    "sheet": ("Sheet", None),
}
_FIRST = 4
_UNITS = {"degC": "°C", "1": ""}


def layout(visit: PageContext) -> Component:
    if visit.text("job"):
        return page("Importing", [], import_progress(visit))
    if visit.text("upload"):
        CALLER.get().require(Role.OPERATOR)
        return _preview_page(visit)
    words = html.Span("Drop a file here, or choose one", id="drop-words")
    drop = (
        html.Button(words, id="drop")
        if allowed(start_import)
        else quiet("Importing needs the operator role.")
    )
    kinds = (
        f"CSV, Parquet, JSON Lines or xlsx, also gzipped, up to {visit.settings.upload_mib} MiB. "
        "Nothing is imported until you have checked it."
    )
    earlier = job_table(ledger.list_jobs(visit.store, limit=10, kind="import"))
    return page("Data", [], panel("Import a file", drop, quiet(kinds)), panel("Recent imports", earlier))


def _preview(visit: PageContext) -> tuple[UploadOptions, Preview]:
    try:
        options = UploadOptions.model_validate(
            {n: visit.text(n) for n in ("name", *_OPTIONS) if visit.text(n)}
        )
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(
            f"{_OPTIONS.get(str(fault['loc'][0]), ('The name',))[0]}: {fault['msg']}."
        ) from error
    corrections = {
        role: ColumnChoice("" if column == "-" else column, visit.text(f"{role}.unit") or None)
        for role in ROLES
        if (column := visit.text(f"{role}.column"))
    }
    with staged_upload(visit.store, visit.text("upload")) as path:
        return options, preview_file(path, options.for_import(), corrections)


def _preview_page(visit: PageContext) -> Component:
    options, found = _preview(visit)
    fields = [
        choice(
            name,
            label,
            values,
            visit.text(name) or None,
            clearable=True,
            placeholder=found.sign if name == "current_sign" else None,
        )
        if values
        else field(name, label, visit.text(name))
        for name, (label, values) in _OPTIONS.items()
    ]
    asks = any(
        f"--{name.replace('_', '-')}" in (found.problem or "") or visit.text(name)
        for name in list(_OPTIONS)[_FIRST:]
    )
    more = html.Details(
        [html.Summary("Times, text and other details"), html.Div(fields[_FIRST:], className="form")],
        open=asks,
    )
    told: list[Component] = [notice(_in_page_words(found.problem), "orange")] if found.problem else []
    if found.span and not found.problem:
        whose = (
            "Say which vehicle it is from."
            if found.unnamed
            else f"Vehicles: {', '.join(found.vehicles[:10])}{'…' * (len(found.vehicles) > 10)}."
        )
        told.append(
            notice(
                f"{found.rows:,} rows, "
                f"{minute(str(found.span[0]))} to {minute(str(found.span[1]))} UTC. {whose}",
                "blue",
            )
        )
    same = {"upload": visit.text("upload"), "name": options.name}
    buttons = row(
        button("Import", start_import, True, **same),
        button("Check again", check_again, False, **same),
        link("Choose another file", "/data"),
    )
    source = (
        f"Recognised: {found.recognised}."
        if found.recognised
        else "This format is not known, so the columns are a guess. Check them."
    )
    return page(
        options.name,
        ["Not stored yet"],
        *told,
        panel(
            "The vehicle",
            html.Div(fields[:_FIRST], className="form"),
            more,
            html.Br(),
            buttons,
            method="SoH needs the rated capacity. All else can be left empty unless it is asked for.",
        ),
        panel(
            "Columns",
            quiet(source),
            *(quiet(_in_page_words(note)) for note in found.notes),
            _columns(visit, found),
        ),
    )


def _columns(visit: PageContext, found: Preview) -> Component:
    rows = []
    for role in dict.fromkeys(("time", "current_a", "voltage_v", "bms_soc", *ROLES, *found.detected)):
        detected, signal = found.detected.get(role), SIGNALS.get(role)
        column: Component = detected and detected.column
        unit: Component = found.units.get(role)
        if role in ROLES:
            names = (
                numbered_runs(found.names) if signal and signal.dimension else list(filter(None, found.names))
            )
            chosen = visit.text(f"{role}.column") or column or "-"
            named = {"-": "none"} | {name: name for name in (chosen, *names) if name != "-"}
            column = choice(
                f"{role}.column",
                None,
                named,
                chosen,
                searchable=True,
                size="xs",
                limit=200,
                **aria(label=f"Column of {role}"),
            )
            if signal:
                stated = visit.text(f"{role}.unit") or (detected.unit if detected else None)
                unit = choice(
                    f"{role}.unit",
                    None,
                    list(units_of(role)),
                    stated,
                    placeholder=unit,
                    size="xs",
                    clearable=True,
                    **aria(label=f"Unit of {role}"),
                )
        ends, shown = found.ranges.get(role), ""
        if ends and signal:
            shown = (
                "{:.0%} to {:.0%}".format(*ends)
                if "soc" in role
                else f"{ends[0]:.6g} to {ends[1]:.6g} {_UNITS.get(signal.unit, signal.unit)}"
            )
        rows.append([role, column, unit, shown])
    return table(["Signal", "Column in the file", "Its unit", "Read as"], rows)


def _in_page_words(message: str) -> str:
    """The importer names the command line's options, which are fields here."""
    for name, (label, _) in _OPTIONS.items():
        message = re.sub(rf"--{name.replace('_', '-')}\b", f"“{label}”", message)
    return message


@action(Role.OPERATOR)
def check_again(visit: PageContext) -> Redirect:
    _preview(visit)
    return Redirect(href("/data", **visit.given))


@action(Role.OPERATOR)
def start_import(visit: PageContext) -> Redirect:
    options, found = _preview(visit)
    if found.problem or found.unnamed:
        raise InputError(_in_page_words(found.problem or "Say which vehicle the file is from."))
    with staged_upload(visit.store, visit.text("upload")) as path:
        job = queue_import(visit.store, path.read_bytes(), options, str(CALLER.get()), found.mapping)
    audit.record(visit.store, CALLER.get(), f"Uploaded {options.name}, as job {job.id}")
    return Redirect(
        href("/data", job=job.id, vehicle=found.vehicles[0] if len(found.vehicles) == 1 else None)
    )


@refreshing
def import_progress(visit: PageContext) -> Component:
    job = ledger.find_job(visit.store, visit.whole("job"))
    steps = [panel("Reading the file", progress(job), html.P(job.message, className="lines"))]
    if job.state != ledger.DONE:
        return steps
    analyses = ledger.list_jobs(visit.store, limit=2, kind="analyze")
    result = href("/vehicle", id=visit.text("vehicle")) if visit.text("vehicle") else "/"
    if any(not own.ended_us and own.created_us <= (job.ended_us or 0) for own in analyses):
        return [*steps, panel("Analysing", progress(analyses[0]))]
    # What the import has to say of the file is kept under Recent imports.
    return [*steps, dcc.Link("See the result", href=result), dcc.Location(id="landing", href=result)]
