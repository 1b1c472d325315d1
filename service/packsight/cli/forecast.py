"""`packsight forecast`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import DecimalOption, JsonOption


def run(
    history: Annotated[
        Path, typer.Argument(metavar="HISTORY", help="With cell, cycle and discharge_capacity_ah.")
    ],
    peers: Annotated[Path, typer.Option(metavar="FILE", help="The same, for cells that have aged further.")],
    threshold: Annotated[
        float, typer.Option(metavar="X", help="A share of the median of the first ten cycles.")
    ] = 0.8,
    as_json: JsonOption = False,
    decimal: DecimalOption = None,
) -> None:
    """Forecast the cycle at which each cell falls to a share of its first capacity."""
    from packsight import capacity

    forecasts = capacity.forecast(history, peers, threshold, decimal=decimal)
    if as_json:
        typer.echo(json.dumps({"forecasts": forecasts}, indent=2))
        return
    for entry in forecasts:
        found = entry["end_cycle"]
        figure = "cycle {value:,.0f} (90% interval {low:,.0f}–{high:,.0f})".format(**found) if found else None
        typer.echo(f"{entry['cell']}: {figure or 'unknown. ' + entry['why_unknown']}")
