"""Keep, and list for the operator, what became of the data that arrived by itself."""

from enum import StrEnum
from typing import Any

from packsight_compute.inventory.devices import list_devices
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.feed_items import FeedItemRow
from packsight_models.alert_rules.stream_check import StreamCheck
from packsight_models.protocol.timestamps import datetime_from_unix, now_us

_MAX_MESSAGE_LENGTH = 4000


class ItemState(StrEnum):
    """What became of a file or a message. The values are stored."""

    IMPORTING = "importing"
    IMPORTED = "imported"
    REFUSED = "refused"
    REMOVED = "removed"
    """A refused file that is no longer there."""
    IGNORED = "ignored"
    """A topic whose value the mapping does not read."""
    WORKING = "working"
    FAILING = "failing"
    """This and `WORKING` are states of a whole feed, whose item has no name."""


def new_item(source: str, name: str, version: str, state: ItemState, message: str = "") -> FeedItemRow:
    """Return an item that is handled now, with texts that any database can store."""
    message = storable(message)[:_MAX_MESSAGE_LENGTH]
    return FeedItemRow(source, storable(name), version, state.value, message, now_us())


def storable(text: str) -> str:
    """Escape what a file's name or content may bring, and PostgreSQL cannot store."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\0")


def record_feed_state(store: Store, source: str, problem: str | None) -> None:
    """Note that a whole feed is failing for this reason or, with None, that it works."""
    state = ItemState.FAILING if problem else ItemState.WORKING
    store.feed_items.replace(new_item(source, name="", version="", state=state, message=problem or ""))


def list_items(store: Store, offset: int, limit: int, state: str | None = None) -> list[dict[str, Any]]:
    """Return a page of the items in one state or in all, newest first, as the API shows them."""
    return [
        {
            "source": item.source,
            "name": item.name,
            "state": item.state,
            "message": item.message,
            "time": datetime_from_unix(item.handled_us / 1e6).isoformat(),
            "payload": None if item.content is None else item.content.decode(errors="backslashreplace"),
        }
        for item in store.feed_items.newest(offset, limit, state)
    ]


def list_problems(store: Store, limit: int) -> list[dict[str, Any]]:
    """Return the feeds that are failing, and then the newest refused items."""
    return [*list_items(store, 0, limit, ItemState.FAILING), *list_items(store, 0, limit, ItemState.REFUSED)]


def list_senders(store: Store) -> list[dict[str, Any]]:
    """Return each live sender whose rows were converted, masked or doubted, or whose agent has none."""
    saved_checks = store.devices.input_checks()
    senders = []
    for device in list_devices(store):
        check = StreamCheck.from_dict(saved_checks.get(device.id))
        warnings = check.warnings
        if device.agent and device.agent.get("source_problem"):
            warnings.append(device.agent["source_problem"])
        facts = {"converted": check.converted, "masked": check.masked, "warnings": warnings}
        if any(facts.values()):
            senders.append({"vehicle": device.id} | facts)
    return senders


def describe_sender(sender: dict[str, Any]) -> str:
    """Put an entry of `list_senders` into sentences."""
    sentences = list(sender["warnings"])
    sentences += [f"{name} is converted from {unit}." for name, unit in sender["converted"].items()]
    if sender["masked"]:
        counts = ", ".join(f"{name} {count:,}" for name, count in sender["masked"].items())
        sentences.append(f"Invalid values masked: {counts}.")
    return " ".join(sentences)
