"""Fetch the bundle that is signed for this vehicle, through The Update Framework."""

import hashlib
import time
from collections.abc import Iterator
from pathlib import Path

import httpx
from tuf.api.exceptions import DownloadError, DownloadHTTPError, RepositoryError
from tuf.ngclient import FetcherInterface, Updater, UpdaterConfig

from packsight_edge.link import ServerClient
from packsight_models.deployment.bundle import MAX_BUNDLE_BYTES, target_path
from packsight_models.protocol.errors import InputError

# TUF bounds a download's size, and leaves its time to us.
_DEADLINE_S = 600


class _Fetcher(FetcherInterface):
    def __init__(self, client: httpx.Client) -> None:
        self._client, self._until = client, time.monotonic() + _DEADLINE_S

    def _fetch(self, url: str) -> Iterator[bytes]:
        answer = self._client.send(
            self._client.build_request("GET", url, headers={"accept-encoding": "identity"}), stream=True
        )
        if not answer.is_success:
            answer.close()
            raise DownloadHTTPError(f"the server answered {answer.status_code}", answer.status_code)
        return self._chunks(answer)

    def _chunks(self, answer: httpx.Response) -> Iterator[bytes]:
        try:
            for chunk in answer.iter_raw():
                if time.monotonic() > self._until:
                    raise DownloadError("it is too slow")
                yield chunk
        finally:
            answer.close()


def fetch_bundle(link: ServerClient, folder: Path, known: set[str]) -> bytes | None:
    """Verified; None if its SHA-256 is among `known`."""
    (trusted := folder / "trusted").mkdir(exist_ok=True)
    fetcher, path = _Fetcher(link.client), target_path(link.identity["vehicle"])
    try:
        config, root = UpdaterConfig(targets_max_length=64 << 10), link.identity["root"].encode()
        updater = Updater(
            str(trusted), f"{link.url}/updates/", fetcher=fetcher, config=config, bootstrap=root
        )
        if (target := updater.get_targetinfo(path)) is None:
            raise InputError("The metadata is another vehicle's.")
        if target.hashes.get("sha256") in known:
            return None
        if target.length > MAX_BUNDLE_BYTES:
            raise InputError(f"The bundle is larger than {MAX_BUNDLE_BYTES >> 20} MiB.")
        content = fetcher.download_bytes(f"{link.url}/updates/bundle", target.length)
        target.verify_length_and_hashes(content)
    except (RepositoryError, DownloadError) as error:
        raise InputError(f"{type(error).__name__}: {error}") from error
    return content


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
