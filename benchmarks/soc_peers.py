"""Other libraries' filters, on our cell profile."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from packsight_models.calibration.lab.recording import Recording
from packsight_models.cell.dynamics import hysteresis_states
from packsight_models.cell.profile import OCV_SOC, CellProfile, error_variance_growth
from packsight_models.protocol.timestamps import HOUR_S
from packsight_models.soc.interface import GUESS_STD
from packsight_models.soc.onboard.h_infinity import OCV_SLOPE_HALF_WIDTH
from packsight_models.soc.onboard.two_state import RC_STD_V, RC_TAU_S, SOC_STD_PER_ROOT_S

_ERROR_CORRELATION_S = 60
"""Our two-state filters count this span of rows as one measurement, and so must their peers."""
_MIN_STEP_S = 0.1
_EXTRAPOLATED_KNOTS = 1000
"""The OCV is continued straight for this many knots past empty and full, as our kernels continue it."""


class _TwoStateModel:
    """The model of our `ekf` and `ukf` on one run, worked out from the profile and not by our kernels.

    The state is the SoC, and one RC voltage beside what the profile explains.
    """

    def __init__(self, profile: CellProfile, run: Recording) -> None:
        self._profile = profile
        self._step_s = run.step_s
        self.soc_step = run.current_a * run.step_s / HOUR_S / profile.capacity_ah
        currents_a = run.currents_a(profile.lag_s)
        hysteresis = hysteresis_states(self.soc_step, profile.hysteresis_soc, 0.0)

        # Both tables are shaped (SoC knots, rows).
        knot_socs = [np.full(len(run.time_s), soc) for soc in profile.soc_knots]
        self._overpotential_v = np.array(
            [
                profile.voltage(soc, run.temperature_c, currents_a, hysteresis) - profile.ocv(soc)
                for soc in knot_socs
            ]
        )
        self._error_v = np.array(
            [profile.look_up(profile.error_v, soc, run.temperature_c) for soc in knot_socs]
        )

        self._extended_soc = _extrapolated(OCV_SOC)
        self._extended_ocv_v = _extrapolated(profile.ocv_v)

    def voltage(self, state: np.ndarray) -> np.ndarray:
        """Return the voltage less the overpotential."""
        soc, rc_v = state
        return np.array([np.interp(soc, self._extended_soc, self._extended_ocv_v) + rc_v])

    def jacobian(self, state: np.ndarray) -> np.ndarray:
        low_soc = np.clip(state[0] - OCV_SLOPE_HALF_WIDTH, 0, 1 - OCV_SLOPE_HALF_WIDTH)
        high_soc = np.clip(state[0] + OCV_SLOPE_HALF_WIDTH, OCV_SLOPE_HALF_WIDTH, 1)
        slope_v = (self._profile.ocv(high_soc) - self._profile.ocv(low_soc)) / (high_soc - low_soc)
        return np.array([[slope_v, 1.0]])

    def overpotential_and_variance(self, row: int, soc: float) -> tuple[float, float]:
        overpotential_v = np.interp(soc, self._profile.soc_knots, self._overpotential_v[:, row])
        error_v = np.interp(soc, self._profile.soc_knots, self._error_v[:, row])
        rows_per_measurement = _ERROR_CORRELATION_S / np.clip(
            self._step_s[row], _MIN_STEP_S, _ERROR_CORRELATION_S
        )
        return overpotential_v, error_v**2 * error_variance_growth(overpotential_v) * rows_per_measurement


def _extrapolated(values: np.ndarray) -> np.ndarray:
    first = values[0] - _EXTRAPOLATED_KNOTS * (values[1] - values[0])
    last = values[-1] + _EXTRAPOLATED_KNOTS * (values[-1] - values[-2])
    return np.concatenate([[first], values, [last]])


def _transition(state: np.ndarray, _step_s: float, decay: float, soc_step: float) -> np.ndarray:
    soc, rc_v = state
    return np.array([soc + soc_step, decay * rc_v])


def with_filterpy(profile: CellProfile, run: Recording, guess: float, unscented: bool):
    """Return the SoC and its standard deviation by filterpy's unscented or extended Kalman filter."""
    model = _TwoStateModel(profile, run)
    if unscented:
        points = MerweScaledSigmaPoints(2, alpha=1, beta=2, kappa=1)
        peer = UnscentedKalmanFilter(
            dim_x=2, dim_z=1, dt=1.0, hx=model.voltage, fx=_transition, points=points
        )
    else:
        peer = ExtendedKalmanFilter(dim_x=2, dim_z=1)
        peer.B = np.array([1.0, 0.0])
    peer.x = np.array([guess, 0.0])
    peer.P = np.diag([GUESS_STD**2, RC_STD_V**2])

    soc = np.empty(len(run.time_s))
    std = np.empty(len(run.time_s))
    for row, step_s in enumerate(run.step_s):
        decay = np.exp(-step_s / RC_TAU_S)
        peer.Q = np.diag([SOC_STD_PER_ROOT_S**2 * step_s, RC_STD_V**2 * (1 - decay**2)])
        if unscented:
            peer.predict(decay=decay, soc_step=model.soc_step[row])
        else:
            peer.F[1, 1] = decay
            peer.predict(u=model.soc_step[row])

        overpotential_v, variance_v2 = model.overpotential_and_variance(row, peer.x[0])
        measured_v = np.array([run.voltage_v[row] - overpotential_v])
        if unscented:
            peer.update(measured_v, R=variance_v2)
        else:
            peer.update(measured_v, model.jacobian, model.voltage, R=variance_v2)
        peer.x[0] = min(max(peer.x[0], 0.0), 1.0)
        soc[row] = peer.x[0]
        std[row] = np.sqrt(peer.P[0, 0])
    return soc, std


def with_autotwin(profile: CellProfile, run: Recording, guess: float):
    """Return the SoC by autotwin's EKF, and NaN for its standard deviation.

    It gets the noise of our own EKF. Its blending with a plain count is turned off, as that starts wrong.
    """
    from autotwin_bselib.ekf_core import OCVInterp, run_ekf

    temperature_c = run.temperature_c.mean()
    discharge_ocv_v = profile.voltage(
        OCV_SOC,
        np.full(len(OCV_SOC), temperature_c),
        currents_a=np.zeros((len(OCV_SOC), 1 + len(profile.lag_s))),
        hysteresis=np.full(len(OCV_SOC), -1.0),
    )
    result = run_ekf(
        I=run.current_a,
        V=run.voltage_v,
        SOCp=np.full(len(run.time_s), 100 * guess),
        param_vec=_autotwin_circuit(profile, temperature_c),
        deltaT=float(np.median(run.step_s)),
        ocv_interp=OCVInterp(OCV_SOC, discharge_ocv_v, OCV_SOC, discharge_ocv_v),
        SOC_min_real=0.0,
        SOC_max_real=1.0,
        I_idle_thresh=0.01,
        S_low=0.0,
        S_high=1e-6,
        slope_floor=1e-3,
        pack_series=1,
        Q_proc=(SOC_STD_PER_ROOT_S**2, 1e-6, 1e-6),
        R_meas=_ERROR_CORRELATION_S * (2 * profile.voltage_std_v) ** 2,
        P0_diag=(GUESS_STD**2, 0.0, 0.0),
    )
    return result["soc_fused"], np.full(len(run.time_s), np.nan)


def _autotwin_circuit(profile: CellProfile, temperature_c: float) -> list[float]:
    """Reduce our circuit, at half charge, to autotwin's [R0, R1, R2, tau1, tau2, Q, M1, M2, M3].

    Our quickest branch joins R0, the next is R1, and the slower ones together are R2.
    """
    soc = np.array([0.5])
    temperatures_c = np.array([temperature_c])
    branch_ohm = [profile.look_up(table, soc, temperatures_c)[0] for table in profile.resistance_ohm[1:]]
    quickest_ohm, r1_ohm, *slow_ohm = branch_ohm
    _, tau1_s, *slow_tau_s = profile.lag_s

    # The series resistance is taken at a discharge of 1C, so that it includes charge transfer.
    at_rest_a = np.zeros((1, 1 + len(branch_ohm)))
    at_1c_a = at_rest_a.copy()
    at_1c_a[0, 0] = -profile.capacity_ah
    rest_v = profile.voltage(soc, temperatures_c, at_rest_a, hysteresis=np.zeros(1))
    loaded_v = profile.voltage(soc, temperatures_c, at_1c_a, hysteresis=np.zeros(1))
    series_ohm = (rest_v - loaded_v)[0] / profile.capacity_ah

    tau2_s = np.average(slow_tau_s, weights=np.add(slow_ohm, 1e-9))
    return [series_ohm + quickest_ohm, r1_ohm, sum(slow_ohm), tau1_s, tau2_s, profile.capacity_ah, 0, 0, 0]
