"""Subscribe to an MQTT broker, and acknowledge each message only once it is durable.

The broker keeps a session for the subscriber, so it sends again whatever was not acknowledged. One thread
both serves the connection and stores, which keeps each acknowledgement with the connection that it is for.
"""

import logging
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from packsight_compute.feeds.ledger import record_feed_state
from packsight_compute.feeds.receiving import Message, Receiver
from packsight_compute.feeds.records import RecordMapper
from packsight_compute.feeds.topics import TopicPattern
from packsight_compute.feeds.watching import load_feed_format
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_models.protocol.errors import InputError, StorageError
from packsight_models.protocol.timestamps import DAY_S, now_us

log = logging.getLogger("packsight.mqtt")

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_AT_LEAST_ONCE = 1

# These were chosen by judgement.
_KEEPALIVE_S = 60
_ANSWER_TIMEOUT_S = 30.0
_SESSION_EXPIRY_S = round(30 * DAY_S)
_FIRST_BACKOFF_S = 0.5
_MAX_BACKOFF_S = 15.0
_QUIET_S = 0.2
_MAX_GROUP_S = 1.0
_MAX_GROUP_MESSAGES = 1000
_MAX_GROUP_BYTES = 16 << 20
"""Messages are stored together once none has come for `_QUIET_S`, or once one of these limits is reached."""
_SMALLEST_WINDOW = 10
"""Brokers send at least this many messages before they wait for an acknowledgement."""

_UNUSED_TOPIC = "packsight/never/subscribed"


@dataclass(frozen=True)
class Subscription:
    """The settings of the subscriber, once they have been checked."""

    host: str
    port: int
    user: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None
    client_id: str
    is_version_5: bool
    patterns: list[TopicPattern]
    mapper: RecordMapper

    @classmethod
    def of(cls, root: Path, settings: Settings) -> "Subscription":
        """Read the settings, or raise InputError if one is wrong."""
        if not settings.mqtt_url:
            raise InputError("There is no MQTT broker to subscribe to. Name one in the setting mqtt_url.")
        try:
            url = urlsplit(settings.mqtt_url)
            port = url.port or _PORTS[url.scheme]
            if not url.hostname:
                raise ValueError
        except ValueError:
            raise InputError("The setting mqtt_url is wrong. Give mqtts://USER:PASSWORD@HOST:PORT.") from None
        try:
            ca_file = root / settings.mqtt_ca_file if settings.mqtt_ca_file else None
            tls = ssl.create_default_context(cafile=ca_file) if url.scheme == "mqtts" else None
        except OSError as error:
            raise InputError(f"The setting mqtt_ca_file is wrong: {error.strerror}.") from error
        try:
            format = load_feed_format(root, settings.mqtt_format)
        except InputError as error:
            raise InputError(f"The setting mqtt_format is wrong: {error}") from error
        return cls(
            host=url.hostname,
            port=port,
            user=url.username and unquote(url.username),
            password=url.password and unquote(url.password),
            tls=tls,
            client_id=settings.mqtt_client_id,
            is_version_5=settings.mqtt_version == "5",
            patterns=[TopicPattern(pattern) for pattern in settings.mqtt_topics],
            mapper=RecordMapper(format),
        )

    @property
    def address(self) -> str:
        """The broker's URL without the user and the password."""
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.host}:{self.port}"


class _Connection:
    """One connection to the broker. Its methods raise OSError once it has failed."""

    def __init__(self, subscription: Subscription) -> None:
        self._subscription = subscription
        self._received: list[tuple[MQTTMessage, int]] = []
        self._received_bytes = 0
        self._is_answered = False
        self._refusal: str | None = None
        is_version_5 = subscription.is_version_5
        self._client = Client(
            CallbackAPIVersion.VERSION2,
            subscription.client_id,
            clean_session=None if is_version_5 else False,
            protocol=MQTTProtocolVersion.MQTTv5 if is_version_5 else MQTTProtocolVersion.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        self._client.on_message = self._on_message
        self._client.on_connect = lambda _client, _data, _flags, code, _properties: self._on_answer([code])
        self._client.on_subscribe = lambda _client, _data, _id, codes, _properties: self._on_answer(codes)
        self._client.on_unsubscribe = lambda *_: self._on_answer([])

    def open(self) -> None:
        subscription = self._subscription
        if subscription.user:
            self._client.username_pw_set(subscription.user, subscription.password)
        if subscription.tls:
            self._client.tls_set_context(subscription.tls)
        session: dict[str, Any] = {}
        if subscription.is_version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _SESSION_EXPIRY_S
            properties.ReceiveMaximum = _MAX_GROUP_MESSAGES
            session = {"clean_start": False, "properties": properties}
        self._ask(lambda: self._client.connect(subscription.host, subscription.port, _KEEPALIVE_S, **session))
        filters = dict.fromkeys(pattern.filter for pattern in subscription.patterns)
        self._ask(lambda: self._client.subscribe([(topic, _AT_LEAST_ONCE) for topic in filters]))

    def close(self) -> None:
        with suppress(OSError):
            self._client.disconnect()

    def receive_waiting(self) -> None:
        """Receive what the broker has ready, by asking it something that it answers after all of that."""
        self._ask(lambda: self._client.unsubscribe(_UNUSED_TOPIC))

    def receive_group(self) -> None:
        """Receive messages until there is a pause, or there are enough."""
        deadline_s = time.monotonic() + _MAX_GROUP_S
        last_message_s = time.monotonic()
        while len(self._received) < _MAX_GROUP_MESSAGES and self._received_bytes < _MAX_GROUP_BYTES:
            count = len(self._received)
            self._serve()
            now_s = time.monotonic()
            if len(self._received) > count:
                last_message_s = now_s
            if now_s > deadline_s or now_s - last_message_s >= _QUIET_S:
                return

    def messages(self, are_late: bool) -> list[Message]:
        """Return the messages that have not been acknowledged."""
        return [
            Message(message.topic, bytes(message.payload), received_us, bool(message.retain), are_late)
            for message, received_us in self._received
        ]

    def acknowledge(self) -> None:
        received = self._received
        self._received = []
        self._received_bytes = 0
        for message, _ in received:
            self._client.ack(message.mid, message.qos)

    def _ask(self, send: Callable[[], object]) -> None:
        self._is_answered = False
        send()
        deadline_s = time.monotonic() + _ANSWER_TIMEOUT_S
        while not self._is_answered:
            self._serve()
            if time.monotonic() > deadline_s:
                raise TimeoutError("it does not answer")

    def _serve(self) -> None:
        outcome = self._client.loop(_QUIET_S)
        if self._refusal:
            raise ConnectionError(f"it answers: {self._refusal}")
        if outcome != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise ConnectionError("the connection was lost")

    def _on_message(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        self._received.append((message, now_us()))
        self._received_bytes += len(message.payload)

    def _on_answer(self, codes: list[ReasonCode]) -> None:
        self._is_answered = True
        self._refusal = next((str(code) for code in codes if code.is_failure), self._refusal)


class Subscriber:
    """Subscribes for one fleet.

    Raises:
        InputError: A setting is wrong.
    """

    def __init__(self, store: Store, settings: Settings) -> None:
        self._store = store
        self._subscription = Subscription.of(store.root, settings)
        self._source = self._subscription.address
        self._receiver = Receiver(store, self._source, self._subscription.patterns, self._subscription.mapper)
        self._problem: str | None = "It has not connected yet."
        self._backoff_s = _FIRST_BACKOFF_S

    def run(self) -> None:
        """Receive and store without end, and connect again whenever the connection fails."""
        while True:
            connection = _Connection(self._subscription)
            is_catching_up = True
            try:
                connection.open()
                self._catch_up(connection)
                is_catching_up = False
                while True:
                    self._set_problem(None)
                    connection.receive_group()
                    self._backoff_s = _FIRST_BACKOFF_S
                    self._store_and_acknowledge(connection, are_late=False)
            except OSError as error:
                self._set_problem(f"The broker cannot be used: {str(error.strerror or error).rstrip('.')}.")
                # A message that was published at QoS 0 will not come again.
                self._store_durably(connection.messages(are_late=is_catching_up))
            finally:
                connection.close()
            self._back_off()

    def _catch_up(self, connection: _Connection) -> None:
        """Store what the broker kept for the session. That comes in windows, and the last is short."""
        window = _SMALLEST_WINDOW
        while True:
            connection.receive_waiting()
            count = self._store_and_acknowledge(connection, are_late=True)
            if count < window:
                return
            window = count

    def _store_and_acknowledge(self, connection: _Connection, are_late: bool) -> int:
        messages = connection.messages(are_late)
        has_waited = self._store_durably(messages)
        connection.acknowledge()
        if has_waited:
            # What has piled up meanwhile is late, and only a new connection can tell where that ends.
            raise ConnectionError("the connection was given up while the fleet's storage failed")
        return len(messages)

    def _store_durably(self, messages: list[Message]) -> bool:
        """Try until the fleet's storage takes the messages, and return whether that meant waiting."""
        has_waited = False
        while messages:
            try:
                self._receiver.store(messages)
                break
            except StorageError as error:
                self._set_problem(str(error))
                self._back_off()
                has_waited = True
        return has_waited

    def _back_off(self) -> None:
        time.sleep(self._backoff_s)
        self._backoff_s = min(2 * self._backoff_s, _MAX_BACKOFF_S)

    def _set_problem(self, problem: str | None) -> None:
        if problem == self._problem:
            return
        level = logging.WARNING if problem else logging.INFO
        log.log(level, problem or "Subscribed", extra={"broker": self._source})
        with suppress(StorageError):
            record_feed_state(self._store, self._source, problem)
            self._problem = problem
