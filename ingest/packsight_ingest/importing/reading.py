"""Read one file as each vehicle's rows in the native signals, and judge whether it can be trusted."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from packsight_ingest.formats import ColumnLayout
from packsight_ingest.formats.mapping import NATIVE_FORMAT, REQUIRED_SIGNALS
from packsight_ingest.importing.joining import RowJoiner
from packsight_ingest.importing.merge_check import MergeCheck
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.pack_voltage import LOST_WITHOUT_VOLTAGE, with_sum_of_cells
from packsight_ingest.importing.report import MAX_FAULTS_KEPT, FileReport
from packsight_ingest.importing.times.column import TimeReader
from packsight_ingest.importing.values import ValueReader
from packsight_ingest.importing.vehicle_ids import read_vehicle_ids, rows_by_vehicle
from packsight_ingest.readers import Fault, NotTelemetry, RowBatch
from packsight_ingest.readers.limits import LIMITS
from packsight_ingest.readers.sheet import MAX_QUOTED_CHARACTERS
from packsight_ingest.store import check_vehicle_id
from packsight_models.numerics.arrays import Mask
from packsight_models.preprocessing.alignment import align_to_current
from packsight_models.protocol.current_sign import SIGN_SIGNALS, SignCheck, unanimous_verdict
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import SIGNALS, Telemetry

_MAX_FAULTY_FRACTION = 0.2
"""With more faulty rows than this, the file is not what its format says. Chosen by judgement."""
_FAULTY_ROWS_ALWAYS_ALLOWED = 3
"""So that a cut-off last line does not refuse a short file. Chosen by judgement."""
_MAX_UNUSED_COLUMNS_NAMED = 8


class FileReader:
    """Reads one file whose format has been recognised.

    Attributes:
        report: The counts and faults so far. It is complete once `rows` has ended.
        warnings: Sentences about data that can be stored but may be wrong.
        times: The reader of the time column.
        values: The reader of the signals, which knows the units and the sign in use.
    """

    def __init__(self, layout: ColumnLayout, options: ImportOptions) -> None:
        self._layout = layout
        self._options = options
        self._path = layout.table.path
        self.times = TimeReader(layout, options)
        self.values = ValueReader(layout, options.current_sign, options.units)
        self.report = FileReport(self._path, layout.format.name, layout.table.sheet.row_word)
        self.warnings: list[str] = []
        self._sign_checks: dict[str, SignCheck] = defaultdict(SignCheck)
        self._merge_check = MergeCheck()
        self._summed_cell_count = 0
        self._vehicle_ids_in_file: set[str] = set()
        self._non_numeric_rows_by_column: Counter[int] = Counter()
        self._required_signals_seen: set[str] = set()
        if options.vehicle is None and layout.vehicle_column is None:
            raise InputError(
                f"{self._path}: it has no vehicle column. Name it with --vehicle ID or --vehicle-from."
            )

    @property
    def sign_holds(self) -> bool | None:
        """Whether the rows so far confirm the current's sign; None if they do not tell, or disagree."""
        return unanimous_verdict(self._sign_checks.values())

    def rows(self, progress: Callable[[float], None]) -> Iterator[tuple[str, Telemetry]]:
        """Yield each vehicle's id and readable rows, batch by batch.

        Args:
            progress: Is called after each batch with the fraction of the file that has been read.

        Raises:
            InputError: The file cannot be trusted. Some checks need the whole file, so this may come after
                the last rows: commit nothing until the iteration has ended.
        """
        parts = self._rows_as_written(progress)
        if self._layout.format.join_rows:
            parts = self._join(parts)
        for vehicle_id, rows in parts:
            if "voltage_v" not in self._layout.signals:
                rows = self._with_sum_of_cells(rows)
            self._required_signals_seen.update(
                name for name in REQUIRED_SIGNALS if np.isfinite(rows.column(name)).any()
            )
            self._sign_checks[vehicle_id].add(sign_evidence(rows))
            yield vehicle_id, rows

        self._check_enough_is_readable()
        self._check_rows_stay_apart()
        self._check_units()
        self._complete_report()
        self._warn_of_absent_signals()
        for vehicle_id, sign_check in self._sign_checks.items():
            self._check_sign(vehicle_id, sign_check)

    def _rows_as_written(self, progress: Callable[[float], None]) -> Iterator[tuple[str, Telemetry]]:
        for batch in self._batches():
            self.report.unreadable += len(batch.malformed_rows)
            self.report.add_faults(batch.malformed_rows)
            if len(batch.row_numbers):
                for vehicle_id, rows in self._read_batch(batch):
                    self._merge_check.add(rows)
                    self.report.rows += len(rows)
                    yield vehicle_id, rows
            progress(batch.fraction_read)

    def _join(self, parts: Iterator[tuple[str, Telemetry]]) -> Iterator[tuple[str, Telemetry]]:
        joiners: dict[str, RowJoiner] = defaultdict(RowJoiner)
        reading_count = 0
        for vehicle_id, rows in parts:
            reading_count += joiners[vehicle_id].add(rows)
            if reading_count > LIMITS.joined_readings:
                raise InputError(
                    f"{self._path}: it has over {LIMITS.joined_readings:,} readings to join into rows, "
                    "which is the limit. Split it into shorter periods."
                )
        for vehicle_id, joiner in joiners.items():
            for rows in joiner.joined():
                yield vehicle_id, rows

    def _with_sum_of_cells(self, rows: Telemetry) -> Telemetry:
        rows = with_sum_of_cells(rows, self._options.spec.series)
        if np.isfinite(rows.column("voltage_v")).any():
            self._summed_cell_count = rows.signals["cell_voltage_v"].shape[1]
        return rows

    def _batches(self) -> Iterator[RowBatch]:
        """Ask the table for the columns that the format reads."""
        layout = self._layout
        value_columns: list[int] = []
        companion_columns = []
        list_columns = []
        float32_columns: set[int] = set()
        for name, signal in layout.signals.items():
            if signal.is_list:
                list_columns.append(signal.first_column)
            else:
                value_columns += signal.present_columns
            companion_columns += [
                column for column in (signal.validity_column, signal.discharge_column) if column is not None
            ]
            if SIGNALS[name].dimension:
                float32_columns.update(signal.present_columns)
        raw_columns = (layout.time_column, layout.date_column, layout.day_column, layout.vehicle_column)
        return layout.table.batches(
            number_columns=list(dict.fromkeys(value_columns + companion_columns)),
            list_columns=list_columns,
            raw_columns=[column for column in raw_columns if column is not None],
            float32_columns=float32_columns,
        )

    def _read_batch(self, batch: RowBatch) -> Iterator[tuple[str, Telemetry]]:
        vehicle_ids = self._vehicle_ids(batch)
        time = self.times.read(batch, vehicle_ids)
        has_time = ~np.isnat(time)
        rows = Telemetry(time, self.values.read(batch, has_time))

        self._report_non_numeric(batch)
        self._report_unreadable(batch, ~has_time, self._layout.time_column, expected="a time")

        if vehicle_ids is not None:
            yield from self._split_by_vehicle(batch, rows, vehicle_ids, has_time)
        elif has_time.any():
            assert self._options.vehicle is not None
            yield self._options.vehicle, rows if has_time.all() else rows.rows(has_time)

    def _vehicle_ids(self, batch: RowBatch) -> pl.Series | None:
        """Return each row's vehicle, or None if `--vehicle` names them all."""
        if self._layout.vehicle_column is None:
            return None
        vehicle_ids = read_vehicle_ids(batch.raw[self._layout.vehicle_column], self._path)
        if self._options.vehicle is None:
            return vehicle_ids
        self._vehicle_ids_in_file.update(vehicle_ids.drop_nulls().unique())
        if len(self._vehicle_ids_in_file) > 1:
            examples = sorted(self._vehicle_ids_in_file)[:2]
            raise InputError(
                f"{self._path}: it holds several vehicles, such as {examples}, which "
                "--vehicle would mix into one. Leave --vehicle out or, if they are no vehicles' ids, give "
                "--column vehicle= to pass over their column."
            )
        return None

    def _split_by_vehicle(
        self, batch: RowBatch, rows: Telemetry, vehicle_ids: pl.Series, has_time: Mask
    ) -> Iterator[tuple[str, Telemetry]]:
        assert self._layout.vehicle_column is not None
        has_id = vehicle_ids.is_not_null().to_numpy()
        self._report_unreadable(batch, has_time & ~has_id, self._layout.vehicle_column, expected="a vehicle")
        for vehicle_id, indices in rows_by_vehicle(vehicle_ids, has_time & has_id):
            try:
                check_vehicle_id(vehicle_id)
            except InputError as error:
                fault = Fault(int(batch.row_numbers[indices[0]]), str(error))
                raise InputError(self.report.where(fault)) from None
            yield vehicle_id, rows if len(indices) == len(rows) else rows.rows(indices)

    def _report_non_numeric(self, batch: RowBatch) -> None:
        """Note the values that are no numbers. They count as masked, and their rows are kept."""
        for column, non_numeric in batch.non_numeric.items():
            self._non_numeric_rows_by_column[column] += len(np.unique(non_numeric.indices))
            self.report.add_faults(non_numeric.faults(batch.row_numbers, self._layout.table.name(column)))
            for name, signal in self._layout.signals.items():
                if column in signal.columns:
                    self.report.masked[name] += len(non_numeric.indices)
                    break

    def _report_unreadable(self, batch: RowBatch, is_unreadable: Mask, column: int, expected: str) -> None:
        """Note the rows that are left out because `column` does not hold what is `expected`."""
        self.report.unreadable += int(is_unreadable.sum())
        name = self._layout.table.name(column)
        for index in np.flatnonzero(is_unreadable)[:MAX_FAULTS_KEPT]:
            text = batch.raw[column].slice(int(index), 1).cast(pl.String, strict=False)[0]
            if text:
                reason = f"{text[:MAX_QUOTED_CHARACTERS]!r} in column {name!r} is not {expected}"
            else:
                reason = f"column {name!r} is empty"
            self.report.add_faults([Fault(int(batch.row_numbers[index]), reason)])

    def _check_enough_is_readable(self) -> None:
        report = self.report
        total_rows = report.rows + report.unreadable
        if not total_rows:
            raise NotTelemetry(self._path, "there are no rows below the header", "Export it again.")
        faulty_rows = max([report.unreadable, *self._non_numeric_rows_by_column.values()])
        allowed_rows = max(_FAULTY_ROWS_ALWAYS_ALLOWED, _MAX_FAULTY_FRACTION * total_rows)
        if faulty_rows == total_rows or faulty_rows > allowed_rows:
            raise InputError(
                f"{report.where(report.faults[0])}, and {faulty_rows:,} of its {total_rows:,} rows have such "
                "a fault. Correct them, or describe the file in a mapping (docs/reference/formats.md). "
                "Nothing was stored."
            )

    def _check_rows_stay_apart(self) -> None:
        check = self._merge_check
        if check.loses_most_rows and not self._options.merge_rows:
            column_name = self._layout.table.name(self._layout.time_column)
            raise InputError(
                f"{self._path}: column {column_name!r} gives many rows the same time, so {check.row_count:,} "
                f"rows would be merged into {check.row_count - check.lost_count:,}. Name a finer time with "
                "--column time=HEADER, or the vehicles' ids with --column vehicle=HEADER, or keep only the "
                "last row of each time with --merge-rows. Nothing was stored."
            )

    def _check_units(self) -> None:
        # People fill the native columns themselves, whereas a device always writes the units of its format.
        if self._layout.format.name == NATIVE_FORMAT:
            problem = self.values.unit_problem()
            if problem:
                raise InputError(f"{self._path}: {problem} Nothing was stored.")

    def _warn_of_absent_signals(self) -> None:
        for name in REQUIRED_SIGNALS:
            if name in self._required_signals_seen:
                continue
            if self.report.masked[name]:
                cause = f"{name} has no valid value. Check its unit: --unit states it."
            elif name in self._layout.signals:
                column_name = self._layout.table.name(self._layout.signals[name].first_column)
                cause = f"{column_name} is absent. Add it to the telemetry configuration."
            else:
                cause = "it has no pack voltage, nor that of every cell. Have the logger record it."
            loss = f" {LOST_WITHOUT_VOLTAGE}" if name == "voltage_v" else ""
            self.warnings.append(f"{self._path}: {cause}{loss}")

    def _complete_report(self) -> None:
        self.report.masked += self.values.masked
        self.report.notes = [*self._layout.table.sheet.notes(), *self.times.notes(), *self.values.notes()]
        if self._layout.format.join_rows:
            self.report.notes.append("Readings in rows of their own were joined to the nearest current.")
        if self._summed_cell_count:
            self.report.notes.append(
                f"There is no pack voltage, so voltage_v is the sum of the {self._summed_cell_count} cells. "
                "If the pack has more, state them with --series."
            )
        unused_names = self._layout.unused_names()
        # A device's file always has other columns, but in a native file one may be a misspelt signal.
        if unused_names and self._layout.format.name == NATIVE_FORMAT:
            shown = [repr(name) for name in unused_names[:_MAX_UNUSED_COLUMNS_NAMED]]
            if len(unused_names) > len(shown):
                shown.append("...")
            self.report.notes.append(f"Left out, as not native: {', '.join(shown)}.")

    def _check_sign(self, vehicle_id: str, sign_check: SignCheck) -> None:
        """Refuse a sign that all the evidence contradicts, unless the user stated it; else only warn."""
        objections = sign_check.objections()
        if not objections:
            return
        sign = self.values.sign
        opposite = "charge-positive" if sign == "discharge-positive" else "discharge-positive"
        finding = (
            f"{self._path}: the current's sign is declared {sign}, "
            f"but for {vehicle_id} {' and '.join(objections)}."
        )
        is_reversed = unanimous_verdict([sign_check]) is False and not sign_check.is_thin
        if is_reversed and self._options.current_sign is None:
            raise InputError(
                f"{finding} Import it with --current-sign {opposite}, or insist with --current-sign {sign}. "
                "Nothing was stored."
            )
        self.warnings.append(f"{finding} If that is wrong, import it again with --current-sign {opposite}.")


def sign_evidence(rows: Telemetry) -> Telemetry:
    """Select the signals that show the current's sign, with readings in rows of their own moved beside it."""
    signals = {name: rows.column(name) for name in SIGN_SIGNALS}
    if "voltage_v" not in rows.signals and "cell_voltage_v" in rows.signals:
        signals["cell_voltage_min_v"] = np.fmin.reduce(rows.signals["cell_voltage_v"], axis=1)
    evidence = Telemetry(rows.time, signals)
    if not np.isnan(evidence.column("current_a")).any():
        return evidence
    return align_to_current(evidence.rows(np.argsort(rows.time, kind="stable")))
