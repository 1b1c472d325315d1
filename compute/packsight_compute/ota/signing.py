"""The Update Framework's metadata, and the keys that sign it.

Each vehicle is shown its own targets, signed when it asks. All share one version number, the edition,
which rises whenever any vehicle's bundle changes and before the metadata expires.
"""

import json
import os
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import sqlalchemy as sa
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from securesystemslib.signer import CryptoSigner
from tuf.api.metadata import Metadata, MetaFile, Root, Snapshot, TargetFile, Targets, Timestamp

from packsight_ingest.store import Store
from packsight_ingest.store.catalog.schema import signing
from packsight_models.deployment.bundle import target_path
from packsight_models.protocol.errors import InputError, NotFound

_EDITION_S, _RENEWED_AFTER_S = 3 * 86400, 86400
_ROOT_LIFE, _ROOT_RENEWED_WITHIN = timedelta(days=3 * 365), timedelta(days=365)
_ONLINE_ROLES = ("targets", "snapshot", "timestamp")


def current_root(store: Store) -> str:
    """The first call makes the keys."""
    with store.catalog.writing():
        if not _get(store, "root"):
            root_key, online_key = CryptoSigner.generate_ed25519(), CryptoSigner.generate_ed25519()
            _put(store, "root_key", root_key.private_bytes.decode())
            _publish_root(store, 1, [root_key], online_key)
        return _get(store, "root") or ""


def new_edition(store: Store) -> None:
    """It is never below the clock, so that a fleet restored from a backup does not seem to roll back."""
    now_s = int(time.time())
    with store.catalog.writing():
        _put(store, "edition", json.dumps([max(_edition(store)[0] + 1, now_s), now_s]))


def refresh(store: Store) -> None:
    """Renew what will soon expire. The root can be renewed here only while its key is."""
    if not (root := _get(store, "root")):
        return
    if time.time() - _edition(store)[1] > _RENEWED_AFTER_S:
        new_edition(store)
    if _parsed(root).expires - datetime.now(UTC) < _ROOT_RENEWED_WITHIN and _get(store, "root_key"):
        rotate(store, None, None)


def describe_keys(store: Store) -> dict[str, object]:
    root = _parsed(current_root(store))
    return {
        "root_version": root.version,
        "root_expires": root.expires.isoformat(),
        "root_key_offline": not _get(store, "root_key"),
    }


def rotate(store: Store, root_key: Path | None, new_root_key: Path | None) -> None:
    """Replace the online key, and renew the root. With `new_root_key`, that file alone gets a new one."""
    with store.catalog.writing():
        root = _parsed(current_root(store))
        try:
            pem = root_key.read_text() if root_key else _get(store, "root_key")
            signers = [_signer(pem)] if pem else []
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{root_key} is no key ({error}).") from error
        if not signers or signers[0].public_key.keyid not in root.roles["root"].keyids:
            raise InputError("The root key is kept offline. Give its file with --root-key.")
        if new_root_key:
            signers.append(CryptoSigner.generate_ed25519())
            _write_secret(new_root_key, signers[-1].private_bytes)
            _put(store, "root_key", "")
        _publish_root(store, root.version + 1, signers, CryptoSigner.generate_ed25519())


def metadata_file(store: Store, name: str, vehicle_id: str, content: bytes) -> bytes:
    """`content` is the vehicle's bundle. Signing is deterministic, so the files of one edition agree."""
    if name.endswith(".root.json") and name.isprintable() and (root := _get(store, name)):
        return root.encode()
    (version, made_s), pem = _edition(store), _get(store, "online_key")
    if name.removesuffix(".json") not in _ONLINE_ROLES or not pem:
        raise NotFound(f"There is no {name[:40]!r}.")
    expires, key, path = (
        datetime.fromtimestamp(made_s + _EDITION_S, UTC),
        _signer(pem),
        target_path(vehicle_id),
    )

    def signed(role: Targets | Snapshot | Timestamp) -> bytes:
        metadata = Metadata(role)  # type: ignore[type-var]
        metadata.sign(key)
        return metadata.to_bytes()

    def listed(data: bytes) -> MetaFile:
        return MetaFile.from_data(version, data, ["sha256"])

    targets = signed(Targets(version, expires=expires, targets={path: TargetFile.from_data(path, content)}))
    snapshot = signed(Snapshot(version, expires=expires, meta={"targets.json": listed(targets)}))
    timestamp = signed(Timestamp(version, expires=expires, snapshot_meta=listed(snapshot)))
    return {"targets": targets, "snapshot": snapshot, "timestamp": timestamp}[name.removesuffix(".json")]


def _publish_root(store: Store, version: int, signers: list[CryptoSigner], online_key: CryptoSigner) -> None:
    """The last of `signers` is the root key from now on."""
    root = Root(
        version, expires=datetime.now(UTC).replace(microsecond=0) + _ROOT_LIFE, consistent_snapshot=False
    )
    root.add_key(signers[-1].public_key, "root")
    for role in _ONLINE_ROLES:
        root.add_key(online_key.public_key, role)
    metadata = Metadata(root)
    for signer in signers:
        metadata.sign(signer, append=True)
    for name in ("root", f"{version}.root.json"):
        _put(store, name, metadata.to_bytes().decode())
    _put(store, "online_key", online_key.private_bytes.decode())
    new_edition(store)


def _write_secret(path: Path, content: bytes) -> None:
    try:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Name a new file.") from error


def _signer(pem: str) -> CryptoSigner:
    return CryptoSigner(load_pem_private_key(pem.encode(), None))


def _parsed(root: str) -> Root:
    return Metadata[Root].from_bytes(root.encode()).signed


def _edition(store: Store) -> tuple[int, int]:
    version, made_s = json.loads(_get(store, "edition") or "[0, 0]")
    return version, made_s


def _get(store: Store, name: str) -> str | None:
    with store.catalog.reading() as connection:
        value: str | None = connection.scalar(sa.select(signing.c.value).where(signing.c.name == name))
    return value


def _put(store: Store, name: str, value: str) -> None:
    with store.catalog.writing() as connection:
        connection.execute(sa.delete(signing).where(signing.c.name == name))
        connection.execute(sa.insert(signing).values(name=name, value=value))
