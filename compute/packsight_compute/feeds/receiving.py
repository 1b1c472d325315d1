"""Store a group of MQTT messages in one transaction: their rows in the inbox, or else the messages."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from packsight_compute.alerts.lifecycle import raise_on_arrival
from packsight_compute.feeds.ledger import ItemState, new_item
from packsight_compute.feeds.records import MAX_PAYLOAD_BYTES, Record, RecordMapper
from packsight_compute.feeds.topics import TopicPattern
from packsight_compute.inventory.devices import find_device, register
from packsight_compute.live.inbox import Inbox, IncomingBatch
from packsight_ingest.store import Store, check_vehicle_id
from packsight_models.alert_rules.findings import AlertKind, Severity
from packsight_models.alert_rules.stream_check import input_finding
from packsight_models.protocol.batches import MAX_ROWS, from_binary, gunzip, to_binary
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import TIME_DTYPE
from packsight_models.protocol.timestamps import DAY_S, now_us

log = logging.getLogger("packsight.mqtt")

# These were chosen by judgement.
_BURST_US = 1_000_000
"""Values with no time of their own share a row if they come within this time of the first."""
_RETENTION_US = round(30 * DAY_S * 1e6)
"""How long a refused message is kept."""
_MAX_REMEMBERED_COLUMN_SETS = 10_000
_MAX_IGNORED_TOPICS = 1000

_LATE = (
    "It waited at the broker while the subscriber was away, and has no time of its own. "
    "Send the time in each message."
)


class Message(NamedTuple):
    topic: str
    payload: bytes
    received_us: int
    is_retained: bool = False
    """Whether it is the topic's last message of any age, which the broker gives to each new subscriber."""
    is_late: bool = False
    """Whether it may have waited at the broker."""


class _Entry(NamedTuple):
    """A record, and the message that it is from."""

    message: Message
    record: Record


class _Refusal(NamedTuple):
    message: Message
    reason: str
    vehicle_id: str | None = None


@dataclass
class _Burst:
    """The row that a vehicle's values with no time are going into."""

    time_us: int = 0
    keys: set[str] = field(default_factory=set)


class Receiver:
    """Takes the messages of one broker, for one thread.

    Args:
        store: The fleet.
        source: What the ledger calls the broker.
        patterns: The topics. The first that matches a message says how to read it.
        mapper: Reads the payloads.
    """

    def __init__(
        self, store: Store, source: str, patterns: Sequence[TopicPattern], mapper: RecordMapper
    ) -> None:
        self._store = store
        self._source = source
        self._patterns = patterns
        self._mapper = mapper
        self._inbox = Inbox(store)
        self._reads_any = lru_cache(_MAX_REMEMBERED_COLUMN_SETS)(mapper.reads_any)
        self._bursts: dict[str, _Burst] = defaultdict(_Burst)
        self._ignored_topics: set[str] = set()

    def store(self, messages: Sequence[Message]) -> None:
        """Return once every message is durable: as rows, or as it came, with the reason for its refusal.

        Raises:
            StorageError: Nothing was stored. Storing the same messages again is harmless.
        """
        refusals: list[_Refusal] = []
        entries_by_vehicle: dict[str, list[_Entry]] = defaultdict(list)
        for message in messages:
            for vehicle_id, record in self._read(message, refusals):
                entries_by_vehicle[vehicle_id].append(_Entry(message, record))
        batches = [
            batch_and_messages
            for vehicle_id, entries in entries_by_vehicle.items()
            for batch_and_messages in self._to_batches(vehicle_id, entries, refusals)
        ]

        with self._store.catalog.writing():
            for batch, batch_messages in batches:
                if find_device(self._store, batch.vehicle_id) is None:
                    register(self._store, batch.vehicle_id, PackSpec())
                (outcome,) = self._inbox.take([batch])
                if isinstance(outcome, InputError):
                    refusals += [_Refusal(message, str(outcome)) for message in batch_messages]
            self._keep_refused(refusals)

    def _read(self, message: Message, refusals: list[_Refusal]) -> list[tuple[str, Record]]:
        """Return a message's records with their vehicles. If there are none, note why."""
        matches = (pattern.match(message.topic) for pattern in self._patterns)
        match = next((match for match in matches if match), None)
        # The broker's session keeps the topics of earlier settings. An empty message only clears a topic.
        if match is None or not message.payload:
            return []
        try:
            records = self._mapper.parse(message.payload, match.column)
            records = [record for record in records if self._reads_any(tuple(record))]
            if not records and match.column is not None:
                self._note_ignored(message.topic)
            elif not records:
                raise InputError("The message has none of the columns of the setting mqtt_format.")
            if not all(map(self._mapper.has_time, records)) and (message.is_retained or message.is_late):
                if not message.is_retained:
                    refusals.append(_Refusal(message, _LATE, match.vehicle_id))
                return []
            return [(self._vehicle_of(match.vehicle_id, record), record) for record in records]
        except InputError as error:
            refusals.append(_Refusal(message, str(error), match.vehicle_id))
            return []

    def _vehicle_of(self, id_in_topic: str | None, record: Record) -> str:
        vehicle_id = id_in_topic or self._mapper.vehicle_of(record)
        if not vehicle_id:
            raise InputError("The message names no vehicle. Put {vehicle} into mqtt_topics.")
        check_vehicle_id(vehicle_id)
        return vehicle_id

    def _to_batches(
        self, vehicle_id: str, entries: list[_Entry], refusals: list[_Refusal]
    ) -> list[tuple[IncomingBatch, list[Message]]]:
        """Make one batch of a vehicle's records or, if that fails, find the messages at fault by halving."""
        messages = list(dict.fromkeys(entry.message for entry in entries))
        try:
            batch = self._to_batch(vehicle_id, entries)
        # A message that stopped the process would be delivered again and again, and block all the others.
        except Exception as error:
            if len(messages) > 1:
                first_half = set(messages[: len(messages) // 2])
                earlier = [entry for entry in entries if entry.message in first_half]
                later = [entry for entry in entries if entry.message not in first_half]
                return [
                    *self._to_batches(vehicle_id, earlier, refusals),
                    *self._to_batches(vehicle_id, later, refusals),
                ]
            if not isinstance(error, InputError):
                log.exception("A message could not be read", extra={"topic": messages[0].topic})
            refusals.append(_Refusal(messages[0], str(error), vehicle_id))
            return []
        return [] if batch is None else [(batch, messages)]

    def _to_batch(self, vehicle_id: str, entries: list[_Entry]) -> IncomingBatch | None:
        """Return the records' rows as a batch, or None if they hold no value."""
        burst = replace(self._bursts[vehicle_id])
        records, arrivals_us = self._join_by_time(entries, burst)
        if len(records) > MAX_ROWS:
            raise InputError(f"The message has over {MAX_ROWS:,} records. Send it in parts.")
        rows = self._mapper.to_rows(records, np.array(arrivals_us, np.int64).astype(TIME_DTYPE))
        if not len(rows):
            return None
        body = to_binary(rows)
        # Decoding sorts the rows, and holds them to the limits of any batch.
        checked_rows = from_binary(gunzip(body))
        self._bursts[vehicle_id] = burst
        return IncomingBatch(vehicle_id, f"mqtt-{hashlib.sha256(body).hexdigest()[:32]}", checked_rows, body)

    def _join_by_time(self, entries: list[_Entry], burst: _Burst) -> tuple[list[Record], list[int]]:
        """Join the records of one instant, and return them with the time at which each began to arrive."""
        records: list[Record] = []
        arrivals_us: list[int] = []
        for message, record in entries:
            if self._mapper.has_time(record):
                arrival_us = message.received_us
                is_same_instant = bool(records) and self._mapper.is_same_instant(records[-1], record)
            else:
                if abs(message.received_us - burst.time_us) > _BURST_US or burst.keys & record.keys():
                    burst.time_us = message.received_us
                    burst.keys = set()
                burst.keys = burst.keys | record.keys()
                arrival_us = burst.time_us
                is_same_instant = arrivals_us[-1:] == [arrival_us] and not self._mapper.has_time(records[-1])
            if is_same_instant:
                records[-1] = records[-1] | record
            else:
                records.append(record)
                arrivals_us.append(arrival_us)
        return records, arrivals_us

    def _note_ignored(self, topic: str) -> None:
        if topic not in self._ignored_topics and len(self._ignored_topics) < _MAX_IGNORED_TOPICS:
            reason = "The setting mqtt_format reads no such column, or it has no value."
            self._store.feed_items.save(new_item(self._source, topic, "", ItemState.IGNORED, reason))
            self._ignored_topics.add(topic)

    def _keep_refused(self, refusals: list[_Refusal]) -> None:
        """Keep the messages, and raise an alert for each known vehicle whose data has gone unchecked."""
        if not refusals:
            return
        for message, reason, _ in refusals:
            version = hashlib.sha256(message.payload).hexdigest()[:32]
            item = new_item(self._source, message.topic, version, ItemState.REFUSED, reason)
            self._store.feed_items.save(replace(item, content=message.payload[:MAX_PAYLOAD_BYTES]))
        self._store.feed_items.delete_handled(self._source, before_us=now_us() - _RETENTION_US)
        log.warning("Messages were refused", extra={"count": len(refusals), "reason": refusals[0].reason})

        for vehicle_id, reason in {refusal.vehicle_id: refusal.reason for refusal in refusals}.items():
            if vehicle_id and find_device(self._store, vehicle_id):
                severity = Severity.INFO if reason == _LATE else Severity.WARNING
                text = f"An MQTT message was refused, and `packsight feeds` has it: {reason}"
                finding = input_finding(AlertKind.INVALID_DATA, severity, text, now_us() / 1e6)
                raise_on_arrival(self._store, vehicle_id, [finding])
