"""Fetch the bundle that is signed for this vehicle, through The Update Framework."""

import time
from collections.abc import Iterator
from pathlib import Path

import httpx
from tuf.api.exceptions import DownloadError, DownloadHTTPError, RepositoryError
from tuf.ngclient import FetcherInterface, Updater, UpdaterConfig

from packsight_edge.server_client import TRUSTED_METADATA_FOLDER, ServerClient
from packsight_models.deployment.bundle import MAX_BUNDLE_BYTES, target_path
from packsight_models.protocol.errors import InputError

_DEADLINE_S = 600
"""The time allowed for a whole update. TUF bounds a download's size, and leaves its time to us."""

_MAX_TARGETS_BYTES = 64 << 10
"""The targets metadata lists one bundle, so it is small."""


class _Fetcher(FetcherInterface):
    """Downloads for TUF through the vehicle's own HTTP client, until the deadline."""

    def __init__(self, http: httpx.Client) -> None:
        self._http = http
        self._deadline = time.monotonic() + _DEADLINE_S

    def _fetch(self, url: str) -> Iterator[bytes]:
        # TUF limits the bytes that it is given, so nothing may be decompressed on the way.
        request = self._http.build_request("GET", url, headers={"accept-encoding": "identity"})
        response = self._http.send(request, stream=True)
        if not response.is_success:
            response.close()
            raise DownloadHTTPError(f"the server answered {response.status_code}", response.status_code)
        return self._chunks(response)

    def _chunks(self, response: httpx.Response) -> Iterator[bytes]:
        try:
            for chunk in response.iter_raw():
                if time.monotonic() > self._deadline:
                    raise DownloadError("it is too slow")
                yield chunk
        finally:
            response.close()


def fetch_bundle(server: ServerClient, folder: Path, known_hashes: set[str]) -> bytes | None:
    """Download and verify the vehicle's bundle.

    Args:
        server: The vehicle's connection, which also has the root of trust.
        folder: The spool's folder, where verified metadata is kept.
        known_hashes: The SHA-256 of each bundle that need not be downloaded.

    Returns:
        The bundle, or None if it is a known one.

    Raises:
        InputError: The metadata or the bundle cannot be downloaded, or cannot be trusted.
    """
    metadata_folder = folder / TRUSTED_METADATA_FOLDER
    metadata_folder.mkdir(exist_ok=True)
    updates_url = f"{server.vehicle_url}/updates/"
    fetcher = _Fetcher(server.http)
    try:
        updater = Updater(
            str(metadata_folder),
            updates_url,
            fetcher=fetcher,
            config=UpdaterConfig(targets_max_length=_MAX_TARGETS_BYTES),
            bootstrap=server.identity["root"].encode(),
        )
        target = updater.get_targetinfo(target_path(server.identity["vehicle"]))
        if target is None:
            raise InputError("The metadata is another vehicle's.")
        if target.hashes.get("sha256") in known_hashes:
            return None
        if target.length > MAX_BUNDLE_BYTES:
            raise InputError(f"The bundle is larger than {MAX_BUNDLE_BYTES >> 20} MiB.")
        content = fetcher.download_bytes(f"{updates_url}bundle", target.length)
        target.verify_length_and_hashes(content)
    except (RepositoryError, DownloadError) as error:
        raise InputError(f"{type(error).__name__}: {error}") from error
    return content
