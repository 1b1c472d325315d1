"""`packsight profile fit` and `packsight profile train`: model a cell from laboratory recordings."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from packsight.cli.options import EffortOption
from packsight.cli.table_options import TableKeywords, reads_tables
from packsight_models.protocol.nameplate import Chemistry

app = typer.Typer(help="Model one cell from its laboratory recordings.", no_args_is_help=True)

Files = Annotated[
    list[Path],
    typer.Argument(metavar="FILE...", help="Recordings with time_s, current_a, voltage_v and soc_ref."),
]
Capacity = Annotated[
    float, typer.Option(metavar="Q", help="The capacity that soc_ref is a fraction of, in Ah.")
]
Output = Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="The JSON file to write.")]


@app.command()
@reads_tables
def fit(
    files: Files,
    capacity_ah: Capacity,
    chemistry: Annotated[Chemistry, typer.Option(case_sensitive=False, help="The cell's chemistry.")],
    output: Output,
    model: Annotated[Literal["rc", "ocv-r", "shu", "fra"], typer.Option(help="The voltage model.")] = "rc",
    optimiser: Annotated[
        Literal["least-squares", "genetic"], typer.Option(help="How the model is fitted.")
    ] = "least-squares",
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The HTML plot of the fit; by default, beside the profile."),
    ] = None,
    *,
    table: TableKeywords,
) -> None:
    """Fit a cell profile to slow OCV runs and drive cycles."""
    from packsight import soc

    plot = plot or output.parent / f"{output.stem}.fit.html"
    profile = soc.fit_profile(
        files, capacity_ah, chemistry, model=model, optimiser=optimiser, plot=plot, **table
    )
    soc.save(profile, output)
    typer.echo(f"Wrote {output}, and a plot of the fit to {plot}.")
    typer.echo(f"The model's error near rest is {1000 * profile.voltage_std_v:.1f} mV.")
    temperatures_c = profile.temperature_knots_c.tolist()
    if not temperatures_c:
        typer.echo("The files give one temperature or none, so the profile holds only near theirs.")
    elif profile.capacity_polynomial.size:
        capacities = [
            f"{profile.usable_ah(temperature_c):.3g} Ah at {temperature_c:.0f} °C"
            for temperature_c in temperatures_c
        ]
        typer.echo(f"To the cut-off under load it gives {', '.join(capacities)}.")


@app.command()
@reads_tables
def train(
    files: Files,
    capacity_ah: Capacity,
    method: Annotated[
        Literal["dense", "gru", "svr", "anfis", "dense-kf", "gp"],
        typer.Option(help="The learned SoC method."),
    ],
    output: Output,
    effort: EffortOption = 1.0,
    strain: Annotated[
        bool, typer.Option("--strain", help="For gp: take strain_ue, in microstrain, as an input.")
    ] = False,
    *,
    table: TableKeywords,
) -> None:
    """Train one of the learned SoC methods on drive cycles."""
    from packsight import soc

    trained = soc.train_model(files, capacity_ah, method, effort=effort, strain=strain, **table)
    soc.save(trained, output)
    typer.echo(f"Wrote {output}. Its RMSE on the data held out is {100 * trained.error:.1f} points.")
