import json
from dataclasses import replace

import numpy as np
import pytest

from packsight_models.calibration.lab.fit import fit_profile, modelled_voltage
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.fra import select_terms
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.soc.onboard.rls import identify


@pytest.mark.parametrize(
    ("model", "optimiser", "most_mv"),
    [
        ("rc", "least-squares", 1),
        ("rc", "genetic", 2),
        ("shu", "least-squares", 1),
        ("shu", "genetic", 2),
        ("fra", "least-squares", 2),
        ("ocv-r", "least-squares", 15),
    ],
)
def test_each_model_predicts_an_unseen_drive_and_survives_json(drive, model, optimiser, most_mv):
    fitted = fit_profile([drive(0), drive(1)], 2.0, Chemistry.NMC, model, optimiser)
    stored, unseen = CellProfile.from_dict(json.loads(json.dumps(fitted.to_dict()))), drive(2, rows=6000)
    assert 1000 * np.std(modelled_voltage(stored, unseen) - unseen.voltage_v) < most_mv
    assert (np.diff(stored.ocv_v) > 0).all()


@pytest.mark.parametrize("optimiser", ["least-squares", "genetic"])
def test_shus_model_recovers_the_circuit(drive, optimiser):
    fitted = fit_profile([drive(0)], 2.0, Chemistry.NMC, "shu", optimiser)
    assert fitted.resistance_ohm[:, 0, 0] == pytest.approx([0.03, 0.02], rel=0.05)
    assert fitted.lag_s == pytest.approx([20], rel=0.1)


def test_lfp_gets_its_hysteresis(drive):
    def ocv(soc):
        return 3.3 + 0.5 * soc + 0.35 * soc**3

    down = drive(0)
    up = replace(down, current_a=-down.current_a, soc=1 - down.soc)
    up = replace(up, voltage_v=ocv(up.soc) + ocv(down.soc) - down.voltage_v)
    runs = [replace(run, voltage_v=run.voltage_v + 0.015 * run.hysteresis()) for run in (down, up)]
    assert np.median(fit_profile(runs, 2.0, Chemistry.LFP).hysteresis_v) == pytest.approx(0.015, abs=0.005)


def test_the_rls_recovers_known_parameters_and_holds_them_under_a_flat_current(drive):
    run = drive(3, rows=3000, flat_ocv=True)
    time_s = np.arange(6000.0)
    found = identify(
        time_s, np.pad(run.current_a, (0, 3000)), np.pad(run.voltage_v, (0, 3000), constant_values=3.7), 2.0
    )
    at_end = [values[2999] for values in vars(found).values()]
    assert at_end == pytest.approx([0.03, 0.02, 20, 3.7], rel=0.01)
    assert np.ptp(found.r0_ohm[3100:]) == 0
    assert found.r0_ohm[-1] == pytest.approx(0.03, rel=0.05)


def test_fra_finds_the_columns_that_made_the_target():
    x = np.random.default_rng(0).normal(size=(200, 30))
    x[:, 9] = x[:, 4]
    y = 3 * x[:, 4] - 2 * x[:, 17] + x[:, 21]
    chosen = select_terms(x.T @ x, x.T @ y, 30)
    assert chosen[:3] == [4, 17, 21]
    assert 9 not in chosen
