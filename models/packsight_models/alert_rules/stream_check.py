"""Give a live sender's rows the checks that an import gives a file: units, invalid values and the sign.

The server runs this on every batch, and the agent on every row. docs/operators/live-checks.md describes it.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.alert_rules.stream_sign import StreamSign
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.protocol.invalid_codes import invalid_values, mask_invalid
from packsight_models.protocol.signals import SIGNALS, Telemetry
from packsight_models.protocol.stream_units import SignalMemory, to_native_unit, unit_problem
from packsight_models.protocol.timestamps import HOUR_S, unix_seconds
from packsight_models.protocol.units import native_unit

FORMAT_VERSION = 1

_TEMPERATURES = tuple(name for name, signal in SIGNALS.items() if signal.unit == "degC")
_VOLTAGES = tuple(name for name, signal in SIGNALS.items() if signal.unit == "V")
_ESSENTIAL_SIGNALS = ("current_a", "bms_soc", *_VOLTAGES, *_TEMPERATURES)
"""A batch is refused for the unit of one of these. Any other signal is only masked."""

# These were chosen by judgement.
_MIN_OUTAGE_ROWS = 10
_MIN_OUTAGE_S = 120.0
"""Codes are routine while a BMS wakes. A signal is reported once it has been invalid for this long."""
_BURNING_C = 80.0
"""Sensors may give anything in a pack this hot, so its rows are never refused."""
_MAX_WARNING_LENGTH = 400
"""The server refuses an agent's status that has a longer text."""
_REPEAT_FINDING_S = HOUR_S
"""While a problem lasts, its alert is extended this often."""


@dataclass(frozen=True)
class CheckedRows:
    """The outcome for one batch."""

    rows: Telemetry
    """The rows in native units. Invalid values are still in them, since storing masks those."""
    converted: dict[str, str]
    """The unit that each converted signal came in."""
    masked: dict[str, int]
    """The number of invalid values, by signal."""
    warnings: list[str]
    findings: list[Finding]
    """The alerts to raise or extend."""
    refusal: str | None = None
    """Why the batch must not be stored. The safety rules should still see its `rows`."""

    def receipt(self) -> dict[str, Any]:
        """Return what there is to tell the sender, as further fields of its receipt."""
        fields = {"converted": self.converted, "masked": self.masked, "warnings": self.warnings}
        return {name: value for name, value in fields.items() if value}


@dataclass
class _Outage:
    """A run of batches in which most values of one signal are invalid."""

    since_s: float
    example: float
    rows: int = 0
    is_long: bool = False


@dataclass
class StreamCheck:
    """What is known of one sender. Its fields are stored as JSON."""

    signals: dict[str, SignalMemory] = field(default_factory=dict)
    masked: dict[str, int] = field(default_factory=dict)
    """The number of invalid values in all batches, by signal."""
    outages: dict[str, _Outage] = field(default_factory=dict)
    refusal: str | None = None
    """Why the last batch was refused, if it was."""
    hottest_c: float | None = None
    """The highest valid temperature in the last batch that had one."""
    sign: StreamSign = field(default_factory=StreamSign)
    reported_s: dict[str, float] = field(default_factory=dict)
    """When each of the present problems was last made a finding."""

    @classmethod
    def from_dict(cls, saved: dict[str, Any] | None) -> Self:
        """Go on from what `to_dict` gave. With nothing, or with another version's, start afresh."""
        if not saved or saved["version"] != FORMAT_VERSION:
            return cls()
        return cls(
            signals={name: SignalMemory(**memory) for name, memory in saved["signals"].items()},
            masked=dict(saved["masked"]),
            outages={name: _Outage(**outage) for name, outage in saved["outages"].items()},
            refusal=saved["refusal"],
            hottest_c=saved["hottest_c"],
            sign=StreamSign(**saved["sign"]),
            reported_s=dict(saved["reported_s"]),
        )

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "version": FORMAT_VERSION,
            "signals": {name: vars(memory) for name, memory in self.signals.items()},
            "outages": {name: vars(outage) for name, outage in self.outages.items()},
            "sign": vars(self.sign),
        }

    @property
    def converted(self) -> dict[str, str]:
        """The unit of each signal that is being converted."""
        return {
            name: memory.unit for name, memory in self.signals.items() if memory.unit != native_unit(name)
        }

    @property
    def warnings(self) -> list[str]:
        """A sentence for each problem that stands."""
        return [problem.message for problem in self._problems(now_s=0.0).values()]

    def check(self, rows: Telemetry, now_s: float) -> CheckedRows:
        """Check the sender's next rows, which are in time order.

        Args:
            rows: The rows as they were sent.
            now_s: The Unix time to give to findings, since the sender's own clock may be wrong.
        """
        memories = {name: replace(memory) for name, memory in self.signals.items()}
        signals = {}
        units = {}
        for name, raw in rows.signals.items():
            signals[name], units[name] = to_native_unit(name, raw, memories)
        native = Telemetry(rows.time, signals)
        invalid = invalid_values(signals)
        valid = mask_invalid(native) if invalid else native
        converted = {name: unit for name, unit in units.items() if unit != native_unit(name)}
        self._note_temperature(valid)

        unit_problems = self._unit_problems(signals, {name: units[name] for name in (*invalid, *converted)})
        self.refusal = " ".join(unit_problems.values()) or None
        if self.refusal is None:
            self.signals = memories
            self._count_invalid(native, invalid)
            self.sign.add(valid)
        elif "current_a" in unit_problems:
            # Milliamps that happen to be within a sensor's range would raise a false alarm.
            native = Telemetry(rows.time, signals | {"current_a": np.full(len(rows), np.nan)})
        return CheckedRows(
            rows=native,
            converted=converted,
            masked={name: int(is_invalid.sum()) for name, is_invalid in invalid.items()},
            warnings=self.warnings,
            findings=self._due_findings(now_s),
            refusal=self.refusal and f"{self.refusal} Nothing was stored.",
        )

    def _note_temperature(self, valid: Telemetry) -> None:
        readings = [valid.signals[name] for name in _TEMPERATURES if name in valid.signals]
        highest = [float(np.nanmax(values)) for values in readings if np.isfinite(values).any()]
        self.hottest_c = max(highest, default=self.hottest_c)

    def _unit_problems(self, signals: dict[str, Floats], units: dict[str, str]) -> dict[str, str]:
        """Say what is wrong with each of the doubtful signals, whose units are given."""
        if self.hottest_c is not None and self.hottest_c >= _BURNING_C:
            return {}
        essential = [name for name in units if name in _ESSENTIAL_SIGNALS]
        problems = {name: unit_problem(name, signals[name], units[name]) for name in essential}
        return {name: problem for name, problem in problems.items() if problem}

    def _count_invalid(self, rows: Telemetry, invalid: dict[str, Mask]) -> None:
        for name, is_invalid in invalid.items():
            self.masked[name] = self.masked.get(name, 0) + int(is_invalid.sum())
        # A BMS that reads the pack at 0 V is asleep, which is no fault of any one signal.
        is_awake = (rows.column("voltage_v") != 0) & ~np.isnat(rows.time)
        for name in (invalid.keys() | self.outages.keys()) & rows.signals.keys():
            values = rows.signals[name][is_awake]
            is_invalid = invalid[name][is_awake] if name in invalid else np.zeros(values.shape, bool)
            sent_count = np.count_nonzero(~np.isnan(values))
            if is_invalid.sum() > sent_count / 2:
                self._extend_outage(name, unix_seconds(rows.time[is_awake]), values[is_invalid][0])
            elif sent_count:
                self.outages.pop(name, None)

    def _extend_outage(self, name: str, time_s: Floats, example: float) -> None:
        # JSON cannot hold an infinity.
        outage = self.outages.setdefault(name, _Outage(float(time_s[0]), float(np.nan_to_num(example))))
        outage.rows += len(time_s)
        if outage.rows >= _MIN_OUTAGE_ROWS and abs(time_s[-1] - outage.since_s) >= _MIN_OUTAGE_S:
            outage.is_long = True

    def _problems(self, now_s: float) -> dict[str, Finding]:
        """Return the problems that stand, each under a key that stays the same while it lasts."""
        problems = {}
        if self.refusal:
            message = f"Its rows are refused: {self.refusal}"[:_MAX_WARNING_LENGTH]
            problems["refusal"] = input_finding(AlertKind.INVALID_DATA, Severity.WARNING, message, now_s)
        for name, outage in sorted(self.outages.items()):
            if outage.is_long:
                severity = Severity.WARNING if name in _ESSENTIAL_SIGNALS else Severity.INFO
                message = (
                    f"{name} has values such as {outage.example:g}, which are no readings in "
                    f"{native_unit(name)}, and are discarded."
                )
                problems[name] = input_finding(AlertKind.INVALID_DATA, severity, message, now_s)
        if self.sign.objection:
            severity = Severity.WARNING if self.sign.is_certain else Severity.INFO
            message = (
                f"current_a {'is' if self.sign.is_certain else 'may be'} reversed: {self.sign.objection}. "
                "It must be positive when charging."
            )
            problems[f"sign {severity}"] = input_finding(AlertKind.REVERSED_CURRENT, severity, message, now_s)
        return problems

    def _due_findings(self, now_s: float) -> list[Finding]:
        problems = self._problems(now_s)
        reported_s = {key: self.reported_s.get(key, -math.inf) for key in problems}
        due_keys = [key for key in problems if now_s - reported_s[key] >= _REPEAT_FINDING_S]
        self.reported_s = reported_s | dict.fromkeys(due_keys, now_s)
        return [problems[key] for key in due_keys]


def input_finding(kind: AlertKind, severity: Severity, message: str, now_s: float) -> Finding:
    """Describe a problem with what a vehicle sends. It has no series to plot."""
    return Finding(kind, severity, None, now_s, now_s, message, AlertEvidence("", [], []))
