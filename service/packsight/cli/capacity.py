"""`packsight capacity train` and `packsight capacity estimate`."""

import json
from pathlib import Path
from typing import Annotated, Literal

import typer

from packsight.cli.options import DecimalOption, JsonOption

app = typer.Typer(help="One cell's capacity from a piece of a charge.", no_args_is_help=True)


@app.command()
def train(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="With capacity.csv, and a file for each cell.")
    ],
    rated_ah: Annotated[float, typer.Option(metavar="Q")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="MODEL", help="The file to write.")],
    method: Literal["default", "cnn", "lssvm"] | None = None,
    window: Annotated[
        float | None, typer.Option(metavar="X", help="The share of rated charge that cnn or lssvm reads.")
    ] = None,
    start: Annotated[
        Path | None, typer.Option("--from", metavar="MODEL", help="Transfer from this one.")
    ] = None,
    freeze: Annotated[int | None, typer.Option(metavar="N", help="The layers that a transfer keeps.")] = None,
    prune: Annotated[bool, typer.Option("--prune", help="Prune the cnn's dense layers.")] = False,
    effort: Annotated[float, typer.Option(help="Scales the length of training.")] = 1.0,
    seed: int = 0,
    decimal: DecimalOption = None,
) -> None:
    """Train a model on cells whose capacity was measured."""
    from packsight import capacity

    model = capacity.train(
        folder,
        rated_ah,
        method=method,
        window=window,
        start=capacity.load(start) if start else None,
        freeze=freeze,
        prune=prune,
        effort=effort,
        seed=seed,
        decimal=decimal,
    )
    capacity.save(model, output)
    facts, cells = model.facts, len(model.facts["groups"])
    typer.echo(f"Wrote {output}, trained on {facts['charges']:,} charges of {cells} cell{'s' * (cells > 1)}.")
    typer.echo(
        f"On {'cells' if cells > 1 else 'cycles'} held out its RMSE is {facts['held_out_rmse']:.1%} of rated "
        f"capacity; the capacities themselves scatter by {facts['label_std']:.1%}."
    )
    if "parameters" in facts:
        typer.echo(f"It has {facts['parameters']:,} parameters and {facts['dense_flops']:,} dense FLOPs.")


@app.command()
def estimate(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="With cycle, time_s, current_a and voltage_v.")
    ],
    model: Annotated[Path, typer.Option(metavar="FILE", help="From `packsight capacity train`.")],
    track: Annotated[
        bool, typer.Option("--track", help="Pool each cycle with the same cell's earlier ones.")
    ] = False,
    as_json: JsonOption = False,
    decimal: DecimalOption = None,
) -> None:
    """Estimate the capacity from each cycle's piece of a charge."""
    from packsight import capacity

    estimates = capacity.estimate(file, capacity.load(model), track=track, decimal=decimal)
    if as_json:
        typer.echo(json.dumps({"estimates": estimates}, indent=2))
        return
    for entry in estimates:
        found = entry["capacity_ah"]
        figure = "{value:.4g} Ah (90% interval {low:.4g}–{high:.4g})".format(**found) if found else None
        typer.echo(f"Cycle {entry['cycle']}: {figure or 'unknown. ' + entry['why_unknown']}")
