"""A charge that pauses gives the same curve however it was logged, and a model reads only what it can."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.ageing_data import FAMILIES
from benchmarks.capacity import score_row
from benchmarks.paused_charges import paused_pieces
from packsight_models.capacity.charge_curves import LabelledCurve, find_charge_curve
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.capacity.learned.readable_parts import pause_arrays, readable_part
from packsight_models.capacity.learned.training import TrainingOptions, train_capacity_model

RATED_AH = 1.0
FULL_V = 4.2


def charge_rows(soh=0.9, pause_at_v=FULL_V, pause_s=120):
    """Return a row for each second of a charge at 0.5 A and then at 4.2 V, and the true charge at each."""
    charge_ah = branch_v = 0.0
    rest_left_s = pause_s
    is_held = has_paused = False
    rows = []
    while not rows or not 0 < rows[-1][0] < 0.05:
        soc = charge_ah / soh
        ocv_v = 3.5 + 0.3 * soc + 0.4 * soc**2
        current_a = (FULL_V - ocv_v - branch_v) / 0.1 if is_held else 0.5
        if has_paused and rest_left_s:
            current_a = 0.0
            rest_left_s -= 1
        charge_ah += current_a / 3600
        branch_v += (0.1 * current_a - branch_v) / 40
        voltage_v = ocv_v + branch_v + 0.1 * current_a
        has_paused = has_paused or voltage_v >= pause_at_v
        is_held = is_held or voltage_v >= FULL_V
        rows.append((current_a, voltage_v, charge_ah))
    return np.arange(len(rows), dtype=float), *np.array(rows).T


def curve_of(rows, chosen=slice(None)):
    time_s, current_a, voltage_v, _ = (values[chosen] for values in rows)
    return find_charge_curve(time_s, current_a, voltage_v, np.full(len(time_s), np.nan), RATED_AH)


def every(interval_s, rows, phase_s=0):
    return rows[0] % interval_s == phase_s


@pytest.fixture(scope="module")
def rows():
    return charge_rows()


@pytest.fixture(scope="module")
def routine_arrays(rows):
    """What a model stores after training on charges that all pause on reaching 4.2 V."""
    return pause_arrays([curve_of(rows)] * 10)


@pytest.mark.parametrize("pause_at_v", [3.9, FULL_V])
@pytest.mark.parametrize("logs_rests", [True, False])
def test_a_pause_adds_no_charge_and_does_not_end_the_curve(pause_at_v, logs_rests):
    rows = charge_rows(pause_at_v=pause_at_v)
    _, current_a, _, charge_ah = rows
    curve = curve_of(rows, every(10, rows) & (logs_rests | (current_a > 0)))
    assert curve.share == pytest.approx(charge_ah[-1], abs=0.004)
    (pause,) = curve.pauses
    assert pause.share == pytest.approx(charge_ah[current_a == 0][0], abs=0.003)
    assert pause.duration_s == 130
    assert pause.voltage_v == pytest.approx(pause_at_v, abs=0.003)


def test_lost_rows_are_no_pause(rows):
    time_s, _, _, charge_ah = rows
    curve = curve_of(rows, every(10, rows) & ((time_s < 2000) | (time_s > 2100)))
    assert len(curve.pauses) == 1
    assert curve.share == pytest.approx(charge_ah[-1], abs=0.004)


def test_the_charge_at_the_edges_of_a_pause_is_counted_without_bias(rows):
    _, current_a, _, charge_ah = rows
    errors = []
    for phase_s in range(0, 60, 5):
        is_logged = every(60, rows, phase_s)
        errors.append(curve_of(rows, is_logged).share - np.ptp(charge_ah[is_logged & (current_a > 0)]))
    # Leaving the edges out would lose about 0.011.
    assert abs(np.mean(errors)) < 0.003


def test_a_part_keeps_the_pauses_within_it(rows):
    curve = curve_of(rows)
    (pause,) = curve.pauses
    assert curve.part(0.0, pause.share - 0.01).pauses == ()
    assert curve.part(0.5, 0.4).pauses[0].share == pytest.approx(pause.share - 0.5)


def test_a_familiar_pause_is_read_through(rows, routine_arrays):
    curve = curve_of(rows, every(30, rows))
    assert readable_part(curve, routine_arrays) is curve


@pytest.mark.parametrize(
    ("pause_s", "interval_s"), [(120, 120), (900, 10), (0, 10)], ids=["coarse", "long", "missing"]
)
def test_a_charge_is_read_only_up_to_a_pause_that_is_unlike_those_trained_on(
    routine_arrays, pause_s, interval_s
):
    rows = charge_rows(pause_s=pause_s)
    _, _, voltage_v, charge_ah = rows
    part = readable_part(curve_of(rows, every(interval_s, rows)), routine_arrays)
    assert part.share == pytest.approx(charge_ah[voltage_v >= FULL_V][0], abs=0.02)
    assert part.c_rate.min() > 0.45


def test_the_part_after_an_unfamiliar_pause_begins_once_the_voltage_has_recovered():
    unbroken = curve_of(charge_rows(pause_s=0))
    part = readable_part(curve_of(charge_rows(pause_at_v=3.7)), pause_arrays([unbroken] * 10))
    assert part.share > 0.55
    np.testing.assert_allclose(part.voltage_v, unbroken.voltage_v[-len(part.voltage_v) :], atol=0.002)


def test_a_model_of_the_first_release_reads_only_through_a_closely_logged_pause(rows):
    close = curve_of(rows)
    coarse = curve_of(rows, every(120, rows))
    assert readable_part(close, {}) is close
    assert readable_part(coarse, {}).share == pytest.approx(coarse.pauses[0].share, abs=0.002)


def test_a_stored_model_declines_a_piece_that_its_pause_leaves_too_short_and_says_why():
    labelled = [
        LabelledCurve(curve_of(charge_rows(soh, pause_s=0), slice(None, None, 10)), soh, f"cell {number % 3}")
        for number, soh in enumerate(np.linspace(1.0, 0.7, 15))
    ]
    trained = train_capacity_model(labelled, RATED_AH, TrainingOptions("lssvm"))
    model = CapacityModel.from_bytes(trained.to_bytes())
    curve = curve_of(charge_rows(pause_at_v=3.9))
    piece = curve.part(curve.pauses[0].share - 0.06, 0.12)
    with_pause, without = model.read([piece, replace(piece, pauses=())]).why_unknown
    assert "pause" in with_pause
    assert "6% of rated capacity" in with_pause
    assert "pause" not in (without or "")


@pytest.mark.slow
@pytest.mark.usefixtures("data_dir")
def test_the_intervals_hold_on_real_pieces_that_run_through_a_pause():
    family = FAMILIES["CALCE CS2"]
    training = family.charges_without("CS2_35")[::3]
    options = TrainingOptions(effort=0.1, variations=TrainingOptions().variations[:1])
    model = train_capacity_model(training, family.rated_ah, options)
    scores = {}
    for logger in ("no rests", "every 2 minutes"):
        pieces, truth = paused_pieces(family, "CS2_35", 0.4, logger, seed=0)
        predictions = model.judge(pieces)
        scores[logger] = score_row(logger, predictions.share, predictions.std, truth)
        assert scores[logger]["covered"] > 80, scores
        assert scores[logger]["declined"] < 5, scores
    # The slow logger's pieces are read only up to the pause, where so brief a training learns little.
    assert scores["no rests"]["rmse"] < 100 * truth.std(), scores
