"""Read MQTT payloads as records, and map those to rows with the same code that reads a file's."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from packsight_ingest.formats import ColumnLayout, Format, recognise
from packsight_ingest.importing import ImportOptions
from packsight_ingest.importing.times.column import TimeReader
from packsight_ingest.importing.values import ValueReader
from packsight_ingest.readers import RowBatch, TableOptions, name_key
from packsight_ingest.readers.decoded.change_streams import records_of_changes
from packsight_ingest.readers.decoded.decoded_sheet import RecordsSheet
from packsight_ingest.readers.json_lines import flatten_record
from packsight_ingest.readers.limits import LIMITS, check_column_count
from packsight_ingest.readers.text import without_lone_surrogates
from packsight_models.numerics.arrays import Times
from packsight_models.protocol.batches import MAX_ROWS
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import TIME_DTYPE, Telemetry
from packsight_models.protocol.units import native_unit

Record: TypeAlias = dict[str, str]
"""One instant's values as text, by the `name_key` of their columns."""

MAX_PAYLOAD_BYTES = LIMITS.line_bytes
"""A message is held to the limit on a line of a file."""

_TIME_KEYS = ("time", "ts", "timestamp")
"""Where a single value's payload may have its time, beside `value`."""

_MESSAGE = Path("The message")
"""Stands where the readers' errors have the name of a file."""


class RecordMapper:
    """Applies one format to the records of messages."""

    def __init__(self, format: Format) -> None:
        if format.dbc is not None:
            raise InputError("The setting mqtt_format names a mapping for CAN logs. Give one with no dbc.")
        self._format = format
        self._time_keys = [name_key(name) for name in format.time.column]
        self._vehicle_keys = [name_key(name) for name in format.vehicle_column]
        # These units are left to the live checks, which remember them from one message to the next.
        self._units = {
            name: native_unit(name)
            for name, source in format.signals.items()
            if name.startswith(("bms_soc", "cell_voltage")) and native_unit(name) in source.unit
        }

    def parse(self, payload: bytes, column: str | None) -> list[Record]:
        """Return a payload's records, or raise InputError.

        Args:
            payload: One JSON object or a list of them or, if there is a `column`, its value.
            column: The name of the one value that the topic carries, if it has one.
        """
        if len(payload) > MAX_PAYLOAD_BYTES:
            raise InputError(f"The message has over {MAX_PAYLOAD_BYTES:,} bytes. Send it in parts.")
        text = payload.decode("utf-8-sig", "replace")
        try:
            content = json.loads(text)
        except (ValueError, RecursionError):
            content = text
        documents = self._documents(content) if column is None else [self._single_value(column, content)]
        if len(documents) > MAX_ROWS:
            raise InputError(f"The message has over {MAX_ROWS:,} records. Send it in parts.")
        return [self._record(document) for document in documents]

    def has_time(self, record: Record) -> bool:
        return self._time_keys[0] in record

    def is_same_instant(self, earlier: Record, later: Record) -> bool:
        """Tell whether two records share their time and no other column, and so are parts of one row."""
        time_key = self._time_keys[0]
        shared_keys = (earlier.keys() & later.keys()).difference(self._vehicle_keys)
        return shared_keys == {time_key} and earlier[time_key] == later[time_key]

    def vehicle_of(self, record: Record) -> str | None:
        return next((record[key].strip() for key in self._vehicle_keys if key in record), None)

    def reads_any(self, keys: Sequence[str]) -> bool:
        """Tell whether the format reads a signal from any of these columns."""
        layout = self._locate([], keys)
        columns = {column for signal in layout.signals.values() for column in signal.present_columns}
        return any(layout.table.header.keys[column] in keys for column in columns)

    def to_rows(self, records: Sequence[Record], arrival_times: Times) -> Telemetry:
        """Map records to rows, in the same order.

        Args:
            records: The records of one vehicle.
            arrival_times: The time to give to each record that has none.

        Raises:
            InputError: A time cannot be read, or a record has text and no number.
        """
        layout = self._locate(records, [key for record in records for key in record])
        batch = _read_columns(layout)
        positions = batch.row_numbers
        time = arrival_times[positions].astype(TIME_DTYPE)
        has_time = np.array([self.has_time(records[position]) for position in positions], bool)
        if has_time.any():
            time[has_time] = TimeReader(layout, ImportOptions()).read(batch, None)[has_time]
        for position in positions[np.isnat(time)]:
            raise InputError(f"{records[position][self._time_keys[0]][:40]!r} is not a time after 1990.")

        signals = ValueReader(layout, None, self._units).convert(batch, ~np.isnat(time))
        has_value = np.zeros(len(time), bool)
        for values in signals.values():
            has_value |= ~np.isnan(values).reshape(len(time), -1).all(axis=1)
        for column, non_numeric in batch.non_numeric.items():
            if not has_value[non_numeric.indices].all():
                raise InputError(f"{layout.table.name(column)} is not a number.")
        sent_signals = {name: values for name, values in signals.items() if not np.isnan(values).all()}
        return Telemetry(time, sent_signals).rows(has_value)

    def _documents(self, content: Any) -> list[dict[str, Any]]:
        documents = content if isinstance(content, list) else [content]
        if not all(isinstance(document, dict) for document in documents):
            raise InputError(
                "The message is not a JSON object. For one value a topic, put {column} into mqtt_topics."
            )
        return [record for document in documents for record in records_of_changes(document) or [document]]

    def _single_value(self, column: str, content: Any) -> dict[str, Any]:
        if not (isinstance(content, dict) and "value" in content):
            return {column: content}
        time = next((content[key] for key in _TIME_KEYS if key in content), None)
        return {column: content["value"], self._time_keys[0]: time}

    def _record(self, document: dict[str, Any]) -> Record:
        values = flatten_record(document).items()
        record = {name_key(name): _as_text(value) for name, value in values if value not in (None, "")}
        # Senders may differ in which of the format's names they give to the time.
        times = [record.pop(key) for key in self._time_keys if key in record]
        return record | {self._time_keys[0]: times[0]} if times else record

    def _locate(self, records: Sequence[Record], keys: Sequence[str]) -> ColumnLayout:
        """Find the format's columns. One message need not have those by which a file is recognised."""
        present = dict.fromkeys([self._time_keys[0], *keys])
        for name in ("current_a", "voltage_v"):
            source = self._format.signals.get(name)
            if source and present.keys().isdisjoint(map(name_key, source.column)):
                present[name_key(source.column[0])] = None
        check_column_count(_MESSAGE, len(present))
        if len(present) * len(records) > LIMITS.batch_values:
            raise InputError("The message's records have too many different keys. Send it in parts.")
        numbered_records = [(position, record, 1.0) for position, record in enumerate(records)]
        sheet = RecordsSheet(_MESSAGE, dict.fromkeys(present, str), lambda: iter(numbered_records), MAX_ROWS)
        return recognise([sheet], [self._format], TableOptions(decimal="point"))


def _read_columns(layout: ColumnLayout) -> RowBatch:
    signals = layout.signals.values()
    number_columns = [column for signal in signals if not signal.is_list for column in signal.present_columns]
    number_columns += [signal.validity_column for signal in signals if signal.validity_column is not None]
    (batch,) = layout.table.batches(
        number_columns=list(dict.fromkeys(number_columns)),
        list_columns=[signal.first_column for signal in signals if signal.is_list],
        raw_columns=[column for column in (layout.time_column, layout.date_column) if column is not None],
    )
    return batch


def _as_text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join('nan' if item is None else _as_scalar_text(item) for item in value)}]"
    return _as_scalar_text(value)


def _as_scalar_text(value: Any) -> str:
    if isinstance(value, list | dict):
        return "nested"
    return without_lone_surrogates(str(int(value) if isinstance(value, bool) else value))
