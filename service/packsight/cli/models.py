"""`packsight models`."""

import getpass
import json
from typing import Annotated, Any

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, JsonOption
from packsight.cli.progress import progress_bar


def run(
    retrain: Annotated[
        str | None, typer.Option(metavar="PACK_TYPE", help="Retrain its models now, here.")
    ] = None,
    promote: Annotated[int | None, typer.Option(metavar="N", help="Use this version again.")] = None,
    undo: Annotated[
        int | None, typer.Option(metavar="N", help="Go back to the version before this one.")
    ] = None,
    as_json: JsonOption = False,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """List the registry's versions, retrain, promote or undo."""
    from packsight_compute.registry import versions
    from packsight_ingest.store import Store

    with Store(fleet) as store:
        if retrain:
            from packsight_compute.retraining.retrain import retrain as retrain_pack_type
            from packsight_compute.runtime.cluster import dask_client

            with dask_client(processes=True) as client, progress_bar("Retraining") as progress:
                typer.echo(retrain_pack_type(store, client, retrain, progress), err=True)
        if undo is not None or promote is not None:
            from packsight_compute.operations import decisions

            for number, decide in ((undo, decisions.undo), (promote, decisions.promote)):
                if number is not None:
                    decide(store, getpass.getuser(), number)
        listed = [version.to_json() for version in versions.list_versions(store)]
    typer.echo(
        json.dumps({"models": listed}, indent=2)
        if as_json
        else "\n".join(map(_line, listed)) or "There are no models."
    )


def _line(version: dict[str, Any]) -> str:
    metrics = version["metrics"]
    error = (
        "{error:.1%} against a baseline of {baseline_error:.1%}"
        if "error" in metrics
        else "{voltage_error_mv} mV"
    )
    moved = (
        f"; moves SoH by {100 * metrics['soh_shift']['mean']:+.1f} points" if "soh_shift" in metrics else ""
    )
    return (
        "{id:>4}  {created:.10}  {kind:<8} {state:<9} {pack_type}: error ".format(**version)
        + error.format(**metrics)
        + moved
    )
