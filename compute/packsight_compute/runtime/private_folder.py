"""The private folder through which a fleet's processes on this machine find each other."""

import hashlib
import os
import stat
import tempfile
from pathlib import Path

from packsight_models.protocol.errors import StorageError


def runtime_folder(root: Path) -> Path:
    """Not inside the fleet, whose path may be too long for a socket's."""
    name = hashlib.sha256(bytes(root.resolve())).hexdigest()[:12]
    folder = Path(tempfile.gettempdir(), f"packsight-{os.getuid()}-{name}")
    folder.mkdir(0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise StorageError(f"{folder} is not this user's own and private. Remove it, or set TMPDIR.")
    return folder


def broker_socket(root: Path) -> Path:
    return runtime_folder(root) / "broker"
