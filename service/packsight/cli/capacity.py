"""`packsight capacity train` and `packsight capacity estimate`: capacity from part of a charge."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from packsight.cli.options import EffortOption, JsonOption
from packsight.cli.output import print_json
from packsight.cli.table_options import TableKeywords, reads_tables

app = typer.Typer(help="Estimate one cell's capacity from part of a charge.", no_args_is_help=True)


@app.command()
@reads_tables
def train(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="DIR", help="A folder with capacity.csv, and a file of charges for each cell."
        ),
    ],
    rated_ah: Annotated[float, typer.Option(metavar="Q", help="The cells' rated capacity, in Ah.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="MODEL", help="The model file to write.")],
    method: Annotated[
        Literal["default", "cnn", "lssvm"] | None,
        typer.Option(help="The kind of model; with --from, that model's kind."),
    ] = None,
    window: Annotated[
        float | None,
        typer.Option(
            metavar="X", help="The charge that cnn or lssvm reads, as a fraction of rated capacity."
        ),
    ] = None,
    start: Annotated[
        Path | None, typer.Option("--from", metavar="MODEL", help="Transfer from this trained model.")
    ] = None,
    freeze: Annotated[
        int | None, typer.Option(metavar="N", help="The number of leading layers that a transfer keeps.")
    ] = None,
    prune: Annotated[bool, typer.Option("--prune", help="Prune the cnn's dense layers.")] = False,
    effort: EffortOption = 1.0,
    seed: Annotated[int, typer.Option(help="The seed of the random draws.")] = 0,
    *,
    table: TableKeywords,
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
        **table,
    )
    capacity.save(model, output)
    _print_training_summary(model.facts, output)


@app.command()
@reads_tables
def estimate(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Charges, with cycle, time_s, current_a and voltage_v.")
    ],
    model: Annotated[Path, typer.Option(metavar="FILE", help="A model from `packsight capacity train`.")],
    track: Annotated[
        bool, typer.Option("--track", help="Fuse each cycle's estimate with the earlier cycles'.")
    ] = False,
    as_json: JsonOption = False,
    *,
    table: TableKeywords,
) -> None:
    """Estimate the capacity from each cycle's partial charge."""
    from packsight import capacity

    estimates = capacity.estimate(file, capacity.load(model), track=track, **table)
    if as_json:
        print_json({"estimates": estimates})
        return
    for entry in estimates:
        if entry["capacity_ah"]:
            outcome = "{value:.4g} Ah (90% interval {low:.4g}–{high:.4g})".format_map(entry["capacity_ah"])
        else:
            outcome = f"unknown. {entry['why_unknown']}"
        typer.echo(f"Cycle {entry['cycle']}: {outcome}")


def _print_training_summary(facts: Mapping[str, Any], output: Path) -> None:
    cell_count = len(facts["groups"])
    cells = "cells" if cell_count > 1 else "cell"
    held_out = "cells" if cell_count > 1 else "cycles"
    typer.echo(f"Wrote {output}, trained on {facts['charges']:,} charges of {cell_count} {cells}.")
    typer.echo(
        f"On {held_out} held out its RMSE is {facts['held_out_rmse']:.1%} of rated capacity; "
        f"the capacities themselves scatter by {facts['label_std']:.1%}."
    )
    if "parameters" in facts:
        typer.echo(f"It has {facts['parameters']:,} parameters and {facts['dense_flops']:,} dense FLOPs.")
