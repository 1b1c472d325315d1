"""`packsight soc`."""

from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import DecimalOption, ModelOption
from packsight_models.protocol.errors import InputError


def run(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="With time_s, current_a and voltage_v.")
    ],
    profile: Annotated[Path, typer.Option(metavar="FILE", help="From `packsight profile fit`.")],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="Gets a Parquet file for each.")
    ],
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="Such as smoother, ekf or sigma-delta; docs/methods/soc.md has all."
        ),
    ] = "default",
    initial_soc: Annotated[
        float | None, typer.Option(metavar="X", help="A guess from 0 to 1; by default, the first voltage's.")
    ] = None,
    model: ModelOption = None,
    capacity_ah: Annotated[float | None, typer.Option(metavar="Q", help="If not the profile's.")] = None,
    capacity_model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Update the capacity after each charge with this.")
    ] = None,
    temperature_c: Annotated[
        float | None, typer.Option(metavar="T", help="For files that give none.")
    ] = None,
    decimal: DecimalOption = None,
) -> None:
    """Estimate one cell's state of charge."""
    from packsight import capacity, soc
    from packsight_ingest.exporting.table_files import write_frames

    targets = {output / f"{Path(file.name.removesuffix('.gz')).stem}.parquet": file for file in files}
    if len(targets) < len(files):
        raise InputError("Two of the files have one name, and so would their results. Rename one.")
    if overwritten := {target.resolve() for target in targets} & {file.resolve() for file in files}:
        raise InputError(f"{min(overwritten)} would be overwritten by its result. Give -o another folder.")
    cell, trained = soc.load_profile(profile), soc.load_model(model) if model else None
    results = {
        target: soc.estimate_file(
            file,
            cell,
            method,
            model=trained,
            initial_soc=initial_soc,
            capacity_ah=capacity_ah,
            capacity_model=capacity.load(capacity_model) if capacity_model else None,
            temperature_c=temperature_c,
            decimal=decimal,
        )
        for target, file in targets.items()
    }
    for target, frame in results.items():
        write_frames([frame], target)
        typer.echo(f"{target}: {len(frame):,} rows, ending at {frame['soc'][-1]:.1%}.")
