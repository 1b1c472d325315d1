"""`packsight models`: list, retrain, promote and undo versions of the models."""

import getpass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, JsonOption
from packsight.cli.output import print_json, print_lines
from packsight.cli.progress import progress_bar

if TYPE_CHECKING:
    from packsight_ingest.store import Store


def run(
    retrain: Annotated[
        str | None,
        typer.Option(
            metavar="PACK_TYPE", help="Retrain this pack type's capacity models now, on this machine."
        ),
    ] = None,
    promote: Annotated[
        int | None, typer.Option(metavar="N", help="Put the version with this number in use.")
    ] = None,
    undo: Annotated[
        int | None,
        typer.Option(metavar="N", help="Go back from the version with this number to the one it replaced."),
    ] = None,
    as_json: JsonOption = False,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """List the versions of the models, or retrain, promote or undo one."""
    from packsight_compute.registry import versions
    from packsight_ingest.store import Store

    with Store(fleet) as store:
        if retrain:
            _retrain(store, retrain)
        if undo is not None or promote is not None:
            _change_version_in_use(store, undo, promote)
        all_versions = [version.to_json() for version in versions.list_versions(store)]
    if as_json:
        print_json({"models": all_versions})
    else:
        print_lines(map(_describe_version, all_versions), if_empty="There are no models.")


def _retrain(store: "Store", pack_type: str) -> None:
    from packsight_compute.retraining.retrain import retrain
    from packsight_compute.runtime.cluster import dask_client

    with dask_client(processes=True) as client, progress_bar("Retraining") as progress:
        typer.echo(retrain(store, client, pack_type, progress), err=True)


def _change_version_in_use(store: "Store", undo: int | None, promote: int | None) -> None:
    from packsight_compute.operations import decisions

    if undo is not None:
        decisions.undo(store, getpass.getuser(), undo)
    if promote is not None:
        decisions.promote(store, getpass.getuser(), promote)


def _describe_version(version: dict[str, Any]) -> str:
    metrics = version["metrics"]
    line = "{id:>4}  {created:.10}  {kind:<8} {state:<9} {pack_type}: ".format_map(version)
    if "error" in metrics:
        line += f"error {metrics['error']:.1%} against a baseline of {metrics['baseline_error']:.1%}"
    elif "voltage_error_mv" not in metrics:
        line += "the fit failed"
    else:
        line += f"error {metrics['voltage_error_mv']} mV"
    if "soh_shift" in metrics:
        line += f"; moves SoH by {100 * metrics['soh_shift']['mean']:+.1f} points"
    return line
