"""The estimators that run on the vehicle, and their saved state (docs/methods/onboard.md)."""

import logging
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from packsight_models.alert_rules.findings import Finding
from packsight_models.alert_rules.safety.monitor import SafetyMonitor
from packsight_models.capacity.charge_curves import find_charge_curve
from packsight_models.deployment.bundle import ONBOARD_ESTIMATORS, Bundle
from packsight_models.numerics.arrays import Floats
from packsight_models.pack.bcr import FILTER_S, IDLE_C_RATE, MIN_BATCH_SOC_SPAN, nominal_balance_a
from packsight_models.preprocessing.charge_detection import ends_charge, is_charging
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import HOUR_S, unix_seconds
from packsight_models.soc.interface import SocState

log = logging.getLogger("packsight.edge")

# The figures below were chosen by judgement, and not fitted to data.
HANDOVER_S = 900.0
"""The logged time over which the SoC moves from an old bundle's estimate to a new one's."""

_CHARGE_SAMPLE_INTERVAL_S = 20.0
"""A charge is kept at this interval at most, since it is saved with the state every few seconds."""

_MIN_CHARGE_SAMPLES = 11
_MAX_CHARGE_SAMPLES = 3000

_INITIAL_CAPACITY_STD = 0.05
"""How far this pack's capacity may be from the profile's, as a share of rated capacity."""

_CAPACITY_DRIFT_PER_CHARGE = 0.002
"""The standard deviation of the capacity's change from one charge to the next, in the same unit."""


@dataclass
class OnboardState:
    """What is saved besides the SoC estimator's and the safety rules' state. The names are stored keys."""

    soc: float | None = None
    """The SoC that was last reported."""
    handover_s: float = 0.0
    """What remains of the handover to a new bundle."""
    time_s: float | None = None
    """The Unix time of the last row."""
    capacity_ah: float | None = None
    capacity_std: float = _INITIAL_CAPACITY_STD
    charge: list[list[float]] = field(default_factory=list)
    """The charge in progress, as rows of time, current, cell voltage and temperature."""
    filtered_c_rate: float = 0.0
    pack_ah: float = 0.0
    """The charge through the pack in the present balancing batch."""
    balanced_ah: list[float] = field(default_factory=list)
    """The charge that the balancer has added to each cell in the present batch."""
    bcr: list[float] | None = None
    """Each cell's zero-mean balancing current ratio, from the last batch that was long enough."""


class _CellSamples(NamedTuple):
    """Rows as the pack's mean cell sees them."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats


class _FinishedCharge(NamedTuple):
    end_row: int
    """The first row after the charge, among those being processed."""
    samples: _CellSamples


class OnboardEstimators:
    """One bundle's SoC estimator, capacity network and safety rules, and the balancing current ratio.

    Args:
        bundle: The models to run.
        pack: The vehicle's nameplate, with its rated capacity and its cells in series.
        method: The SoC estimator, if it is not to be the bundle's.
        saved: An earlier `to_dict()`. If that is of another bundle or method, these take over gradually.
    """

    def __init__(
        self, bundle: Bundle, pack: PackSpec, method: str | None, saved: dict[str, Any] | None
    ) -> None:
        assert pack.series
        assert pack.rated_ah
        self.bundle = bundle
        self.soc_estimator = ONBOARD_ESTIMATORS[method or bundle.method](bundle.profile)
        self.state = OnboardState()
        self._series = pack.series
        self._rated_ah = pack.rated_ah
        self._safety = SafetyMonitor(bundle.limits, pack.series, pack.rated_ah)
        self._soc_state: SocState | None = None
        if saved:
            self._resume(saved)

    def to_dict(self) -> dict[str, Any]:
        """Return the state as JSON would hold it."""
        return {
            "bundle": self.bundle.id,
            "method": self.soc_estimator.name,
            "memory": vars(self.state),
            "soc": self._soc_state.to_dict() if self._soc_state else None,
            "safety": self._safety.to_dict(),
        }

    def update(self, rows: Telemetry) -> tuple[Floats, list[Finding]]:
        """Take the next rows.

        Returns:
            The SoC at each row, which is NaN until there has been a voltage, and the safety rules' findings.

        Raises:
            InputError: The bundle's estimator gave no number. The rows can be given to another bundle.
        """
        try:
            soc = self._estimate(rows)
        except Exception:
            if self.bundle.id:
                raise
            # The generic bundle is the last resort, and no failure of an estimator may stop the safety rules.
            log.exception("The SoC estimator failed, and starts again.")
            self._soc_state = None
            self.state = OnboardState(time_s=float(unix_seconds(rows.time)[-1]))
            soc = np.full(len(rows), np.nan)
        return soc, self._safety.check(rows)

    def _estimate(self, rows: Telemetry) -> Floats:
        samples = _CellSamples(
            time_s=unix_seconds(rows.time),
            current_a=rows.column("current_a"),
            voltage_v=rows.column("voltage_v") / self._series,
            temperature_c=_mean_temperature_c(rows),
        )
        step_s = np.diff(samples.time_s, prepend=self.state.time_s or samples.time_s[0])
        step_s[(step_s < 0) | (step_s > MAX_STEP_S)] = 0.0
        step_ah = np.nan_to_num(step_s * samples.current_a / HOUR_S)

        soc = self._estimate_soc_and_capacity(samples, step_s)
        if self._soc_state:
            self._hand_over(soc, step_s, step_ah / self._soc_state.capacity_ah)
        self._update_bcr(rows, step_s, step_ah)
        self.state.time_s = float(samples.time_s[-1])
        return soc

    def _resume(self, saved: dict[str, Any]) -> None:
        self.state = OnboardState(**saved["memory"])
        self._safety.resume(saved["safety"])
        if saved["bundle"] == self.bundle.id and saved["method"] == self.soc_estimator.name:
            self._soc_state = SocState.from_dict(saved["soc"]) if saved["soc"] else None
        elif self.state.soc is not None:
            self._soc_state = self.soc_estimator.start(self.state.soc)
            self._soc_state.time_s = self.state.time_s or math.nan
            self.state.handover_s = HANDOVER_S
            # The old network's estimates must not outlive its withdrawal.
            self.state.capacity_ah = None
            self.state.capacity_std = _INITIAL_CAPACITY_STD

    def _estimate_soc_and_capacity(self, samples: _CellSamples, step_s: Floats) -> Floats:
        """Run the SoC estimator over the rows, and correct its capacity wherever a charge ends."""
        if self._soc_state is None:
            self._start_from_first_voltage(samples.voltage_v)
        charges = self._collect_charges(samples) if self.bundle.network else []
        soc = np.full(len(step_s), np.nan)
        if self._soc_state is None:
            return soc

        first_row = 0
        for charge in charges:
            rows = slice(first_row, charge.end_row)
            soc[rows] = self._run_soc_estimator(self._soc_state, samples, step_s, rows)
            self._update_capacity(self._soc_state, charge.samples)
            first_row = charge.end_row
        rows = slice(first_row, len(soc))
        soc[rows] = self._run_soc_estimator(self._soc_state, samples, step_s, rows)
        return soc

    def _start_from_first_voltage(self, voltage_v: Floats) -> None:
        known_v = voltage_v[np.isfinite(voltage_v)]
        if len(known_v):
            self._soc_state = self.soc_estimator.start(float(self.bundle.profile.soc_at(known_v)[0]))

    def _run_soc_estimator(
        self, soc_state: SocState, samples: _CellSamples, step_s: Floats, rows: slice
    ) -> Floats:
        if rows.stop > rows.start:
            # A clock that was put back must not stop the estimator until it has caught up.
            soc_state.time_s = min(soc_state.time_s, samples.time_s[rows.start] - step_s[rows.start])
        return self.soc_estimator.run(soc_state, *(column[rows] for column in samples)).soc

    def _hand_over(self, soc: Floats, step_s: Floats, soc_step: Floats) -> None:
        """Move the reported SoC towards the new estimator's, changing `soc` in place (eq. 1)."""
        state = self.state
        for row in range(len(soc)):
            if state.handover_s <= 0 or state.soc is None:
                break
            weight = min(step_s[row] / state.handover_s, 1.0)
            counted_soc = min(max(state.soc + soc_step[row], 0.0), 1.0)
            state.soc = float(counted_soc + weight * (soc[row] - counted_soc))
            state.handover_s -= float(step_s[row])
            soc[row] = state.soc
        if not np.isfinite(soc).all():
            raise InputError("Its estimator gave no number.")
        state.soc = float(soc[-1])

    def _collect_charges(self, samples: _CellSamples) -> list[_FinishedCharge]:
        """Add the rows to the charge in progress, and return each charge that ends among them."""
        finished = []
        for row, sample in enumerate(np.column_stack(samples).tolist()):
            time_s, current_a, _, _ = sample
            charge = self.state.charge
            since_last_s = time_s - charge[-1][0] if charge else 0.0
            if ends_charge(current_a, since_last_s, self._rated_ah) or len(charge) >= _MAX_CHARGE_SAMPLES:
                if len(charge) >= _MIN_CHARGE_SAMPLES:
                    finished.append(_FinishedCharge(row, _CellSamples(*np.array(charge).T)))
                self.state.charge = []
            is_sample_due = not self.state.charge or since_last_s >= _CHARGE_SAMPLE_INTERVAL_S
            # The first row of a pause is kept too, or the pause would be counted as charge.
            follows_charging = any(is_charging(kept[1], self._rated_ah) for kept in self.state.charge[-1:])
            if is_sample_due and (is_charging(current_a, self._rated_ah) or follows_charging):
                self.state.charge.append(sample)
        return finished

    def _update_capacity(self, soc_state: SocState, charge: _CellSamples) -> None:
        """Weigh the network's estimate from one charge against the capacity so far (eq. 2 and 3)."""
        network = self.bundle.network
        assert network
        prediction = network.judge([find_charge_curve(*charge, network.rated_ah)])
        measured_ah = float(prediction.share[0]) * network.rated_ah
        if not measured_ah > 0:
            return
        variance = self.state.capacity_std**2 + _CAPACITY_DRIFT_PER_CHARGE**2
        gain = variance / (variance + float(prediction.std[0]) ** 2)
        self.state.capacity_ah = soc_state.capacity_ah + gain * (measured_ah - soc_state.capacity_ah)
        self.state.capacity_std = math.sqrt(variance * (1 - gain))
        soc_state.update_capacity(self.state.capacity_ah)

    def _update_bcr(self, rows: Telemetry, step_s: Floats, step_ah: Floats) -> None:
        """Sum each cell's balancing charge over the present batch, as in Tang et al. (eq. 4)."""
        balance_a = self._balance_current_a(rows)
        if balance_a is None:
            return
        state = self.state
        cell_count = balance_a.shape[1]
        is_same_pack = len(state.balanced_ah) == cell_count
        balanced_ah = np.array(state.balanced_ah) if is_same_pack else np.zeros(cell_count)
        for row, c_rate in enumerate(np.nan_to_num(rows.column("current_a")) / self._rated_ah):
            smoothing = -math.expm1(-step_s[row] / FILTER_S)
            state.filtered_c_rate += float((c_rate - state.filtered_c_rate) * smoothing)
            starts_batch = abs(state.filtered_c_rate) < IDLE_C_RATE or step_s[row] == 0
            if starts_batch:
                state.pack_ah = 0.0
                balanced_ah = np.zeros(cell_count)
            state.pack_ah += float(step_ah[row])
            balanced_ah += np.nan_to_num(balance_a[row]) * step_s[row] / HOUR_S
            if abs(state.pack_ah) >= MIN_BATCH_SOC_SPAN * self._rated_ah:
                state.bcr = ((balanced_ah - balanced_ah.mean()) / state.pack_ah).round(4).tolist()
        state.balanced_ah = balanced_ah.tolist()

    def _balance_current_a(self, rows: Telemetry) -> Floats | None:
        """Return each cell's balancing current: as measured, or else from its flag and the nominal ones."""
        if "balance_current_a" in rows.signals:
            return rows.signals["balance_current_a"]
        if self.bundle.balancer_a and "balancing" in rows.signals:
            return nominal_balance_a(rows.signals["balancing"], *self.bundle.balancer_a)
        return None


def _mean_temperature_c(rows: Telemetry) -> Floats:
    """Return the reported temperature, or else the middle between the coldest and the hottest reading."""
    min_c = rows.column("temperature_min_c")
    max_c = rows.column("temperature_max_c")
    if "probe_temperature_c" in rows.signals:
        probes_c = rows.signals["probe_temperature_c"]
        min_c = np.fmin(min_c, np.fmin.reduce(probes_c, axis=1))
        max_c = np.fmax(max_c, np.fmax.reduce(probes_c, axis=1))
    # If only one of the two is known, it stands for both.
    middle_c = (np.fmin(min_c, max_c) + np.fmax(min_c, max_c)) / 2
    reported_c = rows.column("temperature_c")
    return np.where(np.isnan(reported_c), middle_c, reported_c)
