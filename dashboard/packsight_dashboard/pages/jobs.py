"""The job ledger, as several pages show it."""

import dash_mantine_components as dmc
from dash import html

from packsight_compute.jobs.ledger import QUEUED, RUNNING, Job
from packsight_dashboard.framework.components import Component, aria, minute, table


def progress(job: Job) -> Component:
    if job.state == RUNNING:
        return dmc.Progress(
            value=max(100 * job.progress, 3), animated=True, miw=90, mt=6, **aria(label=job.kind)
        )
    return "waits for a worker" if job.state == QUEUED else job.state


def job_table(jobs: list[Job]) -> Component:
    rows = [
        [
            minute(job.to_json()["created"]),
            job.kind,
            job.asked_by or "schedule",
            progress(job),
            html.Span(job.message, className="lines"),
        ]
        for job in jobs
    ]
    return table(["UTC", "Job", "Asked by", "State", "Outcome"], rows)
