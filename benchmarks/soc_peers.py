"""Other libraries' filters, on our cell profile."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from packsight_models.calibration.lab.recording import Recording
from packsight_models.cell.dynamics import hysteresis_states
from packsight_models.cell.profile import ERROR_DOUBLES_AT_V, OCV_SOC, CellProfile
from packsight_models.soc.interface import GUESS_STD
from packsight_models.soc.onboard.h_infinity import SLOPE_REACH
from packsight_models.soc.onboard.two_state import RC_S, RC_STD_V, SOC_STD_PER_ROOT_S


def with_filterpy(profile: CellProfile, run: Recording, guess: float, unscented: bool):
    """The two-state model, worked out from the profile's tables and not by our kernels."""
    soc_step = run.current_a * run.step_s / 3600 / profile.capacity_ah
    currents_a, hysteresis = (
        run.currents_a(profile.lag_s),
        hysteresis_states(soc_step, profile.hysteresis_soc, 0.0),
    )
    knots, ocv_v = profile.soc_knots, profile.ocv_v
    at_knots = [np.full(len(soc_step), soc) for soc in knots]
    rest_v = np.array(
        [profile.voltage(s, run.temperature_c, currents_a, hysteresis) - profile.ocv(s) for s in at_knots]
    )
    error_v = np.array([profile.look_up(profile.error_v, s, run.temperature_c) for s in at_knots])
    wide_soc = np.concatenate([[-10.0], OCV_SOC, [11.0]])
    wide_v = np.concatenate(
        [[ocv_v[0] - 1000 * (ocv_v[1] - ocv_v[0])], ocv_v, [ocv_v[-1] + 1000 * (ocv_v[-1] - ocv_v[-2])]]
    )

    def voltage(x):
        return np.array([np.interp(x[0], wide_soc, wide_v) + x[1]])

    def jacobian(x):
        ends = np.clip(x[0] + np.array([-SLOPE_REACH, SLOPE_REACH]), [0, SLOPE_REACH], [1 - SLOPE_REACH, 1])
        return np.array([[np.ptp(profile.ocv(ends)) / np.ptp(ends), 1.0]])

    if unscented:
        points = MerweScaledSigmaPoints(2, alpha=1, beta=2, kappa=1)
        peer = UnscentedKalmanFilter(
            2, 1, 1.0, voltage, lambda x, _, keep, step: x * (1, keep) + (step, 0), points
        )
    else:
        peer = ExtendedKalmanFilter(2, 1)
        peer.B = np.array([1.0, 0.0])
    peer.x, peer.P = np.array([guess, 0.0]), np.diag([GUESS_STD**2, RC_STD_V**2])
    soc, std = np.empty((2, len(soc_step)))
    for k, step_s in enumerate(run.step_s):
        keep = np.exp(-step_s / RC_S)
        peer.Q = np.diag([SOC_STD_PER_ROOT_S**2 * step_s, RC_STD_V**2 * (1 - keep**2)])
        if unscented:
            peer.predict(keep=keep, step=soc_step[k])
        else:
            peer.F[1, 1] = keep
            peer.predict(u=soc_step[k])
        rest, error = (np.interp(peer.x[0], knots, table[:, k]) for table in (rest_v, error_v))
        noise = error**2 * (1 + 3 * (rest / ERROR_DOUBLES_AT_V) ** 2) * 60 / np.clip(step_s, 0.1, 60)
        measured = np.array([run.voltage_v[k] - rest])
        peer.update(measured, R=noise) if unscented else peer.update(measured, jacobian, voltage, R=noise)
        peer.x[0] = min(max(peer.x[0], 0.0), 1.0)
        soc[k], std[k] = peer.x[0], np.sqrt(peer.P[0, 0])
    return soc, std


def with_autotwin(profile: CellProfile, run: Recording, guess: float):
    """Its model has two constant RC pairs: ours at half charge and at the run's mean temperature.

    It gets the noise of our own EKF, and its blending with a plain count is off, as that starts wrong.
    """
    from autotwin_bselib.ekf_core import OCVInterp, run_ekf

    half, heat_c = np.array([0.5]), np.array([run.temperature_c.mean()])
    ohm = [profile.look_up(table, half, heat_c)[0] for table in profile.resistance_ohm]
    units_a = np.zeros((2, len(ohm)))
    units_a[1, 0] = -profile.capacity_ah
    r0 = (
        -np.diff(profile.voltage(half.repeat(2), heat_c.repeat(2), units_a, np.zeros(2)))[0]
        / profile.capacity_ah
    )
    middle_v = profile.voltage(OCV_SOC, heat_c.repeat(101), np.zeros((101, len(ohm))), np.full(101, -1.0))
    slow_s = np.average(profile.lag_s[2:], weights=np.add(ohm[3:], 1e-9))
    circuit = [r0 + ohm[1], ohm[2], sum(ohm[3:]), profile.lag_s[1], slow_s, profile.capacity_ah, 0, 0, 0]
    found = run_ekf(
        run.current_a,
        run.voltage_v,
        np.full(len(run.time_s), 100 * guess),
        circuit,
        float(np.median(run.step_s)),
        OCVInterp(OCV_SOC, middle_v, OCV_SOC, middle_v),
        *(0.0, 1.0, 0.01, 0.0, 1e-6, 1e-3, 1),
        Q_proc=(SOC_STD_PER_ROOT_S**2, 1e-6, 1e-6),
        R_meas=60 * (2 * profile.voltage_std_v) ** 2,
        P0_diag=(GUESS_STD**2, 0.0, 0.0),
    )
    return found["soc_fused"], np.full(len(run.time_s), np.nan)
