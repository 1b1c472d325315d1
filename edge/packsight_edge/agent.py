"""The agent's loop: take rows, estimate, keep them, and beside that send and update."""

import fcntl
import logging
import math
import queue
import random
import signal
import threading
import time
from typing import Any

import httpx
import numpy as np

from packsight_edge.config import Config
from packsight_edge.link import ServerClient
from packsight_edge.onboard import OnboardEstimators
from packsight_edge.sources import open_source
from packsight_edge.sources.native import Row, as_telemetry
from packsight_edge.spool import Spool
from packsight_edge.updates import digest, fetch_bundle
from packsight_models.alert_rules.findings import Finding
from packsight_models.deployment.bundle import NO_BUNDLE, Bundle
from packsight_models.protocol.errors import InputError, PacksightError
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.signals import Telemetry, concatenate

log = logging.getLogger("packsight.edge")

_ROWS_AT_ONCE, _ALERTS_KEPT, _REFUSALS_KEPT = 300, 20, 20
_SAME_ALERT_S, _LONGEST_BACKOFF_S, _HANDING_S = 3600.0, 300.0, 20.0
_REPORT_EVERY_SENDS = 15


def status(spool: Spool) -> dict[str, Any]:
    state, switch = spool.get("onboard") or {}, spool.get("switch") or {}
    memory = state.get("memory", {})
    return {
        "vehicle": (spool.get("identity") or {}).get("vehicle"),
        "bundle": switch.get("bundle", 0),
        "bundle_since": switch.get("since_s"),
        "refused": spool.get("refused") or [],
        "update_problem": spool.get("update_problem"),
        "method": state.get("method"),
        **{name: memory.get(name) for name in ("time_s", "soc", "capacity_ah", "bcr")},
        "alerts": spool.get("alerts") or [],
        "spool": spool.figures(),
        "link_problem": spool.get("link_problem"),
    }


class Agent:
    def __init__(self, config: Config, spool: Spool) -> None:
        self._config, self._spool = config, spool
        self._events: queue.Queue[Row | bytes | BaseException | None] = queue.Queue(_ROWS_AT_ONCE)
        self._wake, self._stopping, self._ended = threading.Event(), threading.Event(), threading.Event()
        self._unsaved: list[Telemetry] = []
        self._saved = time.monotonic()
        self._alerts: list[dict[str, Any]] = spool.get("alerts") or []
        self._onboard = self._running(NO_BUNDLE, spool.get("onboard"))
        try:
            self._onboard = self._running(spool.blob("bundle") or NO_BUNDLE, spool.get("onboard"))
        except InputError as error:
            self._go_back(error)

    def run(self, stay: bool = False) -> None:
        """Until a signal comes; or the source ends, unless it is to `stay`."""
        with (self._spool.folder / "lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                raise InputError(
                    f"Another agent is using {self._spool.folder}. Stop that one first."
                ) from None
            self._spool.forgive()
            np.seterr(all="ignore")
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, lambda *_: self._stopping.set())
            threading.Thread(target=self._read, args=[stay], daemon=True).start()
            talking = threading.Thread(target=self._talk, daemon=True)
            talking.start()
            try:
                while self._turn():
                    pass
            finally:
                self._save(urgent=False)
                self._ended.set()
                self._wake.set()
            # After a recording, all of it is sent if the server is there. On a signal, the spool has it.
            while talking.is_alive() and not self._stopping.is_set():
                talking.join(0.2)

    def _read(self, stay: bool) -> None:
        try:
            for row in open_source(self._config, self._onboard.memory.time_s or math.nan):
                self._events.put(row)
            if not stay:
                self._events.put(None)
        except Exception as error:
            self._events.put(error)

    def _turn(self) -> bool:
        rows: list[Row] = []
        event: Any = ()
        try:
            while len(rows) < _ROWS_AT_ONCE and isinstance(event := self._events.get(not rows, 0.5), tuple):
                rows.append(event)
        except queue.Empty:
            event = ()
        if rows:
            self._take(as_telemetry(rows))
        if isinstance(event, bytes):
            self._switch(event)
        elif isinstance(event, BaseException):
            raise event
        if (
            time.monotonic() - self._saved >= self._config.save_every_s
            or sum(map(len, self._unsaved)) >= _ROWS_AT_ONCE
        ):
            self._save(urgent=False)
        return event is not None and not (self._stopping.is_set() and len(rows) < _ROWS_AT_ONCE)

    def _take(self, rows: Telemetry) -> None:
        readable = mask_invalid(rows)
        try:
            soc, findings = self._onboard.take(readable)
        except Exception as error:
            if not self._onboard.bundle.id:
                raise
            self._go_back(error)
            self._take(rows)
            return
        self._unsaved.append(Telemetry(rows.time, {**rows.signals, "onboard_soc": soc.round(4)}))
        if sum(map(self._note, findings)):
            self._save(urgent=True)
            self._wake.set()

    def _note(self, found: Finding) -> bool:
        """Whether it is news."""
        alert: dict[str, Any] = {"kind": found.kind.value, "severity": found.severity.value}
        for earlier in self._alerts:
            if alert.items() <= earlier.items() and abs(found.first_s - earlier["last_s"]) < _SAME_ALERT_S:
                earlier["last_s"] = found.last_s
                return False
        log.warning("%s, %s: %s", found.kind.value, found.severity.value, found.message)
        alert |= {
            "cell": found.cell,
            "first_s": found.first_s,
            "last_s": found.last_s,
            "message": found.message,
        }
        self._alerts = [*self._alerts, alert][-_ALERTS_KEPT:]
        return True

    def _save(self, urgent: bool) -> None:
        if self._unsaved:
            with self._spool.together():
                self._spool.add(concatenate(self._unsaved), urgent)
                self._spool.keep("onboard", self._onboard.to_dict())
                self._spool.keep("alerts", self._alerts)
        self._unsaved, self._saved = [], time.monotonic()

    def _running(self, content: bytes, stored: dict[str, Any] | None) -> OnboardEstimators:
        pack = self._config.pack
        bundle = Bundle.generic(pack) if content == NO_BUNDLE else Bundle.from_bytes(content)
        if bundle.id:
            bundle.check(pack)
        return OnboardEstimators(bundle, pack, self._config.method, stored)

    def _switch(self, content: bytes, previous: bytes | None = None) -> None:
        if digest(content) in self._known():
            return
        try:
            onboard = self._running(content, self._onboard.to_dict())
        except Exception as error:
            self._refuse(content, error)
        else:
            with self._spool.together():
                self._save(urgent=False)
                self._spool.keep_blob("previous", previous or self._spool.blob("bundle") or NO_BUNDLE)
                self._spool.keep_blob("bundle", content)
                self._spool.keep("switch", {"bundle": onboard.bundle.id, "since_s": onboard.memory.time_s})
                self._spool.keep("onboard", onboard.to_dict())
            self._onboard = onboard
            log.info("Now running bundle %d.", onboard.bundle.id)
        self._wake.set()

    def _go_back(self, error: Exception) -> None:
        """To the previous bundle, and if that fails too, to the generic one."""
        failed = self._spool.blob("bundle") or NO_BUNDLE
        with self._spool.together():
            self._refuse(failed, error)
            for content in (self._spool.blob("previous") or NO_BUNDLE, NO_BUNDLE):
                if self._spool.blob("bundle") == failed:
                    self._switch(content, previous=NO_BUNDLE)

    def _refuse(self, content: bytes, error: Exception) -> None:
        reason = str(error) if isinstance(error, PacksightError) else f"It failed with {error!r}."
        log.warning("A bundle is refused. %s", reason)
        refusal = {"sha256": digest(content), "reason": reason[:300]}
        self._spool.keep("refused", [*(self._spool.get("refused") or []), refusal][-_REFUSALS_KEPT:])

    def _known(self) -> set[str]:
        refused = {refusal["sha256"] for refusal in self._spool.get("refused") or []}
        return {digest(self._spool.blob("bundle") or NO_BUNDLE), *refused}

    def _talk(self) -> None:
        link, failures, sends, update_due, told = None, 0, 0, 0.0, None
        while True:
            last = self._ended.is_set()
            try:
                self._spool.seal()
                if identity := self._spool.get("identity"):
                    link = (
                        link if link and link.identity == identity else ServerClient(self._config, identity)
                    )
                    while link.send_next(self._spool):
                        if self._wake.is_set():
                            self._wake.clear()
                            self._spool.seal()
                    if time.monotonic() >= update_due and not last:
                        self._update(link)
                        update_due = time.monotonic() + self._config.update_every_s * random.uniform(0.8, 1.2)
                    now = status(self._spool)
                    news = [now[name] for name in ("bundle", "refused", "update_problem")]
                    if news != told or last or not (sends := sends + 1) % _REPORT_EVERY_SENDS:
                        link.report(now | {"link_problem": None})
                        told = news
                failures = 0
                self._remember("link_problem", None if identity else "It is not enrolled.")
            except (httpx.HTTPError, OSError, PacksightError) as error:
                failures += 1
                self._remember("link_problem", f"{type(error).__name__}: {str(error)[:200]}")
            if last:
                return
            backoff_s = min(2.0 ** min(failures, 20), _LONGEST_BACKOFF_S) * random.uniform(0.25, 1)
            if not self._ended.is_set() and self._wake.wait(
                backoff_s if failures else self._config.send_every_s
            ):
                self._wake.clear()

    def _update(self, link: ServerClient) -> None:
        try:
            if content := fetch_bundle(link, self._spool.folder, self._known()):
                self._events.put(content, timeout=_HANDING_S)
        except (InputError, queue.Full) as error:
            self._remember("update_problem", str(error)[:300])
        else:
            self._remember("update_problem", None)

    def _remember(self, name: str, problem: str | None) -> None:
        try:
            if problem != self._spool.get(name):
                self._spool.keep(name, problem)
                log.log(logging.WARNING if problem else logging.INFO, "%s: %s", name, problem or "over")
        except PacksightError as error:
            log.error("%s", error)
