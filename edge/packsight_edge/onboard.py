"""The estimators that run on the vehicle, and their state."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from packsight_models.alert_rules.findings import Finding
from packsight_models.alert_rules.safety.monitor import SafetyMonitor
from packsight_models.capacity.charge_curves import CHARGING_C_RATE, find_charge_curve
from packsight_models.deployment.bundle import ONBOARD_ESTIMATORS, Bundle
from packsight_models.numerics.arrays import Floats
from packsight_models.pack.bcr import FILTER_S, IDLE_C_RATE, MIN_BATCH_SOC_SPAN, nominal_balance_a
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import unix_seconds
from packsight_models.soc.interface import SocState

_HANDOVER_S = 900.0
_CHARGE_STEP_S, _MOST_CHARGE_ROWS = 20.0, 3000
_FIRST_STD, _DRIFT_A_CHARGE = 0.05, 0.002


@dataclass
class Memory:
    """All but the estimator's and the safety rules' own state."""

    soc: float | None = None
    handover_s: float = 0.0
    """While this runs down, the SoC shown moves from the last bundle's to this one's."""
    time_s: float | None = None
    capacity_ah: float | None = None
    capacity_std: float = _FIRST_STD
    charge: list[list[float]] = field(default_factory=list)
    filtered_c_rate: float = 0.0
    pack_ah: float = 0.0
    balanced_ah: list[float] = field(default_factory=list)
    bcr: list[float] | None = None
    """Zero-mean, over the last batch that was long enough."""


class OnboardEstimators:
    def __init__(
        self, bundle: Bundle, pack: PackSpec, method: str | None, stored: dict[str, Any] | None
    ) -> None:
        """If `stored` is of another bundle or method, this one takes over from it gradually."""
        assert pack.series
        assert pack.rated_ah
        self.bundle, self._series, self._rated_ah = bundle, pack.series, pack.rated_ah
        self._estimator = ONBOARD_ESTIMATORS[method or bundle.method](bundle.profile)
        self._safety = SafetyMonitor(bundle.limits, pack.series, pack.rated_ah)
        self.memory = Memory(**stored["memory"]) if stored else Memory()
        self._state: SocState | None = None
        if stored:
            self._safety.resume(stored["safety"])
            if (stored["bundle"], stored["method"]) == (bundle.id, self._estimator.name):
                self._state = stored["soc"] and SocState.from_dict(stored["soc"])
            elif self.memory.soc is not None:
                self._state, self.memory.handover_s = self._estimator.start(self.memory.soc), _HANDOVER_S
                self._state.time_s = self.memory.time_s or math.nan
                # The last network's readings would outlive its withdrawal.
                self.memory.capacity_ah, self.memory.capacity_std = None, _FIRST_STD

    def to_dict(self) -> dict[str, Any]:
        own = {"bundle": self.bundle.id, "method": self._estimator.name, "memory": vars(self.memory)}
        return own | {"soc": self._state and self._state.to_dict(), "safety": self._safety.to_dict()}

    def take(self, rows: Telemetry) -> tuple[Floats, list[Finding]]:
        """The SoC at each row, NaN until there has been a voltage; and what the safety rules found."""
        time_s, current_a, cell_v = (
            unix_seconds(rows.time),
            rows.column("current_a"),
            rows.column("voltage_v") / self._series,
        )
        heat_c, soc = _temperature_c(rows), np.full(len(rows), np.nan)
        step_s = np.diff(time_s, prepend=self.memory.time_s or time_s[0])
        logged = (step_s >= 0) & (step_s <= MAX_STEP_S)
        step_s, step_ah = step_s * logged, np.nan_to_num(step_s * logged * current_a / 3600)
        if self._state is None and np.isfinite(cell_v).any():
            self._state = self._estimator.start(
                float(self.bundle.profile.soc_at(cell_v[np.isfinite(cell_v)])[0])
            )
        signals, done = np.array([time_s, current_a, cell_v, heat_c]), 0
        for end, charge in [*self._charges_ended(signals), (len(rows), None)]:
            if self._state:
                # A clock that was put back must not stop the estimator until it has caught up.
                self._state.time_s = (
                    min(self._state.time_s, time_s[done] - step_s[done]) if end > done else self._state.time_s
                )
                soc[done:end] = self._estimator.run(self._state, *signals[:, done:end]).soc
            if charge:
                self._read_charge(charge)
            done = end
        if self._state:
            self._hand_over(soc, step_s, step_ah / self._state.capacity_ah)
        self._sum_balancing(rows, step_s, step_ah)
        self.memory.time_s = float(time_s[-1])
        if self._safety.seen_to_s > time_s[-1] + MAX_STEP_S:
            self._safety = SafetyMonitor(self.bundle.limits, self._series, self._rated_ah)
        return soc, self._safety.check(rows)

    def _hand_over(self, soc: Floats, step_s: Floats, moved: Floats) -> None:
        memory = self.memory
        for k in range(len(soc)):
            if memory.handover_s <= 0 or memory.soc is None:
                break
            share = min(step_s[k] / memory.handover_s, 1.0)
            counted = min(max(memory.soc + moved[k], 0.0), 1.0)
            soc[k] = memory.soc = float(counted + share * (soc[k] - counted))
            memory.handover_s -= float(step_s[k])
        if not np.isfinite(soc).all():
            raise InputError("Its estimator gave no number.")
        memory.soc = float(soc[-1])

    def _charges_ended(self, signals: Floats) -> list[tuple[int, list[list[float]] | None]]:
        """Gather the rows of a charge; and give each that ended, with the row at which it did."""
        ended: list[tuple[int, list[list[float]] | None]] = []
        for k, row in enumerate(signals.T.tolist() if self.bundle.network else ()):
            charge, charging = self.memory.charge, row[1] > CHARGING_C_RATE * self._rated_ah
            over = row[1] < -CHARGING_C_RATE * self._rated_ah or (
                charge and abs(row[0] - charge[-1][0]) > MAX_STEP_S
            )
            if charge and (over or len(charge) >= _MOST_CHARGE_ROWS):
                ended += [(k, charge)] * (len(charge) > 10)
                charge = self.memory.charge = []
            if charging and (not charge or row[0] - charge[-1][0] >= _CHARGE_STEP_S):
                charge.append(row)
        return ended

    def _read_charge(self, charge: list[list[float]]) -> None:
        network, memory = self.bundle.network, self.memory
        assert network
        time_s, current_a, cell_v, heat_c = np.array(charge).T
        found = network.judge([find_charge_curve(time_s, current_a, cell_v, heat_c, network.rated_ah)])
        if self._state and found.share[0] > 0:
            variance = memory.capacity_std**2 + _DRIFT_A_CHARGE**2
            gain, was_ah = variance / (variance + float(found.std[0]) ** 2), self._state.capacity_ah
            memory.capacity_ah = was_ah + gain * (float(found.share[0]) * network.rated_ah - was_ah)
            memory.capacity_std = math.sqrt(variance * (1 - gain))
            self._state.update_capacity(memory.capacity_ah)

    def _sum_balancing(self, rows: Telemetry, step_s: Floats, step_ah: Floats) -> None:
        """Tang et al.'s eq. 3, 4 and 17."""
        balance_a, memory = rows.signals.get("balance_current_a"), self.memory
        if balance_a is None and self.bundle.balancer_a and "balancing" in rows.signals:
            balance_a = nominal_balance_a(rows.signals["balancing"], *self.bundle.balancer_a)
        if balance_a is None:
            return
        sums = (
            np.array(memory.balanced_ah)
            if len(memory.balanced_ah) == balance_a.shape[1]
            else np.zeros(balance_a.shape[1])
        )
        for k, c_rate in enumerate(np.nan_to_num(rows.column("current_a")) / self._rated_ah):
            memory.filtered_c_rate += float(
                (c_rate - memory.filtered_c_rate) * -math.expm1(-step_s[k] / FILTER_S)
            )
            if abs(memory.filtered_c_rate) < IDLE_C_RATE or not step_s[k]:
                memory.pack_ah, sums = 0.0, 0 * sums
            memory.pack_ah, sums = (
                memory.pack_ah + float(step_ah[k]),
                sums + np.nan_to_num(balance_a[k]) * step_s[k] / 3600,
            )
            if abs(memory.pack_ah) >= MIN_BATCH_SOC_SPAN * self._rated_ah:
                memory.bcr = ((sums - sums.mean()) / memory.pack_ah).round(4).tolist()
        memory.balanced_ah = sums.tolist()


def _temperature_c(rows: Telemetry) -> Floats:
    heat_c = rows.column("temperature_c")
    low_c, high_c = rows.column("temperature_min_c"), rows.column("temperature_max_c")
    if (probes_c := rows.signals.get("probe_temperature_c")) is not None:
        low_c, high_c = (
            np.fmin(low_c, np.fmin.reduce(probes_c, axis=1)),
            np.fmax(high_c, np.fmax.reduce(probes_c, axis=1)),
        )
    return np.where(np.isnan(heat_c), (np.fmin(low_c, high_c) + np.fmax(low_c, high_c)) / 2, heat_c)
