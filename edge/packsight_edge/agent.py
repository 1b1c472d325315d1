"""The agent's main loop: take rows, run the estimators on them, and save them to the spool.

The agent has three threads. One reads the source, one is the `Uplink`, and the main thread alone
touches the estimators. The other two hand it rows and bundles through a queue.
"""

import fcntl
import logging
import math
import queue
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from packsight_edge.alert_log import AlertLog
from packsight_edge.bundle_history import BundleHistory, sha256_hex
from packsight_edge.config import Config
from packsight_edge.onboard import OnboardEstimators
from packsight_edge.source_watch import SourceWatch
from packsight_edge.sources import open_source
from packsight_edge.sources.native import Row, as_telemetry
from packsight_edge.spool import Key, Spool
from packsight_edge.uplink import Uplink
from packsight_models.alert_rules.findings import Finding, Severity
from packsight_models.alert_rules.stream_check import StreamCheck
from packsight_models.deployment.bundle import NO_BUNDLE, Bundle
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.signals import Telemetry, concatenate

log = logging.getLogger("packsight.edge")

_MAX_ROWS_PER_TURN = 300
"""This bounds the queue, the rows that are estimated at once, and the rows that wait to be saved."""

_IDLE_TURN_S = 0.5
"""With no rows, the loop turns this often, to notice a signal and to save."""

_OFFER_TIMEOUT_S = 20.0

_LAST_REPORT_TIMEOUT_S = 10.0
"""How long an agent whose source has failed waits to tell the server. Chosen by judgement."""

_MAX_PROBLEM_LENGTH = 400
"""The server refuses a status with a longer text."""


class _SourceEnded:
    """The event after a source's last row."""


_Event: TypeAlias = Row | bytes | Exception | _SourceEnded
"""A row, a verified bundle, the error that stopped the source, or the source's end."""


@dataclass
class _Turn:
    """The rows that one turn of the loop took from the queue, and the other event that followed them."""

    rows: list[Row] = field(default_factory=list)
    following: bytes | Exception | _SourceEnded | None = None


class Agent:
    """The running agent. It goes on from the state and the bundle that the spool holds."""

    def __init__(self, config: Config, spool: Spool) -> None:
        self._config = config
        self._spool = spool
        self._bundles = BundleHistory(spool)
        self._alerts = AlertLog(spool.get(Key.ALERTS) or [])
        self._input_check = StreamCheck.from_dict(spool.get(Key.INPUT_CHECK))
        self._uplink = Uplink(config, spool, self._offer_bundle)
        self._events: queue.Queue[_Event] = queue.Queue(_MAX_ROWS_PER_TURN)
        self._stopping = threading.Event()
        self._source_watch = SourceWatch(config.source_timeout_s)
        self._source_problem: str | None = spool.get(Key.SOURCE_PROBLEM)
        self._unsaved: list[Telemetry] = []
        self._saved_at = time.monotonic()

        # The generic bundle always loads, so there are estimators to fall back from if the current one fails.
        self.estimators = self._load_estimators(NO_BUNDLE, spool.get(Key.ESTIMATORS))
        try:
            self.estimators = self._load_estimators(self._bundles.current, spool.get(Key.ESTIMATORS))
        except InputError as error:
            self._fall_back(error)

    def run(self, outlive_source: bool = False) -> None:
        """Run until SIGTERM or SIGINT comes, or until the source ends unless `outlive_source` is set."""
        with _exclusive_use(self._spool.folder):
            np.seterr(all="ignore")
            for signal_number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(signal_number, lambda *_: self._stopping.set())
            threading.Thread(target=self._read_source, args=[outlive_source], daemon=True).start()
            self._uplink.start()
            try:
                self._run_until_stopped()
            except InputError:
                self._uplink.join(_LAST_REPORT_TIMEOUT_S)
                raise
            # After a recording, all of it is sent if the server is there. On a signal, the spool keeps it.
            while self._uplink.is_alive() and not self._stopping.is_set():
                self._uplink.join(0.2)

    def process(self, rows: Telemetry) -> None:
        """Check the rows' units and safety, and estimate SoC. A new alert is saved and sent at once."""
        earlier_warnings = self._input_check.warnings
        checked = self._input_check.check(rows, now_s=time.time())
        soc, findings = self._estimate(mask_invalid(checked.rows))
        # Rows in an unknown unit are kept as they came, for the server to refuse and the spool to hold.
        signals = rows.signals if checked.refusal else checked.rows.signals
        self._unsaved.append(Telemetry(rows.time, {**signals, "onboard_soc": soc.round(4)}))

        new_warnings = [warning for warning in checked.warnings if warning not in earlier_warnings]
        for warning in new_warnings:
            log.warning("%s", warning)
        new_alerts = [finding for finding in findings if self._alerts.record(finding)]
        # The later rows of a critical event go ahead of any backlog too.
        if new_alerts or any(finding.severity is Severity.CRITICAL for finding in findings):
            self._save(urgent=True)
        if new_alerts:
            self._uplink.wake()

    def switch_bundle(self, content: bytes, fallback: bytes | None = None) -> None:
        """Run a bundle from now on, or refuse it if it fails its checks.

        Args:
            content: The bundle in its stored form.
            fallback: The bundle to go back to if it fails later. By default that is the current one.
        """
        if sha256_hex(content) in self._bundles.known_hashes():
            return
        try:
            estimators = self._load_estimators(content, self.estimators.to_dict())
        except Exception as error:
            self._bundles.refuse(content, error)
        else:
            with self._spool.transaction():
                self._save(urgent=False)
                self._bundles.activate(
                    content, fallback or self._bundles.current, estimators.bundle.id, estimators.state.time_s
                )
                self._spool.put(Key.ESTIMATORS, estimators.to_dict())
            self.estimators = estimators
            log.info("Now running bundle %d.", estimators.bundle.id)
        self._uplink.wake()

    def _estimate(self, rows: Telemetry) -> tuple[Floats, list[Finding]]:
        """Run the estimators, going back to an earlier bundle for as long as they fail."""
        try:
            return self.estimators.update(rows)
        except Exception as error:
            if not self.estimators.bundle.id:
                raise
            self._fall_back(error)
            return self._estimate(rows)

    def _run_until_stopped(self) -> None:
        try:
            while self._run_turn():
                pass
        finally:
            self._save(urgent=False)
            self._uplink.finish()

    def _read_source(self, outlive_source: bool) -> None:
        report = self._source_watch.report
        try:
            for row in open_source(self._config, self.estimators.state.time_s or math.nan, report):
                report.row_count += 1
                self._events.put(row)
            if not outlive_source:
                self._events.put(_SourceEnded())
        except Exception as error:
            self._events.put(error)

    def _offer_bundle(self, content: bytes) -> None:
        # If the main thread is too busy to take it, the next check for updates fetches it again.
        with suppress(queue.Full):
            self._events.put(content, timeout=_OFFER_TIMEOUT_S)

    def _run_turn(self) -> bool:
        """Handle what has arrived, and return whether the loop goes on."""
        turn = self._next_turn()
        if turn.rows:
            self.process(as_telemetry(turn.rows))
        if isinstance(turn.following, bytes):
            self.switch_bundle(turn.following)
        elif isinstance(turn.following, Exception):
            self._set_source_problem(f"The source failed: {turn.following}")
            raise turn.following
        self._set_source_problem(self._source_watch.problem(isinstance(turn.following, _SourceEnded)))
        if self._is_save_due():
            self._save(urgent=False)

        if isinstance(turn.following, _SourceEnded):
            return False
        # After a signal, the rows that are already in the queue are still taken.
        has_backlog = len(turn.rows) == _MAX_ROWS_PER_TURN
        return has_backlog or not self._stopping.is_set()

    def _next_turn(self) -> _Turn:
        """Wait briefly for one event, and then take the rows that are ready without waiting."""
        turn = _Turn()
        with suppress(queue.Empty):
            while len(turn.rows) < _MAX_ROWS_PER_TURN:
                event = self._events.get(block=not turn.rows, timeout=_IDLE_TURN_S)
                if not isinstance(event, Row):
                    turn.following = event
                    break
                turn.rows.append(event)
        return turn

    def _set_source_problem(self, problem: str | None) -> None:
        """Keep a new problem for the status, and have the server told. None means that there is none."""
        problem = problem and problem[:_MAX_PROBLEM_LENGTH]
        if problem != self._source_problem:
            self._source_problem = problem
            self._spool.put(Key.SOURCE_PROBLEM, problem)
            log.log(logging.WARNING if problem else logging.INFO, "%s", problem or "The source is in order.")
            self._uplink.wake()

    def _is_save_due(self) -> bool:
        is_time = time.monotonic() - self._saved_at >= self._config.save_every_s
        return is_time or sum(len(rows) for rows in self._unsaved) >= _MAX_ROWS_PER_TURN

    def _save(self, urgent: bool) -> None:
        """Save the rows together with the state that they led to, so that a restart goes on from both."""
        if self._unsaved:
            with self._spool.transaction():
                self._spool.add(concatenate(self._unsaved), urgent)
                self._spool.put(Key.ESTIMATORS, self.estimators.to_dict())
                self._spool.put(Key.ALERTS, self._alerts.entries)
                self._spool.put(Key.INPUT_CHECK, self._input_check.to_dict())
        self._unsaved = []
        self._saved_at = time.monotonic()

    def _load_estimators(self, content: bytes, saved: dict[str, Any] | None) -> OnboardEstimators:
        pack = self._config.pack
        bundle = Bundle.generic(pack) if content == NO_BUNDLE else Bundle.from_bytes(content)
        if bundle.id:
            bundle.check(pack)
        return OnboardEstimators(bundle, pack, self._config.method, saved)

    def _fall_back(self, error: Exception) -> None:
        """Refuse the current bundle, and go back to the previous one, or else to the generic one."""
        failed = self._bundles.current
        with self._spool.transaction():
            self._bundles.refuse(failed, error)
            for content in (self._bundles.previous, NO_BUNDLE):
                if self._bundles.current == failed:
                    self.switch_bundle(content, fallback=NO_BUNDLE)


@contextmanager
def _exclusive_use(folder: Path) -> Iterator[None]:
    with (folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise InputError(f"Another agent is using {folder}. Stop that one first.") from None
        yield
