"""`packsight soc`: estimate one cell's state of charge from its recordings."""

from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import ModelOption
from packsight.cli.table_options import TableKeywords, reads_tables
from packsight_models.protocol.errors import InputError


@reads_tables
def run(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Recordings with time_s, current_a and voltage_v.")
    ],
    profile: Annotated[
        Path, typer.Option(metavar="FILE", help="The cell's profile, from `packsight profile fit`.")
    ],
    output: Annotated[
        Path,
        typer.Option(
            "-o", "--output", metavar="DIR", help="The folder for a Parquet file of each recording."
        ),
    ],
    method: Annotated[
        str, typer.Option(metavar="NAME", help="The SoC method, such as smoother, ekf or sigma-delta.")
    ] = "default",
    initial_soc: Annotated[
        float | None,
        typer.Option(metavar="X", help="A guess from 0 to 1. By default the first voltage gives it."),
    ] = None,
    model: ModelOption = None,
    capacity_ah: Annotated[
        float | None, typer.Option(metavar="Q", help="The cell's capacity in Ah, if it is not the profile's.")
    ] = None,
    capacity_model: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A capacity model that updates the capacity after each charge."),
    ] = None,
    temperature_c: Annotated[
        float | None,
        typer.Option(metavar="T", help="The cell's temperature in °C, for files that give none."),
    ] = None,
    *,
    table: TableKeywords,
) -> None:
    """Estimate one cell's state of charge."""
    from packsight import capacity, soc
    from packsight_ingest.exporting.table_files import write_frames

    recordings_by_result = _plan_result_files(files, output)
    cell_profile = soc.load_profile(profile)
    soc_model = soc.load_model(model) if model else None
    loaded_capacity_model = capacity.load(capacity_model) if capacity_model else None
    # Every file is estimated before any is written, so that a bad one leaves no partial results.
    frames = {
        result_file: soc.estimate_file(
            recording,
            cell_profile,
            method,
            model=soc_model,
            initial_soc=initial_soc,
            capacity_ah=capacity_ah,
            capacity_model=loaded_capacity_model,
            temperature_c=temperature_c,
            **table,
        )
        for result_file, recording in recordings_by_result.items()
    }
    for result_file, frame in frames.items():
        write_frames([frame], result_file)
        typer.echo(f"{result_file}: {len(frame):,} rows, ending at {frame['soc'][-1]:.1%}.")


def _plan_result_files(recordings: list[Path], folder: Path) -> dict[Path, Path]:
    """Return each recording by the path of its result, and refuse paths that clash."""
    recordings_by_result = {}
    for recording in recordings:
        stem = Path(recording.name.removesuffix(".gz")).stem
        recordings_by_result[folder / f"{stem}.parquet"] = recording
    if len(recordings_by_result) < len(recordings):
        raise InputError("Two of the files have one name, and so would their results. Rename one.")
    overwritten = set(map(Path.resolve, recordings_by_result)) & set(map(Path.resolve, recordings))
    if overwritten:
        raise InputError(f"{min(overwritten)} would be overwritten by its result. Give -o another folder.")
    return recordings_by_result
