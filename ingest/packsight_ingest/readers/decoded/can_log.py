"""A CAN log, as a row a second with a column for each signal of a DBC."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, tzinfo
from pathlib import Path

from packsight_ingest.readers.decoded.can_frames import CanLog
from packsight_ingest.readers.decoded.decoded_sheet import Decoded, batches_of_records
from packsight_ingest.readers.sheet import FieldBatch, Header, NotTelemetry, Sheet, name_key
from packsight_models.protocol.can.dbc import Dbc
from packsight_models.protocol.can.decoder import CanDecoder, MalformedFrame
from packsight_models.protocol.can.rows import CanRow, RowBuilder
from packsight_models.protocol.errors import InputError

_TIME_COLUMN = "time"


def can_sheet(
    path: Path, dbc: Path, averaged: Collection[str], named: Collection[str] = (), zone: tzinfo | None = None
) -> Sheet:
    """Open a CAN log as a sheet.

    Args:
        path: The log. Its kind is told from its content.
        dbc: The DBC file that describes its frames.
        averaged: The signals of which a row has the second's mean. Of the others it has the last value.
        named: The signals as the mapping spells them, which settles names that differ only in punctuation.
        zone: The zone of a date in the log that names none. By default that is UTC.

    Raises:
        NotTelemetry: The file is no CAN log.
        InputError: The DBC cannot be read.
    """
    return _CanSheet(Dbc(dbc), CanLog(path, zone or UTC), averaged, named, is_zone_stated=zone is not None)


class _CanSheet(Sheet):
    """Offers every signal of the DBC as a column, and decodes only those that are read."""

    def __init__(
        self, dbc: Dbc, log: CanLog, averaged: Collection[str], named: Collection[str], is_zone_stated: bool
    ) -> None:
        self.path = log.path
        self.row_word = log.row_word
        self._dbc = dbc
        self._log = log
        self._averaged_keys = {name_key(name) for name in averaged}
        self._is_zone_stated = is_zone_stated
        self._decoder_notes: list[str] = []
        self._names_by_column = _names_that_compare_equal(dbc.names, {*averaged, *named})
        self.head = [[names[0] for names in self._names_by_column]]

    def read_fields(
        self, header: Header, number_columns: Sequence[int], raw_columns: Sequence[int]
    ) -> Iterator[FieldBatch]:
        names = {column: self._name_of(column) for column in (*number_columns, *raw_columns)}
        signals = [name for name in names.values() if name != _TIME_COLUMN]
        decoder = CanDecoder(self._dbc, signals)
        averaged = [name for name in signals if name_key(name) in self._averaged_keys]
        # The columns that may be read in single precision are those of the cells and the probes.
        held = [name for column, name in names.items() if column in header.float32_columns]
        decoded_rows = self._decode(decoder, RowBuilder(decoder, averaged, held))
        return batches_of_records(decoded_rows, names, dict.fromkeys(names.values(), float))

    def notes(self) -> list[str]:
        notes = list(self._decoder_notes)
        if self._log.has_local_date and not self._is_zone_stated:
            notes.append("The log's date names no time zone, and was read as UTC; --timezone states another.")
        return notes

    def _name_of(self, column: int) -> str:
        names = self._names_by_column[column]
        if len(names) > 1:
            raise InputError(f"{self._dbc.path} has the signals {' and '.join(names)}. Spell one exactly so.")
        return names[0]

    def _decode(self, decoder: CanDecoder, builder: RowBuilder) -> Iterator[Decoded]:
        """Yield a row at the end of each second that has values, and the cause for each malformed frame."""
        has_yielded = False
        number = 0
        for number, frame, fraction_read in self._log.frames():
            try:
                outcome = frame if isinstance(frame, str) else _record(builder.add(frame))
            except MalformedFrame as error:
                outcome = str(error)
            if outcome is not None:
                has_yielded = True
                yield number, outcome, fraction_read
        last_record = _record(builder.finish_row())
        if last_record is not None:
            yield number, last_record, 1.0
        elif not has_yielded:
            raise NotTelemetry(self.path, decoder.why_no_values(), "Check that the DBC is for this bus.")

        ambiguity = decoder.ambiguity()
        if ambiguity:
            raise InputError(f"{self.path}: {ambiguity} Nothing was stored.")
        self._decoder_notes = decoder.notes()


def _names_that_compare_equal(names: Sequence[str], exact_names: Collection[str]) -> list[list[str]]:
    """Group the DBC's names as a mapping compares them, with the time first. An exact spelling wins."""
    groups: dict[str, list[str]] = defaultdict(list)
    for name in names:
        groups[name_key(name)].append(name)
    groups.pop(_TIME_COLUMN, None)
    narrowed = [[name for name in group if name in exact_names] or group for group in groups.values()]
    return [[_TIME_COLUMN], *narrowed]


def _record(row: CanRow | None) -> dict[str, float] | None:
    return None if row is None else row.values | {_TIME_COLUMN: row.time_s}
