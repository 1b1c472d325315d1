"""Read one file as each vehicle's rows in the native signals."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from packsight_ingest.formats import ColumnLayout
from packsight_ingest.importing.current_sign import SignCheck
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.report import FileReport
from packsight_ingest.importing.times import TimeReader
from packsight_ingest.importing.values import ValueReader
from packsight_ingest.readers import Fault, NotTelemetry, RowBatch
from packsight_ingest.store import check_vehicle_id
from packsight_models.numerics.arrays import Mask
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import SIGNALS, Telemetry

# More than this is no longer a few torn rows: the file is not what its format says.
_MOST_UNREADABLE_SHARE, _ALWAYS_BORNE = 0.2, 3
_FAULTS_A_BATCH = 10
_UNREAD_NAMED = 8


class FileReader:
    def __init__(self, layout: ColumnLayout, options: ImportOptions) -> None:
        self._layout, self._options, self._path = layout, options, layout.table.path
        self._times, self.values = (
            TimeReader(layout, options),
            ValueReader(layout, options.current_sign, options.units),
        )
        self._signs: dict[str, SignCheck] = defaultdict(SignCheck)
        self._named: set[str] = set()
        self._junk: Counter[int] = Counter()
        self._has_values: set[str] = set()
        self.report = FileReport(self._path, layout.format.name, layout.table.sheet.row_word)
        self.warnings: list[str] = []
        if options.vehicle is None and layout.vehicle is None:
            raise InputError(f"{self._path}: it has no vehicle column. Say whose it is with --vehicle ID.")

    @property
    def counts_from_start(self) -> bool:
        return self._times.spelling == "elapsed_s"

    @property
    def sign_holds(self) -> bool | None:
        """By the rows read so far; None where they do not tell, or disagree."""
        verdicts = {votes.verdict for check in self._signs.values() for votes in vars(check).values()} - {0}
        return verdicts == {1} if len(verdicts) == 1 else None

    def rows(self, progress: Callable[[float], None]) -> Iterator[tuple[str, Telemetry]]:
        """Raises at the end if the file as a whole cannot be trusted, so commit only after it."""
        layout = self._layout
        found = layout.signals.values()
        numbers = [column for signal in found if not signal.is_list for column in signal.present]
        numbers += [signal.validity for signal in found if signal.validity is not None]
        lists = [signal.present[0] for signal in found if signal.is_list]
        others = [column for column in (layout.time, layout.date, layout.vehicle) if column is not None]
        single = {c for name, own in layout.signals.items() if SIGNALS[name].dimension for c in own.present}
        for batch in layout.table.batches(list(dict.fromkeys(numbers)), lists, others, single):
            self.report.unreadable += len(batch.torn)
            self.report.add_faults(batch.torn)
            if len(batch.rows):
                for vehicle_id, rows in self._split(batch):
                    self._signs[vehicle_id].add(rows)
                    self.report.rows += len(rows)
                    yield vehicle_id, rows
            progress(batch.share_read)
        self._finish()

    def _split(self, batch: RowBatch) -> Iterator[tuple[str, Telemetry]]:
        vehicles = self._vehicles(batch)
        time = self._times.read(batch, vehicles)
        rows = Telemetry(time, self.values.read(batch, ~np.isnat(time)))
        self._has_values |= {n for n in ("current_a", "voltage_v") if np.isfinite(rows.column(n)).any()}
        for column, junk in batch.junk.items():
            self._junk[column] += len(np.unique(junk.at))
            self.report.add_faults(junk.faults(batch.rows, self._layout.table.name(column)))
            signal = next(
                (name for name, found in self._layout.signals.items() if column in found.columns), None
            )
            self.report.masked.update({signal: len(junk.at)} if signal else {})
        readable = ~self._reject(batch, np.isnat(rows.time), self._layout.time, "a time")
        if vehicles is None:
            assert self._options.vehicle is not None
            if readable.any():
                yield self._options.vehicle, rows if readable.all() else rows.rows(readable)
            return
        assert self._layout.vehicle is not None
        readable &= ~self._reject(
            batch, readable & vehicles.is_null().to_numpy(), self._layout.vehicle, "a vehicle"
        )
        groups = (
            vehicles.to_frame("id")
            .with_row_index()
            .filter(readable)
            .group_by("id", maintain_order=True)
            .all()
        )
        for vehicle_id, own in zip(groups["id"], groups["index"], strict=True):
            try:
                check_vehicle_id(vehicle_id)
            except InputError as error:
                raise InputError(
                    f"{self._path}, {self.report.row_word} {batch.rows[own[0]]}: {error}"
                ) from None
            yield vehicle_id, rows if len(own) == len(rows) else rows.rows(own.to_numpy())

    def _vehicles(self, batch: RowBatch) -> pl.Series | None:
        """Each row's vehicle, or None if --vehicle names them all."""
        if self._layout.vehicle is None:
            return None
        column = batch.others[self._layout.vehicle]
        if column.dtype.is_nested() or column.dtype == pl.Binary:
            raise InputError(f"{self._path}: the vehicle column holds {column.dtype}. Save it as text.")
        runs = column.cast(pl.String).rle().struct.unnest()
        ids = runs["value"].str.strip_chars().str.replace_all("\u00a0", " ", literal=True)
        # An apostrophe is what keeps a spreadsheet from running such an id as a formula.
        ids = (
            ids.str.strip_suffix(".0") if column.dtype.is_float() else ids.str.replace(r"^'('*[=+@-])", "$1")
        )
        # A broken character would else make its row another vehicle's.
        ids = ids.set(ids.str.contains("^$|\ufffd").fill_null(False), None)
        ids = ids.gather(np.repeat(np.arange(len(runs)), runs["len"].to_numpy()))
        if self._options.vehicle is None:
            return ids
        self._named.update(ids.drop_nulls().unique())
        if len(self._named) > 1:
            raise InputError(
                f"{self._path}: it holds several vehicles, such as {sorted(self._named)[:2]}, which "
                "--vehicle would mix into one. Leave --vehicle out."
            )
        return None

    def _reject(self, batch: RowBatch, rejected: Mask, column: int, meant: str) -> Mask:
        self.report.unreadable += int(rejected.sum())
        name, values = self._layout.table.name(column), batch.others[column]
        for at in np.flatnonzero(rejected)[:_FAULTS_A_BATCH]:
            text = values.slice(int(at), 1).cast(pl.String, strict=False)[0]
            reason = (
                f"{text[:40]!r} in column {name!r} is not {meant}" if text else f"column {name!r} is empty"
            )
            self.report.add_faults([Fault(int(batch.rows[at]), reason)])
        return rejected

    def _finish(self) -> None:
        report, table = self.report, self._layout.table
        total = report.rows + report.unreadable
        if not total:
            raise NotTelemetry(self._path, "there are no rows below the header", "Export it again.")
        bad = max(report.unreadable, *self._junk.values(), 0)
        if bad == total or bad > max(_ALWAYS_BORNE, _MOST_UNREADABLE_SHARE * total):
            raise InputError(
                f"{report.where(report.faults[0])}, and {bad:,} of its {total:,} rows have such a fault. "
                "Correct them, or describe the file in a mapping (docs/reference/formats.md). "
                "Nothing was stored."
            )
        # People fill the native columns themselves; a device's format has its own units.
        if self._layout.format.name == "native" and (doubt := self.values.doubt()):
            raise InputError(f"{self._path}: {doubt} Nothing was stored.")
        report.masked += self.values.masked
        report.notes = [*table.sheet.notes(), *self._times.notes(), *self.values.notes()]
        if self._layout.format.name == "native" and (unread := self._layout.unread()):
            more = ", ..." * (len(unread) > _UNREAD_NAMED)
            report.notes.append(
                f"Left out, as not native: {', '.join(map(repr, unread[:_UNREAD_NAMED]))}{more}."
            )
        for name in sorted({"current_a", "voltage_v"} - self._has_values):
            self.warnings.append(
                f"{self._path}: {name} has no valid value. Check its unit: --unit states it."
            )
        for vehicle_id, check in self._signs.items():
            self._judge_sign(vehicle_id, check)

    def _judge_sign(self, vehicle_id: str, check: SignCheck) -> None:
        if not (against := check.against()):
            return
        sign = self.values.sign
        other = "charge-positive" if sign == "discharge-positive" else "discharge-positive"
        seen = " and ".join(against)
        finding = f"{self._path}: the current's sign is declared {sign}, but for {vehicle_id} {seen}."
        if check.is_reversed() and self._options.current_sign is None:
            raise InputError(
                f"{finding} Import it with --current-sign {other}, or insist with --current-sign {sign}. "
                "Nothing was stored."
            )
        self.warnings.append(f"{finding} If that is wrong, import it again with --current-sign {other}.")
