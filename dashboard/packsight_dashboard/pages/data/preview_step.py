"""The step of an import that shows how an uploaded file would be read, before anything is stored."""

from dash import html

from packsight_compute.auth import audit
from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.jobs.ledger import Job
from packsight_compute.jobs.uploads import UploadOptions, queue_import, staged_upload
from packsight_dashboard.framework.actions import Redirect, action, action_button
from packsight_dashboard.framework.components import Component, href, link, muted, notice, page, panel, row
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.times import format_minute
from packsight_dashboard.pages.data.columns_form import columns_form, parse_corrections
from packsight_dashboard.pages.data.options_form import flags_to_labels, options_form, parse_options
from packsight_ingest.importing.preview import Preview, preview_file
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
    corrections = parse_corrections(context)
    with staged_upload(context.store, context.text("upload")) as path:
        return preview_file(path, options.for_import(), corrections)


def _status_notices(preview: Preview) -> list[Component]:
    """Say what stands in the way of the import, or else what the file holds."""
    if preview.problem:
        return [notice(flags_to_labels(preview.problem), "orange")]
    if not preview.span:
        return []
    start, end = (format_minute(str(time)) for time in preview.span)
    return [notice(f"{preview.rows:,} rows, {start} to {end} UTC. {_vehicles_text(preview)}", "blue")]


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
        format_text = "This format is not known, so the columns are a guess. Check them."
    notes = [muted(flags_to_labels(note)) for note in preview.notes]
    return panel("Columns", muted(format_text), *notes, columns_form(context, preview))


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
        raise InputError(flags_to_labels(preview.problem))
    if preview.unnamed:
        raise InputError("Say which vehicle the file is from.")
    caller = CALLER.get()
    with staged_upload(context.store, context.text("upload")) as path:
        job = queue_import(context.store, path.read_bytes(), options, str(caller), preview.mapping)
    audit.record(context.store, caller, f"Uploaded {options.name}, as job {job.id}")
    return job
