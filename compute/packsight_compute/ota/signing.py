"""Sign the vehicles' updates as The Update Framework (TUF) describes, and manage the keys.

The root key signs the root metadata, which names the online key. The online key signs the rest. Each
vehicle is shown its own targets, signed when it asks. All share one version number, the edition, which
rises whenever any vehicle's bundle changes and before the metadata expires.
"""

import json
import os
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography.hazmat.primitives.serialization import load_pem_private_key
from securesystemslib.signer import CryptoSigner
from tuf.api.metadata import Metadata, MetaFile, Root, Snapshot, TargetFile, Targets, Timestamp

from packsight_ingest.store import Store
from packsight_models.deployment.bundle import target_path
from packsight_models.protocol.errors import InputError, NotFound
from packsight_models.protocol.timestamps import DAY_S

# These were chosen by judgement.
_EDITION_LIFETIME_S = 3 * DAY_S
_EDITION_RENEWAL_AGE_S = DAY_S
_ROOT_LIFETIME = timedelta(days=3 * 365)
_ROOT_RENEWAL_MARGIN = timedelta(days=365)

_ONLINE_ROLES = ("targets", "snapshot", "timestamp")

# The names in `store.signing`. Each version of the root is also kept, as "<version>.root.json".
_ROOT = "root"
_ROOT_KEY = "root_key"
"""Its value is empty once the key has been taken offline."""
_ONLINE_KEY = "online_key"
_EDITION = "edition"


class _Edition(NamedTuple):
    """Stored as a JSON list of the two numbers."""

    version: int
    created_s: int


def current_root(store: Store) -> str:
    """Return the root metadata as JSON text. The first call makes the keys."""
    with store.catalog.writing():
        if not store.signing.find(_ROOT):
            root_key = CryptoSigner.generate_ed25519()
            store.signing.save(_ROOT_KEY, root_key.private_bytes.decode())
            _publish_root(store, version=1, root_keys=[root_key])
        return store.signing.find(_ROOT) or ""


def new_edition(store: Store) -> None:
    """Raise the metadata's version, so that vehicles fetch it again."""
    now_s = int(time.time())
    with store.catalog.writing():
        # The version is never below the clock, so a fleet restored from a backup does not seem to roll back.
        version = max(_current_edition(store).version + 1, now_s)
        store.signing.save(_EDITION, json.dumps(_Edition(version, now_s)))


def refresh(store: Store) -> None:
    """Renew the metadata that will soon expire. The root is renewed only while its key is on the server."""
    root_json = store.signing.find(_ROOT)
    if not root_json:
        return
    if time.time() - _current_edition(store).created_s > _EDITION_RENEWAL_AGE_S:
        new_edition(store)
    root_expires_in = _parse_root(root_json).expires - datetime.now(UTC)
    if root_expires_in < _ROOT_RENEWAL_MARGIN and store.signing.find(_ROOT_KEY):
        rotate(store, root_key=None, new_root_key=None)


def describe_keys(store: Store) -> dict[str, object]:
    """Return the root's version and expiry, and whether its key is offline, as JSON."""
    root = _parse_root(current_root(store))
    return {
        "root_version": root.version,
        "root_expires": root.expires.isoformat(),
        "root_key_offline": not store.signing.find(_ROOT_KEY),
    }


def rotate(store: Store, root_key: Path | None, new_root_key: Path | None) -> None:
    """Replace the online key, and renew the root.

    Args:
        store: The fleet.
        root_key: The file of the present root key, if that is kept offline.
        new_root_key: If given, the root key is replaced too, and is kept only in this new file.

    Raises:
        InputError: The root key is missing or wrong, or the new file cannot be written.
    """
    with store.catalog.writing():
        root = _parse_root(current_root(store))
        root_keys = [_load_root_key(store, root, root_key)]
        if new_root_key:
            replacement = CryptoSigner.generate_ed25519()
            _write_secret(new_root_key, replacement.private_bytes)
            store.signing.save(_ROOT_KEY, "")
            root_keys.append(replacement)
        _publish_root(store, root.version + 1, root_keys)


def metadata_file(store: Store, name: str, vehicle_id: str, content: bytes) -> bytes:
    """Return one of the metadata files that a vehicle asks for.

    Args:
        store: The fleet.
        name: "timestamp.json", "snapshot.json", "targets.json" or "<version>.root.json".
        vehicle_id: The vehicle that asks.
        content: The vehicle's bundle.

    Raises:
        NotFound: There is no such file.
    """
    if name.endswith(".root.json"):
        root_json = store.signing.find(name)
        if root_json:
            return root_json.encode()
    edition = _current_edition(store)
    online_pem = store.signing.find(_ONLINE_KEY)
    role = name.removesuffix(".json")
    if role not in _ONLINE_ROLES or not online_pem:
        raise NotFound(f"There is no {name[:40]!r}.")
    return _sign_online_roles(edition, _load_key(online_pem), target_path(vehicle_id), content)[role]


def _sign_online_roles(edition: _Edition, key: CryptoSigner, path: str, content: bytes) -> dict[str, bytes]:
    """Make each online role's file. Signing is deterministic, so the files of separate requests agree."""
    version = edition.version
    expires = datetime.fromtimestamp(edition.created_s + _EDITION_LIFETIME_S, UTC)
    target = TargetFile.from_data(path, content)
    targets = _sign(Targets(version, expires=expires, targets={path: target}), key)
    targets_meta = MetaFile.from_data(version, targets, ["sha256"])
    snapshot = _sign(Snapshot(version, expires=expires, meta={"targets.json": targets_meta}), key)
    snapshot_meta = MetaFile.from_data(version, snapshot, ["sha256"])
    timestamp = _sign(Timestamp(version, expires=expires, snapshot_meta=snapshot_meta), key)
    return {"targets": targets, "snapshot": snapshot, "timestamp": timestamp}


def _sign(role: Targets | Snapshot | Timestamp, key: CryptoSigner) -> bytes:
    metadata = Metadata(role)  # type: ignore[type-var]
    metadata.sign(key)
    return metadata.to_bytes()


def _publish_root(store: Store, version: int, root_keys: list[CryptoSigner]) -> None:
    """Store a root with a new online key. All of `root_keys` sign it, and it names the last as its key."""
    online_key = CryptoSigner.generate_ed25519()
    expires = datetime.now(UTC).replace(microsecond=0) + _ROOT_LIFETIME
    root = Root(version, expires=expires, consistent_snapshot=False)
    root.add_key(root_keys[-1].public_key, "root")
    for role in _ONLINE_ROLES:
        root.add_key(online_key.public_key, role)
    metadata = Metadata(root)
    for key in root_keys:
        metadata.sign(key, append=True)
    root_json = metadata.to_bytes().decode()
    store.signing.save(_ROOT, root_json)
    store.signing.save(f"{version}.root.json", root_json)
    store.signing.save(_ONLINE_KEY, online_key.private_bytes.decode())
    new_edition(store)


def _load_root_key(store: Store, root: Root, path: Path | None) -> CryptoSigner:
    """Load the key that `root` names, from the file if one is given and otherwise from the catalog."""
    try:
        pem = path.read_text() if path else store.signing.find(_ROOT_KEY)
        key = _load_key(pem) if pem else None
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} is no key ({error}).") from error
    if key is None or key.public_key.keyid not in root.roles["root"].keyids:
        raise InputError("The root key is kept offline. Give its file with --root-key.")
    return key


def _write_secret(path: Path, content: bytes) -> None:
    """Write a new file that only its owner can read, and sync it before the server forgets its key."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Name a new file.") from error


def _load_key(pem: str) -> CryptoSigner:
    return CryptoSigner(load_pem_private_key(pem.encode(), password=None))


def _parse_root(root_json: str) -> Root:
    return Metadata[Root].from_bytes(root_json.encode()).signed


def _current_edition(store: Store) -> _Edition:
    stored = store.signing.find(_EDITION)
    return _Edition(*json.loads(stored)) if stored else _Edition(version=0, created_s=0)
