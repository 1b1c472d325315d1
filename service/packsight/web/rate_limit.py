"""Limit how often each caller may send a request."""

import time
from typing import NamedTuple

BURST_S = 10
"""A caller may use this many seconds of its allowance at once. It was chosen by judgement."""


class _Bucket(NamedTuple):
    tokens: float
    updated_s: float


class RateLimiter:
    """A token bucket for each caller, in this process's memory.

    The `limits` package was measured against this and not used. It has only window strategies, so a caller
    that has used its burst is refused for about ten seconds, whereas a bucket serves it again at the steady
    rate after the one second that `Retry-After` promises. Its memory storage also walks over all recent
    callers up to a hundred times a second, so a request costs more the larger the fleet is.
    """

    def __init__(self, requests_per_s: float) -> None:
        self._requests_per_s = requests_per_s
        self._capacity = BURST_S * requests_per_s
        self._buckets: dict[str, _Bucket] = {}

    def allow(self, caller: str) -> bool:
        """Return whether the caller may send a request now, and count the request if so."""
        now_s = time.monotonic()
        bucket = self._buckets.get(caller) or _Bucket(self._capacity, now_s)
        refill = (now_s - bucket.updated_s) * self._requests_per_s
        tokens = min(bucket.tokens + refill, self._capacity)
        allowed = tokens >= 1
        if allowed:
            tokens -= 1
        self._buckets[caller] = _Bucket(tokens, now_s)
        return allowed
