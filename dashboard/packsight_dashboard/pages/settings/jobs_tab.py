"""The Jobs tab of the settings: the latest jobs, and a button that starts an analysis."""

from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.jobs import ledger
from packsight_dashboard.framework.actions import action, action_button
from packsight_dashboard.framework.components import ROWS_PER_PAGE, Component, panel, row
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.polling import polled
from packsight_dashboard.pages.job_table import job_table


def sections(context: PageContext) -> list[Component]:
    """Lay out /settings?view=Jobs."""
    return [panel("Jobs", row(action_button("Analyse now", analyse, primary=True)), recent_jobs(context))]


@polled
def recent_jobs(context: PageContext) -> Component:
    """List the latest jobs of every kind, the newest first."""
    return job_table(ledger.list_jobs(context.store, limit=ROWS_PER_PAGE))


@action(Role.OPERATOR)
def analyse(context: PageContext) -> str:
    """Queue an analysis of the whole fleet."""
    with context.audited_change("Asked for an analysis") as store:
        ledger.submit(store, "analyze", by=str(CALLER.get()))
    return "The analysis is asked for."
