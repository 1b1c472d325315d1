"""Provide the private folder through which a fleet's processes on this machine find each other."""

import hashlib
import os
import stat
import tempfile
from pathlib import Path

from packsight_models.protocol.errors import StorageError


def runtime_folder(root: Path) -> Path:
    """Return the private folder of the fleet at `root`, and make it if need be.

    It lies in the system's temporary folder, because the fleet's own path may be too long for a socket.

    Raises:
        StorageError: Something is at that path that is not a folder which only this user can open.
    """
    fleet_hash = hashlib.sha256(bytes(root.resolve())).hexdigest()[:12]
    folder = Path(tempfile.gettempdir(), f"packsight-{os.getuid()}-{fleet_hash}")
    folder.mkdir(mode=0o700, exist_ok=True)
    # The name is predictable, so another user could have put a folder or a link there first.
    status = folder.lstat()
    is_own_folder = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    is_open_to_others = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    if not is_own_folder or is_open_to_others:
        raise StorageError(f"{folder} is not this user's own and private. Remove it, or set TMPDIR.")
    return folder


def broker_socket(root: Path) -> Path:
    """Return the path of the socket on which the fleet's own broker listens."""
    return runtime_folder(root) / "broker"
