"""The Feeds tab of the settings: what became of the data that arrives by itself."""

from typing import Any

from dash import html

from packsight_compute.feeds import ledger
from packsight_dashboard.framework.components import ROWS_PER_PAGE, Component, panel, table
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.times import format_minute


def sections(context: PageContext) -> list[Component]:
    """Lay out /settings?view=Feeds."""
    problems = ledger.list_problems(context.store, ROWS_PER_PAGE)
    imported = ledger.list_items(context.store, 0, ROWS_PER_PAGE, ledger.ItemState.IMPORTED)
    senders = [
        [sender["vehicle"], ledger.describe_sender(sender)] for sender in ledger.list_senders(context.store)
    ]
    return [
        panel("Refused files and messages", _item_table(problems, "Nothing has been refused.")),
        panel("Live senders", table(["Vehicle", "What the checks found"], senders, "None needs attention.")),
        panel(
            "Imported from the watched folder",
            _item_table(imported, "None yet. The setting watch_folder names a folder to watch."),
        ),
    ]


def _item_table(items: list[dict[str, Any]], empty_text: str) -> Component:
    rows = [
        [
            format_minute(item["time"]),
            item["name"] or item["source"],
            item["state"],
            html.Span(item["message"], className="lines"),
        ]
        for item in items
    ]
    return table(["UTC", "File or topic", "State", "Outcome"], rows, empty_text)
