"""Fitting a profile to drives of the made-up cell in conftest.py, and identifying that cell online."""

import json
from dataclasses import replace

import numpy as np
import pytest

from packsight_models.calibration.lab.fit import fit_profile, modelled_voltage
from packsight_models.cell.profile import CellProfile
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.soc.onboard.rls import identify


@pytest.mark.parametrize(
    ("model", "optimiser", "max_error_mv"),
    [
        ("rc", "least-squares", 1),
        pytest.param("rc", "genetic", 2, marks=pytest.mark.slow),
        ("shu", "least-squares", 1),
        ("shu", "genetic", 2),
        ("fra", "least-squares", 2),
        ("ocv-r", "least-squares", 15),
    ],
)
def test_each_model_predicts_an_unseen_drive_and_survives_json(drive, model, optimiser, max_error_mv):
    fitted = fit_profile([drive(0), drive(1)], 2.0, Chemistry.NMC, model, optimiser)
    reloaded = CellProfile.from_dict(json.loads(json.dumps(fitted.to_dict())))
    unseen = drive(2, rows=6000)
    error_v = modelled_voltage(reloaded, unseen) - unseen.voltage_v
    assert 1000 * np.std(error_v) < max_error_mv
    assert (np.diff(reloaded.ocv_v) > 0).all()


@pytest.mark.parametrize("optimiser", ["least-squares", "genetic"])
def test_shus_model_recovers_the_circuit(drive, optimiser):
    fitted = fit_profile([drive(0)], 2.0, Chemistry.NMC, "shu", optimiser)
    assert fitted.resistance_ohm[:, 0, 0] == pytest.approx([0.03, 0.02], rel=0.05)
    assert fitted.lag_s == pytest.approx([20], rel=0.1)


def test_an_lfp_fit_recovers_the_hysteresis(drive):
    def ocv(soc):
        return 3.3 + 0.5 * soc + 0.35 * soc**3

    discharge = drive(0)
    overpotential_v = discharge.voltage_v - ocv(discharge.soc)
    charge = replace(
        discharge,
        current_a=-discharge.current_a,
        soc=1 - discharge.soc,
        voltage_v=ocv(1 - discharge.soc) - overpotential_v,
    )
    runs = [replace(run, voltage_v=run.voltage_v + 0.015 * run.hysteresis()) for run in (discharge, charge)]
    fitted = fit_profile(runs, 2.0, Chemistry.LFP)
    assert np.median(fitted.hysteresis_v) == pytest.approx(0.015, abs=0.005)


def test_the_rls_recovers_known_parameters_and_holds_them_under_a_flat_current(drive):
    run = drive(3, rows=3000, flat_ocv=True)
    current_a = np.concatenate([run.current_a, np.zeros(3000)])
    voltage_v = np.concatenate([run.voltage_v, np.full(3000, 3.7)])
    circuit = identify(np.arange(6000.0), current_a, voltage_v, 2.0)

    end_of_drive = 2999
    assert circuit.r0_ohm[end_of_drive] == pytest.approx(0.03, rel=0.01)
    assert circuit.r1_ohm[end_of_drive] == pytest.approx(0.02, rel=0.01)
    assert circuit.tau_s[end_of_drive] == pytest.approx(20, rel=0.01)
    assert circuit.ocv_v[end_of_drive] == pytest.approx(3.7, rel=0.01)
    assert np.ptp(circuit.r0_ohm[3100:]) == 0
    assert circuit.r0_ohm[-1] == pytest.approx(0.03, rel=0.05)
