"""Jobs and their progress, as several pages show them."""

import dash_mantine_components as dmc
from dash import html

from packsight_compute.jobs.ledger import QUEUED, RUNNING, Job
from packsight_dashboard.framework.components import Component, aria, table
from packsight_dashboard.framework.times import format_minute

_MIN_BAR_PERCENT = 3
"""A job that has just started shows a sliver of its bar, so that it is seen to be running."""


def job_progress(job: Job) -> Component:
    """Return a progress bar for a running job, and the state in words for any other."""
    if job.state == RUNNING:
        percent = max(100 * job.progress, _MIN_BAR_PERCENT)
        return dmc.Progress(value=percent, animated=True, miw=90, mt=6, **aria(label=job.kind))
    return "waits for a worker" if job.state == QUEUED else job.state


def job_table(jobs: list[Job]) -> Component:
    """Return a table of jobs, in the order given."""
    return table(["UTC", "Job", "Asked by", "State", "Outcome"], [_job_row(job) for job in jobs])


def _job_row(job: Job) -> list[Component]:
    return [
        format_minute(job.to_json()["created"]),
        job.kind,
        job.asked_by or "schedule",
        job_progress(job),
        html.Span(job.message, className="lines"),
    ]
