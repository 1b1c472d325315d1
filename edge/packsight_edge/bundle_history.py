"""Which bundle the vehicle runs, which one it ran before, and which it has refused."""

import hashlib
import logging

from packsight_edge.spool import Key, Spool
from packsight_models.deployment.bundle import NO_BUNDLE
from packsight_models.protocol.errors import PacksightError

log = logging.getLogger("packsight.edge")

_MAX_REFUSALS = 20
_MAX_REASON_LENGTH = 300


class BundleHistory:
    """A view of the bundles in the spool. Each is in its stored form, and `NO_BUNDLE` is the generic one."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool

    @property
    def current(self) -> bytes:
        return self._spool.get_bytes(Key.BUNDLE) or NO_BUNDLE

    @property
    def previous(self) -> bytes:
        return self._spool.get_bytes(Key.PREVIOUS_BUNDLE) or NO_BUNDLE

    def known_hashes(self) -> set[str]:
        """Return the SHA-256 of each bundle that is not worth fetching: the current one and the refused."""
        refusals = self._spool.get(Key.REFUSED_BUNDLES) or []
        return {sha256_hex(self.current), *(refusal["sha256"] for refusal in refusals)}

    def activate(self, content: bytes, fallback: bytes, bundle_id: int, since_s: float | None) -> None:
        """Make a bundle the current one.

        Args:
            content: The bundle.
            fallback: The bundle to go back to if this one fails.
            bundle_id: Its id, for the status.
            since_s: The Unix time of the last row that the bundle before it saw.
        """
        with self._spool.transaction():
            self._spool.put_bytes(Key.PREVIOUS_BUNDLE, fallback)
            self._spool.put_bytes(Key.BUNDLE, content)
            self._spool.put(Key.LAST_SWITCH, {"bundle": bundle_id, "since_s": since_s})

    def refuse(self, content: bytes, error: Exception) -> None:
        """Record why a bundle cannot be used, so that the server is told and it is not tried again."""
        reason = str(error) if isinstance(error, PacksightError) else f"It failed with {error!r}."
        log.warning("A bundle is refused. %s", reason)
        refusals = self._spool.get(Key.REFUSED_BUNDLES) or []
        refusals.append({"sha256": sha256_hex(content), "reason": reason[:_MAX_REASON_LENGTH]})
        self._spool.put(Key.REFUSED_BUNDLES, refusals[-_MAX_REFUSALS:])


def sha256_hex(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
