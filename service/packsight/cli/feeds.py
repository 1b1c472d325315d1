"""`packsight feeds`: show what became of the data that arrives by itself."""

from typing import Annotated, Any

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, JsonOption
from packsight.cli.output import print_json, print_lines


def run(
    include_all: Annotated[
        bool, typer.Option("--all", help="List imported files and ignored topics too.")
    ] = False,
    limit: Annotated[int, typer.Option(min=1, max=10**9, metavar="N", help="List the newest N items.")] = 50,
    as_json: JsonOption = False,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """List refused files and messages with the reasons, and live senders whose data needs attention."""
    from packsight_compute.feeds import ledger
    from packsight_ingest.store import Store

    with Store(fleet) as store:
        items = ledger.list_items(store, 0, limit) if include_all else ledger.list_problems(store, limit)
        senders = ledger.list_senders(store)
    if as_json:
        print_json({"items": items, "senders": senders})
        return
    lines = [_describe_item(item) for item in items]
    lines += [f"{sender['vehicle']}: {ledger.describe_sender(sender)}" for sender in senders]
    print_lines(lines, if_empty="Nothing has been refused, and no sender needs attention.")


def _describe_item(item: dict[str, Any]) -> str:
    headline = f"{item['time']:.16}  {item['state']:<9}  {item['name'] or item['source']}"
    # A file's name or a topic must not be able to steer the terminal.
    lines = [headline, *item["message"].splitlines()]
    return "\n      ".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)
