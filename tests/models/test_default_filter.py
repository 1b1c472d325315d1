"""The default filter's and the smoother's kernels, against a plain NumPy version of the manual's equations.

The version here uses whole matrices and the manual's symbols, and takes its constants from the manual.
"""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import pytest

from packsight_models.soc import smoother
from packsight_models.soc.filter_bank import DefaultEstimator
from packsight_models.soc.smoother import Smoother

Z, BIAS, RHO, SLOW, FAST, H = range(6)
BRANCHES = slice(6, 8)
STATES = 8

# The table of soc-bank.md: h, the C-rate and its spread, and the odds if discharging, resting and charging.
HYPOTHESES = [
    (1.0, 0.0, 0.01, (0.03, 1.0, 0.03)),
    (-1.0, 0.0, 0.03, (0.03, 1.0, 0.03)),
    (-0.8, -0.4, 0.25, (1.0, 0.5, 1.0)),
    (1.0, 0.4, 0.25, (1e-9, 1e-9, 0.5)),
]


@dataclass
class Row:
    """A sample, with what soc.md, eq. 1 and soc-filter.md, eq. 2 and 3 derive from it."""

    current_a: float
    voltage_v: float
    temperature_c: float
    step_s: float
    counted_s: float
    jump_variance: float
    activity: float
    mean_a: float
    end_a: float
    unlogged_a: float


def make_rows(time_s, current_a, voltage_v, temperature_c):
    rows = []
    previous_a = 0.0
    activity = 0.0
    for step_s, i, v, t in zip(np.diff(time_s, prepend=0), current_a, voltage_v, temperature_c, strict=True):
        is_gap = step_s > 400
        counted_s = 0.0 if is_gap else step_s
        mean_a = end_a = 0.0 if is_gap else i
        unlogged_a = 0.0
        if counted_s > 3:
            mean_a = (previous_a + i) / 2
            unlogged_a = np.sqrt(0.5 * (activity + (i - previous_a) ** 2) / 2 * step_s / (step_s + 8))
        change = (i - previous_a if counted_s else i) ** 2
        activity = max(activity + np.clip(step_s / 60, 0.05, 0.3) * (change - activity), change / 2)
        jump_variance = min(0.5 * step_s / 3600, 0.3) ** 2 if is_gap else 0.0
        rows.append(
            Row(
                current_a=i,
                voltage_v=v,
                temperature_c=t,
                step_s=step_s,
                counted_s=counted_s,
                jump_variance=jump_variance,
                activity=activity,
                mean_a=mean_a,
                end_a=end_a,
                unlogged_a=unlogged_a,
            )
        )
        previous_a = i
    return rows


class Circuit:
    """The profile's parameters at one SoC and temperature (cell-model.md)."""

    def __init__(self, profile, soc, row):
        temperature_c = profile.temperature_knots_c[1] if np.isnan(row.temperature_c) else row.temperature_c

        def look_up(table):
            by_temperature = [np.interp(soc, profile.soc_knots, layer) for layer in table]
            return np.interp(temperature_c, profile.temperature_knots_c, by_temperature)

        self.r = np.array([look_up(table) for table in profile.resistance_ohm])
        self.transfer_v = look_up(profile.transfer_v)
        self.shift_v = look_up(profile.ocv_shift_v)
        self.error_v = look_up(profile.error_v)
        self.hysteresis_v = np.interp(soc, profile.soc_knots, profile.hysteresis_v)
        self.transfer_a = 0.3 * profile.capacity_ah

    def drop_v(self, i, x):
        return self.r @ [i, *x[BRANCHES]] + self.transfer_v * np.arcsinh(i / self.transfer_a)

    def ohm(self, i):
        return self.r[0] + self.transfer_v / np.hypot(self.transfer_a, i)


def ocv(profile, soc):
    ocv_v = profile.ocv_v
    beyond_v = 100 * (min(soc, 0) * (ocv_v[1] - ocv_v[0]) + max(soc - 1, 0) * (ocv_v[-1] - ocv_v[-2]))
    return np.interp(soc, np.linspace(0, 1, 101), ocv_v) + beyond_v


def resistance_std(row):
    return 0.5 if np.isnan(row.temperature_c) else 0.1


class Filter:
    """One joint filter. After each step it holds that step's F, H, K, innovation and S."""

    def __init__(self, profile, guess, first_row):
        self.profile = profile
        self.q = profile.capacity_ah
        self.x = np.zeros(STATES)
        self.x[Z] = guess
        self.p = np.diag([0.3**2, (0.02 * self.q) ** 2, resistance_std(first_row) ** 2, 0, 0, 0, 0, 0])
        self.timing = 0.1
        self.log_weight = 0.0

    def restarted(self, soc, std, hypothesis):
        h, c_rate, spread, _ = HYPOTHESES[hypothesis]
        new = deepcopy(self, {id(self.profile): self.profile})
        new.hypothesis = hypothesis
        new.x = np.array([soc, self.x[BIAS], self.x[RHO], 0, 0, h, c_rate * self.q, c_rate * self.q])
        new.p = np.diag([std**2, self.p[BIAS, BIAS], self.p[RHO, RHO], 0, 0, 0.1, 0, 0])
        new.p[BRANCHES, BRANCHES] = (spread * self.q) ** 2 * np.array([[1, 0.5], [0.5, 1]])
        return new

    def predict(self, row):
        """soc-filter.md, eq. 4 to 8."""
        dt = row.step_s
        tau = self.profile.lag_s
        c = row.counted_s / 3600 / self.q
        bias = self.x[BIAS] if c else 0.0
        dz = c * (row.mean_a - bias)
        slow_decay = 1 / (1 + dt / 20_000 + abs(dz) / 0.04)
        error_decays = [1 / (1 + dt / 86400), 1 / (1 + dt / 5400), slow_decay, np.exp(-dt / 27)]
        d = np.array([1, *error_decays, np.exp(-abs(dz) / self.profile.hysteresis_soc), *np.exp(-dt / tau)])
        branch_a = row.mean_a + 8 / (8 + tau) * (1 - d[BRANCHES]) * (row.end_a - row.mean_a) - bias
        self.x = d * self.x + [dz, 0, 0, 0, 0, (1 - d[H]) * np.sign(dz), *((1 - d[BRANCHES]) * branch_a)]

        g = np.array([c, 0, 0, 0, 0, 0, *(1 - d[BRANCHES])]) if c else np.zeros(STATES)
        self.f = (np.eye(STATES) - np.outer(g, np.eye(STATES)[BIAS])) @ np.diag(d)
        noise = np.zeros(STATES)
        noise[Z] = row.jump_variance + 0.01**2 * abs(dz) + 0.005**2 * dt / 86400
        noise[BIAS] = (0.02 * self.q) ** 2 * (1 - d[BIAS] ** 2)
        noise[RHO] = resistance_std(row) ** 2 * (1 - d[RHO] ** 2)
        self.p = self.f @ self.p @ self.f.T + row.unlogged_a**2 * np.outer(g, g) + np.diag(noise)

        lost = min(row.jump_variance / 0.05**2, 1)
        floor = lost * np.array([0, 0, 0, 0, 0, 0.5, (0.15 * self.q) ** 2, (0.15 * self.q) ** 2])
        np.fill_diagonal(self.p, np.maximum(np.diag(self.p), floor))
        # Until an update, the row counts as having no measurement.
        self.h = np.zeros(STATES)
        self.k = np.zeros(STATES)
        self.innovation = 0.0
        self.s = np.inf

    def noise(self, row, soc):
        """soc-filter-update.md, eq. 4 and 5: the slow, fast, white and timing variances."""
        circuit = Circuit(self.profile, soc, row)
        drop_v = circuit.drop_v(row.current_a, self.x)
        knee_v = max(drop_v - Circuit(self.profile, soc - 0.06, row).drop_v(row.current_a, self.x), 0) / 0.06
        low, high = np.clip([soc - 0.02, soc + 0.02], [0, 0.02], [0.98, 1])
        slope = (ocv(self.profile, high) - ocv(self.profile, low)) / (high - low)
        branch_v = circuit.r[1:] @ self.x[BRANCHES]
        slow = np.sum(np.square([0.75 * circuit.error_v, 0.002 * slope, 0.045 * branch_v, 0.014 * knee_v]))
        loaded = circuit.error_v**2 * (1 + 3 * (drop_v / 0.25) ** 2)
        step = circuit.ohm(row.current_a) ** 2 * row.activity
        return slow, 2**2 * loaded, 0.9**2 * loaded + 0.45**2 * step / max(row.step_s, 1), loaded + step

    def update(self, row, noise, decay, soc, std):
        """soc-filter-update.md, eq. 1 to 3 and 6 to 10."""
        slow, fast, white, timing = noise
        x = self.x
        circuit = Circuit(self.profile, soc, row)
        surface = soc + self.profile.lead_per_a @ x[BRANCHES]
        w = np.clip(1.5 * std, 0.008, 0.3)
        low_v, ocv_v, high_v = (ocv(self.profile, surface + offset) for offset in (-w, 0, w))
        slope = (high_v - low_v) / (2 * w)
        curvature = ((high_v + low_v) / 2 - ocv_v) * (std / w) ** 2
        i = row.current_a - x[BIAS]
        drop_v = circuit.drop_v(i, x)
        rested_v = ocv_v + slope * (x[Z] - soc) + circuit.shift_v + circuit.hysteresis_v * x[H]
        predicted_v = rested_v + (1 + x[RHO]) * drop_v + x[SLOW] + x[FAST]
        by_branch = (1 + x[RHO]) * circuit.r[1:] + slope * self.profile.lead_per_a
        h = np.array([slope, -circuit.ohm(i), drop_v, 1, 1, circuit.hysteresis_v, *by_branch])

        for state, variance in ((SLOW, slow), (FAST, fast + 2 * curvature**2)):
            self.p[state, state] += variance * (1 - decay[state] ** 2 if self.p[state, state] else 1)
        innovation = row.voltage_v - predicted_v
        s = h @ self.p @ h + white + self.timing * timing
        nis = innovation**2 / s
        change = 0.03 * np.clip(row.step_s, 1, 15) * (min(nis, 9) - 1) * np.sqrt(self.timing * timing / s)
        self.timing = np.clip(self.timing * (1 + change), 1e-3, 1e3)
        self.correct(h, innovation, s * max(1, nis / 6))

    def correct(self, h, innovation, s):
        self.h = h
        self.innovation = innovation
        self.s = s
        self.k = self.p @ h / s
        self.x = self.x + self.k * innovation
        self.p = self.p - s * np.outer(self.k, self.k)

    def clip(self):
        limited = [Z, BIAS, RHO, H]
        low = [-0.01, -0.2 * self.q, -0.8, -1.5]
        high = [1.01, 0.2 * self.q, 4, 1.5]
        self.x[limited] = np.clip(self.x[limited], low, high)


def likeliest(bank):
    return max(bank, key=lambda member: member.log_weight)


def moments(bank):
    """soc-bank.md, eq. 3."""
    weights = np.exp([member.log_weight - likeliest(bank).log_weight for member in bank])
    mean = np.average([member.x[Z] for member in bank], weights=weights)
    return mean, np.average([member.p[Z, Z] + (member.x[Z] - mean) ** 2 for member in bank], weights=weights)


def split(bank, row):
    """soc-bank.md, eq. 1."""
    mean, variance = moments(bank)
    parent = likeliest(bank)
    load = 1 if abs(row.current_a) < 0.06 * parent.q else 1 + int(np.sign(row.current_a))
    members = []
    for soc in np.linspace(0, 1, 26):
        for hypothesis, (*_, odds) in enumerate(HYPOTHESES):
            member = parent.restarted(soc, 0.024, hypothesis)
            member.log_weight = np.log(odds[load] / (1 + (soc - mean) ** 2 / (4 * variance)) ** 2)
            members.append(member)
    return members


def prune_and_merge(bank, across_hypotheses):
    """soc-bank.md, eq. 4."""
    threshold = likeliest(bank).log_weight - 12
    kept = []
    for member in (member for member in bank if member.log_weight >= threshold):
        for k, other in enumerate(kept):
            is_near = (member.x[Z] - other.x[Z]) ** 2 < 0.2 * min(member.p[Z, Z], other.p[Z, Z])
            if is_near and (across_hypotheses or member.hypothesis == other.hypothesis):
                log_weight = np.logaddexp(member.log_weight, other.log_weight)
                kept[k] = likeliest([other, member])
                kept[k].log_weight = log_weight
                break
        else:
            kept.append(member)
    return kept


def run_bank(profile, rows, guess):
    """Return the SoC, its standard deviation, and the likeliest member's hypothesis and bias, by row."""
    bank = [Filter(profile, guess, rows[0])]
    since_split_s = 0.0
    results = []
    for number, row in enumerate(rows, start=1):
        for member in bank:
            member.predict(row)
        decay = np.diag(bank[-1].f)
        if number == 1 or row.jump_variance > 0.08**2:
            bank = split(bank, row)
            since_split_s = 0.0
        since_split_s += row.counted_s

        noise = likeliest(bank).noise(row, moments(bank)[0])
        for member in bank:
            if not np.isnan(row.voltage_v):
                member.update(row, noise, decay, member.x[Z], np.sqrt(member.p[Z, Z]))
                exponent = min(0.7 * np.sqrt(max(row.step_s, 1)), 1)
                member.log_weight -= exponent * (member.innovation**2 / member.s + np.log(member.s)) / 2
            member.clip()
        if number % 8 == 0:
            bank = prune_and_merge(bank, across_hypotheses=since_split_s > 1800)
        mean, variance = moments(bank)
        results.append((mean, np.sqrt(variance), likeliest(bank).hypothesis, likeliest(bank).x[BIAS]))
    return np.array(results).T


def smooth_roughly(rows, capacity_ah, bias_a, soc, std):
    """soc-smoother.md, eq. 1 and 2."""
    for k in reversed(range(len(rows) - 1)):
        dz = rows[k + 1].counted_s * (rows[k + 1].current_a - bias_a) / 3600 / capacity_ah
        predicted = std[k] ** 2 + rows[k + 1].jump_variance + 0.02**2 * abs(dz) + 1e-12
        gain = std[k] ** 2 / predicted
        soc[k] += gain * (soc[k + 1] - soc[k] - dz)
        std[k] = np.sqrt(std[k] ** 2 + gain**2 * min(std[k + 1] ** 2 - predicted, 0))


def smooth_once(start, rows, soc, std, full_rows):
    """Run one filter forwards, and soc-smoother.md, eq. 3 to 6 backwards."""
    history = []
    for k, row in enumerate(rows):
        start.predict(row)
        if k in full_rows:
            start.correct(np.eye(STATES)[Z], 1 - start.x[Z], start.p[Z, Z] + 0.002**2)
        elif not np.isnan(row.voltage_v):
            about = np.clip(soc[k], 0, 1)
            start.update(row, start.noise(row, about), np.diag(start.f), about, std[k])
            start.x[RHO] = np.clip(start.x[RHO], -0.8, 4)
        history.append(deepcopy(start, {id(start.profile): start.profile}))

    adjoint = np.zeros(STATES)
    information = np.zeros((STATES, STATES))
    for k, step in reversed(list(enumerate(history))):
        soc[k] = (step.x + step.p @ adjoint)[Z]
        std[k] = np.sqrt((step.p - step.p @ information @ step.p)[Z, Z])
        c = np.eye(STATES) - np.outer(step.k, step.h)
        adjoint = step.f.T @ (c.T @ adjoint + step.h * step.innovation / step.s)
        information = step.f.T @ (c.T @ information @ c + np.outer(step.h, step.h) / step.s) @ step.f


def run_smoother(profile, rows, guess):
    """Return the SoC, its standard deviation, and the rows at which the cell was taken to be full."""
    soc, std, hypothesis, bias_a = run_bank(profile, rows, guess)
    smooth_roughly(rows, profile.capacity_ah, bias_a[-1], soc, std)
    settled_row = np.argmax(np.cumsum([row.counted_s for row in rows]) >= 1500)
    full_rows = set()
    for _ in range(2):
        above = np.flatnonzero(soc > 1.002)
        runs = np.split(above, np.flatnonzero(np.diff(above) > 1) + 1)
        full_rows |= {run[soc[run].argmax()] for run in runs if len(run)}
        start = Filter(profile, guess, rows[0]).restarted(soc[0], 0.2, int(hypothesis[settled_row]))
        smooth_once(start, rows, soc, std, full_rows)
    return soc, std, full_rows


def eventful_log(profile, first_soc, has_temperature=True):
    """Return samples at 1 s and then 30 s, with a short and a long gap, lost voltages and an outlier."""
    rng = np.random.default_rng(2)
    step_s = np.concatenate([[0], np.ones(39), np.full(90, 30.0)])
    step_s[20] = 450
    step_s[56] = 5000
    current_a = rng.normal(-0.7, 1.0, len(step_s))
    soc = first_soc + np.cumsum(np.where(step_s > 400, 0, step_s) * current_a) / 3600 / profile.capacity_ah
    temperature_c = np.linspace(5, 30, len(step_s))
    currents_a = np.column_stack([current_a, current_a / 2, np.full(len(step_s), -0.5)])
    voltage_v = profile.voltage(soc, temperature_c, currents_a, np.full(len(step_s), -0.5))
    voltage_v += np.maximum(soc - 1, 0) + rng.normal(0, 0.002, len(step_s))
    voltage_v[30:34] = np.nan
    voltage_v[100] += 0.3
    if not has_temperature:
        temperature_c[:] = np.nan
    return np.cumsum(step_s), current_a, voltage_v, temperature_c


@pytest.mark.parametrize("has_temperature", [True, False])
def test_the_default_filter_follows_its_equations(full_profile, has_temperature):
    samples = eventful_log(full_profile, 0.7, has_temperature)
    expected_soc, expected_std, _, _ = run_bank(full_profile, make_rows(*samples), guess=0.4)

    estimator = DefaultEstimator(full_profile)
    trace = estimator.run(estimator.start(0.4), *samples)
    np.testing.assert_allclose(trace.soc, expected_soc, atol=1e-9)
    np.testing.assert_allclose(trace.soc_std, expected_std, atol=1e-9)


@pytest.mark.parametrize(("first_soc", "reads_above_full"), [(0.7, False), (1.04, True)])
def test_the_smoother_follows_its_equations(full_profile, first_soc, reads_above_full):
    samples = eventful_log(full_profile, first_soc)
    expected_soc, expected_std, full_rows = run_smoother(full_profile, make_rows(*samples), guess=0.4)
    assert bool(full_rows) == reads_above_full

    estimator = Smoother(full_profile)
    trace = estimator.run(estimator.start(0.4), *samples)
    np.testing.assert_allclose(trace.soc, np.clip(expected_soc, 0, 1), atol=1e-8)
    np.testing.assert_allclose(trace.soc_std, expected_std, atol=1e-8)


@pytest.mark.slow
def test_a_long_record_smoothed_in_chunks_still_follows_the_true_soc(profile, drive, monkeypatch):
    monkeypatch.setattr(smoother, "_CHUNK_ROWS", 2000)
    monkeypatch.setattr(smoother, "_OVERLAP_ROWS", 500)
    run = drive(2, rows=5000)
    estimator = Smoother(profile)
    trace = estimator.run(estimator.start(0.7), run.time_s, run.current_a, run.voltage_v, run.temperature_c)
    # The smoother's bound on a whole record, in test_estimators.py.
    assert np.sqrt(np.mean((trace.soc - run.soc) ** 2)) < 0.003
