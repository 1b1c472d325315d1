"""`packsight backup`, `packsight restore` and `packsight verify`: protect the fleet's data."""

import os
from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption
from packsight.cli.output import print_lines
from packsight.cli.progress import progress_bar

BackupFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The backup's folder.")]

_OWNER_ONLY_UMASK = 0o077
"""Keeps the files of a backup, and of the fleet that is restored from it, from other users."""


def backup(folder: BackupFolder, fleet: FleetOption = DEFAULT_FLEET) -> None:
    """Copy the whole fleet and its settings into a new folder. The service may go on running."""
    from packsight_ingest.store import Store
    from packsight_ingest.store.backup import back_up

    os.umask(_OWNER_ONLY_UMASK)
    with Store(fleet) as store, progress_bar("Copying") as progress:
        back_up(store, folder.absolute(), progress)
    typer.echo(f"The backup is in {folder}. It holds the fleet's secrets, so keep it private.")


def restore(folder: BackupFolder, fleet: FleetOption = DEFAULT_FLEET) -> None:
    """Copy a backup into an empty fleet, in the storage that its settings name."""
    from packsight_ingest.store import Store, backup

    os.umask(_OWNER_ONLY_UMASK)
    with Store(fleet, create=True) as store, progress_bar("Copying") as progress:
        backup.restore(folder, store, progress)
        typer.echo(f"Vehicles restored: {len(store.registrations())}.")


def verify(fleet: FleetOption = DEFAULT_FLEET) -> None:
    """Read all that is stored, and name what is damaged."""
    from packsight_compute.operations.verification import find_damage
    from packsight_ingest.store import Store

    with Store(fleet) as store, progress_bar("Verifying") as progress:
        damage = list(find_damage(store, progress))
    print_lines(damage, if_empty="Nothing is damaged.")
    if damage:
        raise typer.Exit(1)
