"""The step of an import that shows how an uploaded file would be read, before anything is stored."""

from urllib.parse import quote

from dash import html

from packsight_compute.auth import audit
from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.jobs.ledger import Job
from packsight_compute.jobs.uploads import UploadOptions, queue_import, staged_upload, without_temporary_path
from packsight_dashboard.framework.actions import Redirect, action, action_button
from packsight_dashboard.framework.components import Component, href, link, muted, notice, page, panel, row
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.times import format_minute
from packsight_dashboard.pages.data.columns_form import columns_form
from packsight_dashboard.pages.data.options_form import flags_to_labels, options_form, parse_options
from packsight_ingest.formats.writing import mapping_toml
from packsight_ingest.importing.preview import Preview, preview_file
from packsight_ingest.importing.run import with_known_nameplate
from packsight_models.protocol.errors import InputError

_MAX_NAMED_VEHICLES = 10


def preview_page(context: PageContext) -> Component:
    """Lay out /data?upload=KEY. The rest of the query holds the values of the two forms."""
    options = parse_options(context)
    preview = _preview_upload(context, options)
    return page(
        options.name,
        *_status_notices(preview),
        _vehicle_panel(context, options, preview),
        _columns_panel(context, preview),
        beside_title=["Not stored yet"],
    )


def _preview_upload(context: PageContext, options: UploadOptions) -> Preview:
    import_options = with_known_nameplate(context.store, options.for_import())
    with staged_upload(context.store, context.text("upload"), options.name) as path:
        preview = preview_file(path, import_options)

    def reword(message: str) -> str:
        # The page's title is the file's name, which is repeated only for a file inside an archive.
        message = message.replace(f"{path}:", "The file:")
        return flags_to_labels(without_temporary_path(message, path, options.name))

    preview.problem = preview.problem and reword(preview.problem)
    preview.warnings = list(map(reword, preview.warnings))
    preview.notes = list(map(reword, preview.notes))
    return preview


def _status_notices(preview: Preview) -> list[Component]:
    """Say what stands in the way of the import, or else what the file holds and what may be wrong with it."""
    if preview.problem:
        return [notice(preview.problem, "orange")]
    if not preview.span:
        return []
    start, end = (format_minute(str(time)) for time in preview.span)
    summary = notice(f"{preview.rows:,} rows, {start} to {end} UTC. {_vehicles_text(preview)}", "blue")
    return [summary, *(notice(warning, "yellow") for warning in preview.warnings)]


def _vehicles_text(preview: Preview) -> str:
    if preview.unnamed:
        return "Say which vehicle it is from."
    names = ", ".join(preview.vehicles[:_MAX_NAMED_VEHICLES])
    ellipsis = "…" if len(preview.vehicles) > _MAX_NAMED_VEHICLES else ""
    return f"Vehicles: {names}{ellipsis}."


def _vehicle_panel(context: PageContext, options: UploadOptions, preview: Preview) -> Component:
    upload_key = context.text("upload")
    buttons = row(
        action_button("Import", start_import, primary=True, upload=upload_key, name=options.name),
        action_button("Check again", check_again, upload=upload_key, name=options.name),
        link("Choose another file", "/data"),
    )
    return panel(
        "The vehicle",
        *options_form(context, preview),
        html.Br(),
        buttons,
        help_text="SoH needs the rated capacity. All else can be left empty unless it is asked for.",
    )


def _columns_panel(context: PageContext, preview: Preview) -> Component:
    if preview.recognised:
        format_text = f"Recognised: {preview.recognised}."
    else:
        format_text = "The columns were inferred from their names, units and values. Check them."
    notes = [muted(note) for note in preview.notes]
    return panel(
        "Columns", muted(format_text), *notes, columns_form(context, preview), _mapping_fold(preview)
    )


def _mapping_fold(preview: Preview) -> Component:
    """Show an inferred mapping, and offer it as a file for `packsight import --format`."""
    if preview.recognised or preview.problem or preview.findings.mapping is None:
        return None
    toml = mapping_toml(preview.findings.mapping)
    download = html.A(
        "Save as mapping.toml", href=f"data:application/toml,{quote(toml)}", download="mapping.toml"
    )
    return html.Details([html.Summary("The mapping"), html.Pre(toml), download])


@action(Role.OPERATOR)
def check_again(context: PageContext) -> Redirect:
    """Open the preview again, with the forms' values in its URL."""
    # A bad value is refused here, while the forms are still on the screen to be corrected.
    _preview_upload(context, parse_options(context))
    return Redirect(href("/data", **context.inputs))


@action(Role.OPERATOR)
def start_import(context: PageContext) -> Redirect:
    """Queue the import of the previewed file, and go on to its progress."""
    options = parse_options(context)
    preview = _preview_upload(context, options)
    job = _queue_previewed_file(context, options, preview)
    only_vehicle = preview.vehicles[0] if len(preview.vehicles) == 1 else None
    return Redirect(href("/data", job=job.id, vehicle=only_vehicle))


def _queue_previewed_file(context: PageContext, options: UploadOptions, preview: Preview) -> Job:
    if preview.problem:
        raise InputError(preview.problem)
    if preview.unnamed:
        raise InputError("Say which vehicle the file is from.")
    caller = CALLER.get()
    with staged_upload(context.store, context.text("upload"), options.name) as path:
        job = queue_import(context.store, path.read_bytes(), options, str(caller))
    audit.record(context.store, caller, f"Uploaded {options.name}, as job {job.id}")
    return job
