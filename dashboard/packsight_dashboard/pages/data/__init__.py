"""The Data page: drop a file, check how it is read, import it, and land on the result."""

from dash import html

from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.jobs import ledger
from packsight_dashboard.framework.actions import is_allowed
from packsight_dashboard.framework.components import Component, muted, page, panel
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.pages.data.preview_step import preview_page, start_import
from packsight_dashboard.pages.data.progress_step import import_progress
from packsight_dashboard.pages.job_table import job_table

_MAX_RECENT_IMPORTS = 10


def layout(context: PageContext) -> Component:
    """Lay out the step of an import that the URL stands for: /data, then ?upload=KEY, then ?job=N."""
    if context.text("job"):
        return page("Importing", import_progress(context))
    if context.text("upload"):
        CALLER.get().require(Role.OPERATOR)
        return preview_page(context)
    recent_imports = ledger.list_jobs(context.store, limit=_MAX_RECENT_IMPORTS, kind="import")
    return page(
        "Data",
        _upload_panel(context.settings.upload_mib),
        panel("Recent imports", job_table(recent_imports)),
    )


def _upload_panel(max_size_mib: float) -> Component:
    if is_allowed(start_import):
        # assets/upload.js sends the file, and then opens its preview.
        drop_zone = html.Button(html.Span("Drop a file here, or choose one", id="drop-label"), id="drop")
    else:
        drop_zone = muted("Importing needs the operator role.")
    accepted_files = (
        f"CSV, Parquet, JSON or xlsx, also gzipped or in a zip archive, up to {max_size_mib} MiB. "
        "Nothing is imported until you have checked it."
    )
    return panel("Import a file", drop_zone, muted(accepted_files))
