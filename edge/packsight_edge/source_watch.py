"""Notice that the source gives no rows, and say why."""

import time
from datetime import UTC, datetime

from packsight_edge.sources.native import SourceReport

_FIRST_ROW_TIMEOUT_S = 10.0
"""Whoever has just started the agent should soon hear of a wrong setting. Chosen by judgement."""


class SourceWatch:
    """Judges the source by its report, which the source's own thread keeps up to date.

    Args:
        timeout_s: How long a source that has given rows may be silent.
    """

    def __init__(self, timeout_s: float) -> None:
        self.report = SourceReport()
        self._timeout_s = timeout_s
        self._row_count = 0
        self._deadline_s = time.monotonic() + min(timeout_s, _FIRST_ROW_TIMEOUT_S)
        self._silent_since = datetime.now(UTC)

    def problem(self, has_ended: bool = False) -> str | None:
        """Say what is wrong with the source at present, in words that stay the same while it lasts."""
        if self.report.row_count != self._row_count:
            self._row_count = self.report.row_count
            self._deadline_s = time.monotonic() + self._timeout_s
            self._silent_since = datetime.now(UTC)
        if has_ended and not self._row_count:
            return f"The source ended with no rows: {self.report.cause}."
        if time.monotonic() > self._deadline_s:
            since = f"{self._silent_since:%Y-%m-%dT%H:%M:%SZ}"
            return f"The source has given no rows since {since}: {self.report.cause}."
        return self.report.warning
