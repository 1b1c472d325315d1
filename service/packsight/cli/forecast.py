"""`packsight forecast`: forecast laboratory cells' end of life."""

from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import JsonOption
from packsight.cli.output import print_json
from packsight.cli.table_options import TableKeywords, reads_tables


@reads_tables
def run(
    history: Annotated[
        Path, typer.Argument(metavar="HISTORY", help="A table with cell, cycle and discharge_capacity_ah.")
    ],
    peers: Annotated[
        Path, typer.Option(metavar="FILE", help="The same table for cells that have aged further.")
    ],
    threshold: Annotated[
        float,
        typer.Option(
            metavar="X", help="End of life, as a fraction of the first ten cycles' median capacity."
        ),
    ] = 0.8,
    as_json: JsonOption = False,
    *,
    table: TableKeywords,
) -> None:
    """Forecast the cycle at which each cell falls to a fraction of its first capacity."""
    from packsight import capacity

    forecasts = capacity.forecast(history, peers, threshold, **table)
    if as_json:
        print_json({"forecasts": forecasts})
        return
    for entry in forecasts:
        if entry["end_cycle"]:
            outcome = "cycle {value:,.0f} (90% interval {low:,.0f}–{high:,.0f})".format_map(
                entry["end_cycle"]
            )
        else:
            outcome = f"unknown. {entry['why_unknown']}"
        typer.echo(f"{entry['cell']}: {outcome}")
