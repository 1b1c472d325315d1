"""The bodies of the routes that take telemetry in and give it back."""

from datetime import datetime

from pydantic import Field

from packsight.web.schemas.common import ResponseBody
from packsight_compute.feeds.ledger import ItemState

BATCH_JSON_CONTENT = {
    "schema": {
        "type": "object",
        "required": ["time", "signals"],
        "properties": {
            "time": {
                "type": "array",
                "items": {},
                "description": "The time of each row, in Unix seconds or in ISO 8601 with an offset.",
            },
            "signals": {
                "type": "object",
                "additionalProperties": {"type": "array", "items": {}},
                "description": "Each native signal's value in each row, in its native unit. Cells and probes "
                "have a list for each row, and null means no reading.",
            },
        },
    },
    "example": {
        "time": [1717164000, 1717164010],
        "signals": {"current_a": [-12.5, -13], "voltage_v": [371.2, 371.1]},
    },
}
"""A batch as JSON. It has no pydantic model, because `protocol.batches` parses it straight into arrays."""


class BatchReceipt(ResponseBody):
    """The acknowledgement of a batch, which is given once the batch is stored."""

    rows: int
    """The number of rows in the batch."""
    repeated: bool
    """Whether the same batch had come before, so that nothing was stored again."""
    set_aside: int
    """The number of rows that were set aside because their time cannot be right."""
    converted: dict[str, str] = Field({})
    """The unit of each signal that was converted, such as `percent` or `mV`. It is left out if none was."""
    masked: dict[str, int] = Field({})
    """The number of values that are no readings and were discarded, by signal. It is left out if none was."""
    warnings: list[str] = Field([])
    """What is wrong with this vehicle's rows, such as a reversed current. It is left out if nothing is."""


class SetAsideBatch(ResponseBody):
    """The rows of one batch whose time cannot be right."""

    batch: str
    """The batch's id."""
    received: float
    """When the batch arrived, in Unix seconds."""
    time: list[float]
    """The time that each row came with, in Unix seconds."""
    signals: dict[str, list[float | list[float | None] | None]]
    """Each signal's value in each row, as in a batch that is sent as JSON."""


class FeedItem(ResponseBody):
    """A file of the watched folder, an MQTT message that was not stored, or a whole feed."""

    source: str
    """The watched folder or the broker."""
    name: str
    """The file's path in that folder, or the message's topic. It is empty for the feed as a whole."""
    state: ItemState
    """What became of it. A feed as a whole is `working` or `failing`."""
    message: str
    """The import's report, or the reason for the state."""
    time: datetime
    """When it was handled."""
    payload: str | None
    """A refused message's payload, or null."""


class Sender(ResponseBody):
    """What the checks have found in one vehicle's live rows."""

    vehicle: str
    """The vehicle's id."""
    converted: dict[str, str]
    """The unit of each signal that is being converted."""
    masked: dict[str, int]
    """The number of invalid values in all its batches, by signal."""
    warnings: list[str]
    """The problems that stand, such as a reversed current or an agent's source that gives no rows."""


class SignalEnvelope(ResponseBody):
    """One signal's extremes in each span of time, in its native unit."""

    min: list[float | None]
    """The lowest value in each span, or null where there is none."""
    max: list[float | None]
    """The highest value in each span, or null where there is none."""


class Series(ResponseBody):
    """Signals that have been thinned for plotting. Spans that hold no rows are left out."""

    time: list[float]
    """The time of each span's first row, in Unix seconds."""
    gap: list[bool]
    """Whether each span follows a gap in the log, where a line should be broken."""
    signals: dict[str, SignalEnvelope]
    """The signals, by the names that were asked for."""
