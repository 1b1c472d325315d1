"""The last step of an import: follow its job and the analysis after it, and then open the result."""

from dash import dcc, html

from packsight_compute.jobs import ledger
from packsight_dashboard.framework.components import Component, href, panel
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.polling import polled
from packsight_dashboard.pages.job_table import job_progress
from packsight_ingest.store import Store


@polled
def import_progress(context: PageContext) -> Component:
    """Lay out /data?job=N&vehicle=VEHICLE. Without a vehicle, the result is the Fleet page."""
    job = ledger.find_job(context.store, context.integer("job"))
    reading_panel = panel("Reading the file", job_progress(job), html.P(job.message, className="lines"))
    if job.state != ledger.DONE:
        return [reading_panel]
    analysis = _pending_analysis(context.store, job)
    if analysis:
        return [reading_panel, panel("Analysing", job_progress(analysis))]
    vehicle_id = context.text("vehicle")
    result_url = href("/vehicle", id=vehicle_id) if vehicle_id else "/"
    # The Location sends the browser on at once. The import's message can still be read under Recent imports.
    return [
        reading_panel,
        dcc.Link("See the result", href=result_url),
        dcc.Location(id="landing", href=result_url),
    ]


def _pending_analysis(store: Store, import_job: ledger.Job) -> ledger.Job | None:
    """Return the newest analysis, while one that was queued before the import's end is unfinished."""
    import_ended_us = import_job.ended_us or 0
    # One analysis may be running while another waits behind it.
    analyses = ledger.list_jobs(store, limit=2, kind="analyze")
    if any(not analysis.ended_us and analysis.created_us <= import_ended_us for analysis in analyses):
        return analyses[0]
    return None
