"""Compare the on-board, baseline and learned SoC kernels with plain NumPy versions of their equations.

The references use matrices and the figures that the manual prints, and share no code with the kernels.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import signal, special, stats

from packsight_models.cell.profile import OCV_SOC, CellProfile
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.soc.baselines.learned.features import running_features
from packsight_models.soc.baselines.learned.inference import initial_gru_state, predict_gru
from packsight_models.soc.baselines.learned.stored import SocModel
from packsight_models.soc.interface import COLUMNS, CURRENT_A, JUMP_VARIANCE, STEP_S, TEMPERATURE_C, VOLTAGE_V
from packsight_models.soc.onboard.rls import identify
from packsight_models.soc.registry import make_estimator

CAPACITY_AH = 2.0
R0_OHM = 0.03
R1_OHM = 0.02
TAU_S = 20.0
SURFACE_SOC_PER_A = 0.004
VOLTAGE_STD_V = 0.005
FIRST_GUESS = 0.5

PROFILE = CellProfile(
    chemistry=Chemistry.NMC,
    capacity_ah=CAPACITY_AH,
    ocv_v=3.3 + 0.5 * OCV_SOC + 0.35 * OCV_SOC**3,
    soc_knots=np.array([0.0, 1.0]),
    temperature_knots_c=np.empty(0),
    lag_s=np.array([TAU_S]),
    resistance_ohm=np.array([[[R0_OHM, R0_OHM]], [[R1_OHM, R1_OHM]]]),
    lead_per_a=np.array([SURFACE_SOC_PER_A]),
    hysteresis_v=np.zeros(2),
    hysteresis_soc=0.05,
    voltage_std_v=VOLTAGE_STD_V,
)


def ocv(soc):
    """Interpolate the profile's curve, and carry it straight on past empty and full."""
    table_v = PROFILE.ocv_v
    below_empty_v = table_v[0] - 100 * (table_v[1] - table_v[0])
    above_full_v = table_v[-1] + 100 * (table_v[-1] - table_v[-2])
    return np.interp(soc, [-1, *OCV_SOC, 2], [below_empty_v, *table_v, above_full_v])


def secant(soc, half_width):
    return (ocv(soc + half_width) - ocv(soc - half_width)) / (2 * half_width)


@dataclass(frozen=True)
class Sample:
    """One sample, with the terms of docs/methods/soc-alternatives.md, eq. 1 to 5."""

    time_s: float
    step_s: float
    current_a: float
    voltage_v: float
    surface_offset: float
    overpotential_v: float

    @property
    def soc_step(self):
        return self.current_a * self.step_s / (3600 * CAPACITY_AH)

    @property
    def rc_decay(self):
        return np.exp(-self.step_s / 600)

    @property
    def process_noise(self):
        return np.diag([1e-8 * self.step_s, 0.015**2 * (1 - self.rc_decay**2)])

    @property
    def measurement_noise(self):
        model_variance = VOLTAGE_STD_V**2 * (1 + 3 * (self.overpotential_v / 0.25) ** 2)
        return model_variance * 60 / np.clip(self.step_s, 0.1, 60)

    def modelled_v(self, soc, rc_v=0.0):
        return ocv(soc + self.surface_offset) + self.overpotential_v + rc_v


def make_samples(step_s=2.0):
    """Drive the profile's cell from 70%, with noise, a long flat current and some missing voltages."""
    count = 300
    rng = np.random.default_rng(0)
    current_a = rng.normal(-0.7, 1.2, count)
    current_a[0] = 0.0
    current_a[200:240] = -1.0
    decay = np.exp(-step_s / TAU_S)
    branch_a = signal.lfilter([1 - decay], [1, -decay], current_a)
    soc = 0.7 + np.cumsum(current_a) * step_s / 3600 / CAPACITY_AH
    surface_offset = SURFACE_SOC_PER_A * branch_a
    overpotential_v = R0_OHM * current_a + R1_OHM * branch_a
    voltage_v = ocv(soc + surface_offset) + overpotential_v + rng.normal(0, 0.002, count)
    voltage_v[100:105] = np.nan
    return [
        Sample(
            time_s=k * step_s,
            step_s=step_s if k else 0.0,
            current_a=current_a[k],
            voltage_v=voltage_v[k],
            surface_offset=surface_offset[k],
            overpotential_v=overpotential_v[k],
        )
        for k in range(count)
    ]


SAMPLES = make_samples()


def signals_of(samples):
    return np.array([(sample.time_s, sample.current_a, sample.voltage_v) for sample in samples]).T


def estimate(method, samples=SAMPLES, trained=None):
    estimator = make_estimator(method, PROFILE, trained)
    return estimator.run(estimator.start(FIRST_GUESS), *signals_of(samples))


def assert_trace_is(trace, soc_and_std):
    np.testing.assert_allclose(np.column_stack([trace.soc, trace.soc_std]), soc_and_std, rtol=0, atol=1e-8)


class ReferenceRls:
    """docs/methods/soc-h-infinity.md, eq. 8 to 11."""

    def __init__(self, ocv_v, r0_ohm, r1_ohm):
        decay = np.exp(-1 / 20)
        self.c = np.array([(1 - decay) * ocv_v, decay, r0_ohm + (1 - decay) * r1_ohm, -decay * r0_ohm])
        self.mean_c = self.c.copy()
        self.covariance = np.diag([100.0, 10.0, 1.0, 1.0])
        self.updates = 0
        self.interval_s = 1.0
        self.flat_s = 0.0
        self.previous_v = np.nan
        self.previous_a = 0.0

    def step(self, step_s, current_a, voltage_v):
        """Take a sample, and return R0, R1, tau and the OCV."""
        phi = np.array([1, self.previous_v, current_a, self.previous_a])
        is_flat = abs(current_a - self.previous_a) < 0.02 * CAPACITY_AH
        self.flat_s = self.flat_s + step_s if is_flat else 0.0
        self.previous_v = voltage_v
        self.previous_a = current_a
        if self.flat_s > 30:
            self.c = self.mean_c.copy()
        elif np.isfinite(phi).all() and np.isfinite(voltage_v):
            self.updates += 1
            self.interval_s = step_s
            gain = self.covariance @ phi / (0.998 + phi @ self.covariance @ phi)
            self.c = self.c + gain * (voltage_v - phi @ self.c)
            forgetting = 0.998 if np.trace(self.covariance) < 200 else 1.0
            self.covariance = (self.covariance - np.outer(gain, phi @ self.covariance)) / forgetting
            self.mean_c = self.mean_c + (self.c - self.mean_c) * (1 - 0.998) / (1 - 0.998**self.updates)

        c1, c2, c3, c4 = self.c
        c2 = np.clip(c2, 0.02, 0.998)
        c3 = max(c3, 0)
        r0_ohm = np.clip(-c4 / c2, 0, c3)
        return r0_ohm, (c3 - r0_ohm) / (1 - c2), -self.interval_s / np.log(c2), c1 / (1 - c2)


def test_the_rls_follows_its_equations():
    reference = ReferenceRls(3.7, 0.05 / CAPACITY_AH, 0.03 / CAPACITY_AH)
    expected = [reference.step(sample.step_s, sample.current_a, sample.voltage_v) for sample in SAMPLES]
    circuit = identify(*signals_of(SAMPLES), CAPACITY_AH)
    actual = np.column_stack([circuit.r0_ohm, circuit.r1_ohm, circuit.tau_s, circuit.ocv_v])
    np.testing.assert_allclose(actual, expected, rtol=1e-7)


def reference_h_infinity(theta, adapts_noise, identifies_circuit):
    """Yield the SoC and its standard deviation by docs/methods/soc-h-infinity.md, eq. 1 to 7."""
    x = np.array([FIRST_GUESS, 0.0])
    p = np.diag([0.3**2, 0.015**2])
    adapted_noise = np.zeros((2, 2))
    innovations = []
    rls = ReferenceRls(ocv(FIRST_GUESS), R0_OHM, R1_OHM)
    ocv_change_v = 0.0
    for sample in SAMPLES:
        decay = sample.rc_decay
        input_v = 0.0
        surface_offset = sample.surface_offset
        overpotential_v = sample.overpotential_v
        if identifies_circuit:
            ocv_change_v += secant(x[0], 0.02) * sample.soc_step
            r0_ohm, r1_ohm, tau_s, _ = rls.step(
                sample.step_s, sample.current_a, sample.voltage_v - ocv_change_v
            )
            decay = np.exp(-sample.step_s / tau_s)
            input_v = (1 - decay) * r1_ohm * sample.current_a
            surface_offset = 0.0
            overpotential_v = r0_ohm * sample.current_a

        f = np.diag([1, decay])
        w = adapted_noise + 0.1 * sample.process_noise if adapts_noise else sample.process_noise
        x = f @ x + [sample.soc_step, input_v]
        p = f @ p @ f.T + w
        adapted_noise = np.zeros((2, 2))

        if np.isfinite(sample.voltage_v):
            innovations.append(sample.voltage_v - ocv(x[0] + surface_offset) - overpotential_v - x[1])
            h = np.array([secant(x[0] + surface_offset, 0.02), 1])
            mean_square = np.mean(np.square(innovations[-60:]))
            r = sample.measurement_noise
            if adapts_noise:
                r = max(mean_square - h @ p @ h, 0.1 * r)
            kalman_information = np.linalg.inv(p) + np.outer(h, h) / r
            bound = min(theta * min(sample.step_s, 1), 0.1 / np.linalg.inv(kalman_information)[0, 0])
            p = np.linalg.inv(kalman_information - np.diag([bound, 0]))
            gain = p @ h / r
            x = x + gain * innovations[-1]
            adapted_noise = mean_square * np.outer(gain, gain)
        yield x[0], np.sqrt(p[0, 0])


@pytest.mark.parametrize(
    ("method", "theta", "adapts_noise", "identifies_circuit"),
    [
        ("ekf", 0, False, False),
        ("aekf", 0, True, False),
        ("hinf", 0.5, False, False),
        ("ahinf", 0.5, True, True),
    ],
)
def test_the_ekf_and_h_infinity_filters_follow_their_equations(
    method, theta, adapts_noise, identifies_circuit
):
    assert_trace_is(estimate(method), list(reference_h_infinity(theta, adapts_noise, identifies_circuit)))


def test_the_ukf_follows_its_equations():
    """docs/methods/soc-sampling-filters.md, eq. 1 to 3."""
    mean_weights = np.array([2, 1, 1, 1, 1]) / 6
    covariance_weights = np.array([14, 1, 1, 1, 1]) / 6
    x = np.array([FIRST_GUESS, 0.0])
    p = np.diag([0.3**2, 0.015**2])
    expected = []
    for sample in SAMPLES:
        f = np.diag([1, sample.rc_decay])
        x = f @ x + [sample.soc_step, 0]
        p = f @ p @ f.T + sample.process_noise
        if np.isfinite(sample.voltage_v):
            columns = np.sqrt(3) * np.linalg.cholesky(p).T
            points = np.vstack([x, x + columns, x - columns])
            point_v = sample.modelled_v(*points.T)
            mean_v = mean_weights @ point_v
            p_yy = sample.measurement_noise + covariance_weights @ (point_v - mean_v) ** 2
            gain = (covariance_weights * (point_v - mean_v)) @ (points - x) / p_yy
            x = x + gain * (sample.voltage_v - mean_v)
            p = p - p_yy * np.outer(gain, gain)
        expected.append((x[0], np.sqrt(p[0, 0])))
    assert_trace_is(estimate("ukf"), expected)


def park_miller():
    state = 123_456_789
    while True:
        state = 48271 * state % (2**31 - 1)
        yield state / (2**31 - 1)


def test_the_particle_filter_follows_its_equations():
    """docs/methods/soc-sampling-filters.md, eq. 4 to 7."""
    count = 140
    uniform = park_miller()

    def unit_noise(size):
        return np.sqrt(12) * (np.fromiter(uniform, float, size) - 0.5)

    particles = np.column_stack([np.linspace(0, 1, count), np.zeros(count)])
    weights = stats.norm.pdf(particles[:, 0], FIRST_GUESS, 0.3)
    expected = []
    resamplings = 0
    for sample in SAMPLES:
        noise = unit_noise(2 * count).reshape(count, 2) @ np.sqrt(sample.process_noise)
        particles = particles * [1, sample.rc_decay] + [sample.soc_step, 0] + noise
        particles[:, 0] = particles[:, 0].clip(0, 1)
        if np.isfinite(sample.voltage_v):
            errors_v = sample.voltage_v - sample.modelled_v(*particles.T)
            weights = weights * stats.t.pdf(errors_v / np.sqrt(sample.measurement_noise), 7)
        weights = weights / weights.sum()
        mean = weights @ particles[:, 0]
        std = np.sqrt(weights @ (particles[:, 0] - mean) ** 2)
        expected.append((mean, std))
        if 1 / (weights @ weights) < count / 2:
            particles = particles[
                np.searchsorted(weights.cumsum(), (np.arange(count) + next(uniform)) / count)
            ]
            particles[:, 0] += std / 5 * unit_noise(count)
            weights = np.ones(count)
            resamplings += 1
    assert resamplings > 0
    assert_trace_is(estimate("particle"), expected)


def test_coulomb_counting_adds_up_the_current():
    expected = FIRST_GUESS + np.cumsum([sample.soc_step for sample in SAMPLES])
    np.testing.assert_allclose(estimate("coulomb").soc, expected, atol=1e-12)


def test_the_ocv_look_up_inverts_the_curve():
    """docs/methods/soc-alternatives.md, eq. 6."""
    samples = SAMPLES[:100]
    expected = [
        np.interp(sample.voltage_v - sample.overpotential_v, PROFILE.ocv_v, OCV_SOC) - sample.surface_offset
        for sample in samples
    ]
    np.testing.assert_allclose(estimate("ocv", samples).soc, expected, atol=1e-12)


def test_the_observer_follows_its_equations():
    """docs/methods/soc-alternatives.md, eq. 7 to 9."""
    soc = FIRST_GUESS
    bias = 0.0
    expected = []
    for sample in SAMPLES:
        soc += sample.soc_step + bias * sample.step_s
        if np.isfinite(sample.voltage_v):
            slope = max(secant(soc + sample.surface_offset, 0.05), 0.4)
            error = (sample.voltage_v - sample.modelled_v(soc)) / slope
            rate = error / 600 + 0.002 * np.tanh(error / 0.1) ** 3
            soc += np.sign(error) * min(sample.step_s * abs(rate), abs(error))
            if abs(error) < 0.05:
                bias += error * sample.step_s / (600 * 6000)
        expected.append(soc)
    assert bias != 0
    np.testing.assert_allclose(estimate("observer").soc, expected, atol=1e-12)


def ticks_of(sample):
    if np.isnan(sample.voltage_v):
        return 0
    return int(np.clip(np.floor(sample.step_s + 0.5), 1, 32))


@pytest.mark.parametrize("step_s", [0.2, 3.0])
@pytest.mark.parametrize("order", [1, 2])
def test_the_printed_sigma_delta_follows_its_equations_at_other_intervals(order, step_s):
    """docs/methods/soc-sigma-delta.md, eq. 1 to 3."""
    samples = make_samples(step_s)
    x1 = x2 = z = FIRST_GUESS
    s1 = s2 = 0.0
    expected = []
    for sample in samples:
        scale = sample.step_s if 0 < sample.step_s < 0.5 else 1
        for _ in range(ticks_of(sample)):
            s1 += sample.voltage_v - sample.modelled_v(x1 if order == 1 else x2)
            x1 += 0.03 * scale * (float(s1 > 0) - x1)
            s2 += sample.modelled_v(x1) - sample.modelled_v(x2)
            x2 += 0.3 * scale * (float(s2 > 0) - x2)
            z += 0.005 * scale * (float((s1 if order == 1 else s2) > 0) - z)
        expected.append(z)
    np.testing.assert_allclose(estimate(f"sigma-delta-{order}", samples).soc, expected, atol=1e-12)


@pytest.mark.parametrize("step_s", [0.2, 10.0])
def test_the_improved_sigma_delta_follows_its_equations(step_s):
    """docs/methods/soc-sigma-delta.md, eq. 4 to 6."""
    samples = make_samples(step_s)
    z = FIRST_GUESS
    epsilon = integral = age_s = 0.0
    expected = []
    for sample in samples:
        z += sample.soc_step
        for _ in range(ticks_of(sample)):
            tick_s = sample.step_s / ticks_of(sample)
            integral += (sample.voltage_v - sample.modelled_v(z + epsilon)) * min(tick_s, 1)
            integral = np.clip(integral, -0.5, 0.5)
            epsilon += 0.03 * min(tick_s, 1) * (0.25 * np.sign(integral) - epsilon)
            age_s += tick_s
            z += epsilon * min(tick_s / min(10 + age_s / 3, 700), 0.2)
        expected.append(z)
    np.testing.assert_allclose(estimate("sigma-delta", samples).soc, expected, atol=1e-12)


def test_the_running_means_follow_their_equation_and_restart_after_a_gap():
    """docs/methods/soc-learned.md, eq. 1."""
    _, current_a, voltage_v = signals_of(SAMPLES[110:])
    rows = np.zeros((len(current_a), COLUMNS))
    rows[:, STEP_S] = 2.0
    rows[:, CURRENT_A] = current_a
    rows[:, VOLTAGE_V] = voltage_v
    rows[:, TEMPERATURE_C] = 25.0
    rows[120, JUMP_VARIANCE] = 0.01

    tau_s = np.array([[10.0], [60.0], [400.0]])
    means = np.zeros((3, 2))
    expected = []
    for k, present in enumerate(np.column_stack([voltage_v, current_a / CAPACITY_AH])):
        samples_since_start = k % 120 + 1
        means += np.maximum(1 - np.exp(-2.0 / tau_s), 1 / samples_since_start) * (present - means)
        expected.append([*present, *means.ravel(), 25.0])
    np.testing.assert_allclose(running_features(np.zeros(9), rows, CAPACITY_AH), expected, atol=1e-12)


def test_the_gru_follows_its_equations_and_steps_every_ten_seconds():
    """docs/methods/soc-learned.md, eq. 2 and 3."""
    rng = np.random.default_rng(0)
    shapes = {"w_in": (12, 9), "b_in": 12, "w_back": (12, 4), "b_back": 12, "w_out": 4, "b_out": 1}
    weights = {name: rng.normal(0, 0.5, shape) for name, shape in shapes.items()}
    features = rng.normal(size=(6, 9))
    step_s = np.array([0.0, 5.0, 5.0, 20.0, 3.0, 300.0])
    ticks_by_row = [1, 0, 1, 2, 0, 6]

    hidden = np.zeros(4)
    expected = []
    for inputs, ticks in zip(features, ticks_by_row, strict=True):
        for _ in range(ticks):
            a_reset, a_update, a_candidate = np.split(weights["w_in"] @ inputs + weights["b_in"], 3)
            b_reset, b_update, b_candidate = np.split(weights["w_back"] @ hidden + weights["b_back"], 3)
            reset = special.expit(a_reset + b_reset)
            update = special.expit(a_update + b_update)
            hidden = update * hidden + (1 - update) * np.tanh(a_candidate + reset * b_candidate)
        expected.append(weights["w_out"] @ hidden + weights["b_out"][0])
    actual = predict_gru(weights, initial_gru_state(weights), features, step_s)
    np.testing.assert_allclose(actual, expected, atol=1e-12)


def test_the_filter_around_the_dense_network_follows_its_equations():
    """docs/methods/soc-learned.md, eq. 4 and 5, with a network that always says 65%."""
    zero_shapes = {"mean": 9, "w1": (9, 2), "b1": 2, "w2": (2, 2), "b2": 2, "w3": 2}
    weights = {name: np.zeros(shape) for name, shape in zero_shapes.items()}
    network = SocModel("dense", weights | {"scale": np.ones(9), "b3": np.array([0.65])}, error=0.02)

    soc = FIRST_GUESS
    variance = 0.3**2
    expected = []
    for sample in SAMPLES:
        soc += sample.soc_step
        variance += 4e-8 * sample.step_s
        if np.isfinite(sample.voltage_v):
            gain = variance / (variance + 400 * 0.02**2 / max(sample.step_s, 0.1))
            soc += gain * (0.65 - soc)
            variance *= 1 - gain
        expected.append((soc, np.sqrt(variance)))
    assert_trace_is(estimate("dense-kf", trained=network), expected)
