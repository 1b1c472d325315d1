"""Settle the current's sign and unit, and the unit of elapsed time, from a trial reading."""

from typing import Any

import numpy as np

from packsight_ingest.formats import CurrentSign, Format
from packsight_ingest.importing.inference import scales
from packsight_ingest.importing.inference.findings import Findings
from packsight_ingest.importing.inference.known_signs import KnownSigns, SignNotYetKnown
from packsight_ingest.importing.inference.selection import Selection
from packsight_ingest.importing.inference.time_columns import TimeChoice, describe_elapsed
from packsight_ingest.importing.inference.trial import Trial, read_on_trial
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.times.origin import find_origin
from packsight_ingest.readers import Table
from packsight_models.protocol.units import units_of

# These were chosen by judgement.
_HIGH_CURRENT_PERCENTILE = 95
_MAX_STEP_IN_SECONDS = 60.0
_MIN_STEP_IN_MILLISECONDS = 1000.0
"""Elapsed times with steps between these two are in seconds only if the steps are whole minutes."""


class PhysicsCheck:
    """Completes the document of one file's mapping."""

    def __init__(
        self, document: dict[str, Any], selection: Selection, options: ImportOptions, findings: Findings
    ) -> None:
        self._document = document
        self._selection = selection
        self._options = options
        self._findings = findings
        self._current = selection.chosen["current_a"]
        self._entry = document["signals"]["current_a"]

    def settle(self, table: Table, time: TimeChoice, known_signs: KnownSigns) -> None:
        """Fill in what the values show, and add a question to the findings for what they do not.

        Raises:
            InputError: The file cannot be read.
            SignNotYetKnown: See `KnownSigns.may_wait`.
        """
        unit_is_known = "current_a" in self._options.units or self._current.name.unit("current_a") is not None
        if self._decode_raw_counts():
            unit_is_known = True
        high = float(np.percentile(np.abs(self._current.numbers), _HIGH_CURRENT_PERCENTILE))
        if not unit_is_known:
            # The first guess only has to keep the readings within a sensor's limits.
            self._entry["unit"] = scales.current_units(self._evidence(high, implied_capacity=None))[0]

        is_relative = self._document["time"]["spelling"].startswith(("elapsed", "time_of_day"))
        origin = find_origin(table, self._options)
        lacks_start = is_relative and self._options.start is None and not (origin and origin.has_clock)
        trial = read_on_trial(table, Format.model_validate(self._document), self._options, lacks_start)

        capacity_ah = trial.balance.capacity_ah
        if time.step_of_unknown_unit is not None:
            time_unit = self._settle_time_unit(time.step_of_unknown_unit, capacity_ah)
            # The trial took the times for milliseconds.
            capacity_ah = capacity_ah and capacity_ah * (1000 if time_unit == "s" else 1)
        if not unit_is_known:
            factor = units_of("current_a")[self._entry["unit"]].factor
            self._settle_current_unit(self._evidence(high, capacity_ah and capacity_ah / factor))
        self._settle_sign(trial, known_signs)

    def _decode_raw_counts(self) -> bool:
        """Undo the offsets of a platform that exports a protocol's fields as they were sent."""
        signals = self._document["signals"]
        zero = scales.raw_current_zero(self._current)
        if (
            zero is None
            or signals.get("voltage_v", {}).get("unit") != "0.1V"
            or "current_a" in self._options.units
        ):
            return False
        self._entry |= {"unit": "0.1A", "offset": -zero, "invalid": [0]}
        self._findings.remarks["current_a"].append(f"with {zero:g} for 0 A")
        for signal in list(self._findings.assumed_units):
            if "temperature" in signal and signals[signal]["unit"] == "degC":
                signals[signal]["offset"] = scales.BYTE_TEMPERATURE_OFFSET
                self._findings.remarks[signal].append(f"with {-scales.BYTE_TEMPERATURE_OFFSET:g} for 0 °C")
            elif signal == "odometer_km":
                signals[signal]["unit"] = "0.1km"
        return True

    def _evidence(self, high: float, implied_capacity: float | None) -> scales.CurrentEvidence:
        signals = self._document["signals"]
        return scales.CurrentEvidence(
            high=high,
            is_whole=self._current.is_whole,
            implied_capacity=implied_capacity,
            rated_ah=self._options.spec.rated_ah,
            pack_v=self._selection.pack_v,
            voltage_unit=signals.get("voltage_v", {}).get("unit"),
        )

    def _settle_time_unit(self, step: float, capacity_if_ms_ah: float | None) -> str:
        low_ah, high_ah = scales.capacity_range_ah(self._options.spec.rated_ah)
        units = []
        if capacity_if_ms_ah:
            capacities_ah = {"ms": capacity_if_ms_ah, "s": 1000 * capacity_if_ms_ah}
            units = [unit for unit, capacity_ah in capacities_ah.items() if low_ah < capacity_ah < high_ah]
        if len(units) != 1:
            is_whole_minutes = step % 60 == 0 and step % _MIN_STEP_IN_MILLISECONDS != 0
            units = ["s"] if step <= _MAX_STEP_IN_SECONDS else ["s", "ms"] if is_whole_minutes else ["ms"]
            self._findings.remarks["time"].append(f"judged by its steps of {step:g}")
        if len(units) > 1:
            self._findings.questions.append(
                f"the times in {self._findings.columns['time']!r} rise by {step:g} a row, which may be "
                "seconds or milliseconds. Say which with --unit time=s or --unit time=ms."
            )
        self._document["time"]["spelling"] = f"elapsed_{units[0]}"
        self._findings.remarks["time"].insert(0, describe_elapsed(units[0]))
        return units[0]

    def _settle_current_unit(self, evidence: scales.CurrentEvidence) -> None:
        units = scales.current_units(evidence)
        self._entry["unit"] = units[0]
        if len(units) > 1 and evidence.high:
            advice = ", or give --rated-ah" if evidence.implied_capacity and not evidence.rated_ah else ""
            self._findings.questions.append(
                f"values such as {evidence.high:g} in {self._current.name.text!r} do not show their unit. "
                f"State it with --unit current_a={'|'.join(units)}{advice}."
            )
        elif not (evidence.implied_capacity and evidence.rated_ah):
            self._findings.assumed_units.append("current_a")

    def _settle_sign(self, trial: Trial, known_signs: KnownSigns) -> None:
        name = self._current.name.text
        sign = self._options.current_sign
        source = "as stated"
        if "discharge_column" in self._entry:
            return
        if sign is None and trial.lacks_sign:
            self._findings.questions.append(
                f"the current in {name!r} keeps one sign while the SoC both rises and falls, so it does "
                "not tell charging from discharging. Export a signed current, or name one with "
                "--column current_a=HEADER."
            )
            return
        if sign is None and trial.sign is not None and not trial.sign_check.is_thin:
            sign = known_signs.by_column[name] = trial.sign
            source = "as the values show"
        if sign is None and name in known_signs.by_column:
            sign = known_signs.by_column[name]
            source = "as the values show"
        if sign is None:
            if known_signs.may_wait:
                raise SignNotYetKnown
            sign = self._unclear_sign(trial)
            source = "as the values suggest" if trial.sign else "as assumed"
        self._entry["sign"] = sign
        self._findings.remarks["current_a"].append(f"{sign} {source}")

    def _unclear_sign(self, trial: Trial) -> CurrentSign:
        """Go by thin evidence with a warning, and ask if there is none."""
        name = self._current.name.text
        sign = trial.sign or "charge-positive"
        if trial.sign is None and trial.sign_matters:
            self._findings.questions.append(
                f"neither the voltage nor the SoC shows whether the current in {name!r} is positive "
                "when charging. Give --current-sign charge-positive or --current-sign discharge-positive."
            )
        elif trial.signs_seen:
            self._findings.warnings.append(
                f"the log has little to show its current's sign, which was taken as {sign}. "
                "If that is wrong, import it again with --current-sign."
            )
        return sign
