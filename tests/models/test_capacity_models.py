import io
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import torch

from packsight_models.capacity.charge_curves import CurveTable, LabelledCurve, find_charge_curve
from packsight_models.capacity.learned import features
from packsight_models.capacity.learned.lssvm import fit_lssvm
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.capacity.learned.pruning import prune
from packsight_models.capacity.learned.thesis_cnn import ThesisCnn, labelled_images, train_cnn
from packsight_models.capacity.learned.training import (
    TrainingOptions,
    pack_cnn,
    train_capacity_model,
    untrained,
)
from packsight_models.capacity.trend import track_cycles
from packsight_models.numerics.torch_seeding import seeded_torch
from packsight_models.protocol.errors import InputError


def charge(soh, step_s=10.0, offset_v=0.0):
    """A cell rated 2 Ah, from empty to full at 1 A."""
    time_s = np.arange(0, soh * 7200, step_s)
    soc = time_s / 7200 / soh
    return time_s, np.ones(len(soc)), 3.4 + 0.4 * soc + 0.4 * soc**3 + offset_v, np.full(len(soc), 25.0)


def piece(*arguments, **options):
    return find_charge_curve(*charge(*arguments, **options), 2.0)


@pytest.fixture(scope="module")
def labelled():
    return [
        LabelledCurve(piece(soh, offset_v=0.001 * cell), soh, f"cell {cell}")
        for cell in range(3)
        for soh in np.linspace(1.0, 0.7, 30)
    ]


@pytest.fixture(scope="module")
def model(labelled):
    return train_capacity_model(labelled, 2.0, TrainingOptions(effort=0.1))


@pytest.fixture(scope="module")
def cnn(labelled):
    with seeded_torch(0):
        x, y, validating = labelled_images(labelled, 0.4, np.random.default_rng(0))
        return train_cnn(x, y, validating, 0.5), x, y


def test_a_piece_is_the_same_at_any_rate_of_sampling():
    quick, slow = piece(0.9, 1.0), piece(0.9, 60.0)
    assert quick.share == pytest.approx(0.9, abs=0.002)
    np.testing.assert_allclose(slow.voltage_v[:400], quick.voltage_v[:400], atol=1e-4)


def test_charge_is_not_counted_across_a_gap_and_a_glitch_is_dropped():
    time_s, current_a, volts, heat_c = charge(1.0)
    time_s[200:] += 3000
    volts[400] = 8.4
    found = find_charge_curve(time_s, current_a, volts, heat_c, 2.0)
    assert found.share == pytest.approx(1 - 2000 / 7200, abs=0.003)
    assert found.voltage_v.max() < 4.2


def test_a_window_does_not_tell_where_in_the_charge_it_lay():
    whole = piece(0.9)
    inside = CurveTable([whole]).cut(np.array([0]), np.array([0.3]), np.array([0.4]), 225)
    alone = CurveTable([whole.part(0.3, 0.4)]).cut(np.array([0]), np.zeros(1), np.array([0.4]), 225)
    np.testing.assert_allclose(features.images(inside), features.images(alone), atol=1e-4)


def test_the_default_network_reads_a_short_piece_with_or_without_its_temperature(model):
    parts = [piece(soh).part(0.25, 0.4) for soh in (0.75, 0.85, 0.95)]
    for own in (parts, [replace(part, temperature_c=part.temperature_c * np.nan) for part in parts]):
        found = model.judge(own)
        np.testing.assert_allclose(found.share, [0.75, 0.85, 0.95], atol=0.025)
        assert (found.std > 0).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda p: replace(p, voltage_v=p.voltage_v - 0.7), "voltage"),
        (lambda p: replace(p, c_rate=4 * p.c_rate), "current"),
        (lambda p: replace(p, temperature_c=p.temperature_c - 45), "temperature"),
        (lambda p: replace(p, voltage_v=p.voltage_v + 0.05 * np.sin(np.arange(200) / 4)), "smoothness"),
        (lambda p: p.part(0, 0.03), "needs 8%"),
        (lambda p: p.part(0, 0), "takes in 0%"),
    ],
)
def test_input_unlike_the_training_data_is_declined(model, change, words):
    found = model.read([change(piece(0.9).part(0.3, 0.4))])
    assert np.isnan(found.share[0])
    assert words in found.why_unknown[0]


def test_a_stored_model_reads_the_same_and_a_damaged_or_later_one_is_refused(model):
    parts, content = [piece(0.8).part(0.2, 0.3)], model.to_bytes()
    assert CapacityModel.from_bytes(content).judge(parts).share == model.judge(parts).share
    with zipfile.ZipFile(later := io.BytesIO(), "w") as archive:
        archive.writestr("model.json", '{"version": 2}')
    damaged = {
        content[:-99]: "zip",
        later.getvalue(): "version is 2",
        replace(model, onnx=b"x").to_bytes(): "ONNX",
    }
    for bad, words in damaged.items():
        with pytest.raises(ValueError, match=words):
            CapacityModel.from_bytes(bad)


def test_the_thesis_cnn_has_the_size_of_its_table_4_1():
    assert ThesisCnn().parameter_count == 12_693


def test_onnx_gives_what_torch_does(cnn, labelled):
    part = piece(0.8).part(0.2, 0.4)
    image = features.images(CurveTable([part]).cut(np.array([0]), np.zeros(1), np.array([0.4]), 225))
    bare = untrained(labelled, 2.0, "cnn", 0.4, np.random.default_rng(0))
    for network in (cnn[0], prune(*cnn[:2])):
        expected = network(torch.from_numpy(image)).item()
        assert pack_cnn(bare, network).read([part]).share[0] == pytest.approx(expected, abs=1e-5)


def test_pruning_takes_45_percent_of_the_parameters_and_80_of_the_dense_flops(cnn):
    network, x, y = cnn
    pruned = prune(network, x)
    assert pruned.parameter_count <= 0.55 * network.parameter_count
    assert pruned.dense_flops <= 0.2 * network.dense_flops
    before, after = (((own(x) - y) ** 2).mean().sqrt().item() for own in (network, pruned))
    assert before < y.std()
    assert after <= 1.03 * before


@pytest.mark.parametrize("frozen", [0, 2, 5])
def test_a_transfer_changes_only_the_layers_that_are_not_frozen(cnn, frozen):
    network, x, y = cnn
    tuned = train_cnn(x, 1.7 - y, torch.arange(len(y)) % 4 == 0, 0.02, network, frozen)
    pairs = zip(network.parameters(), tuned.parameters(), strict=True)
    assert [torch.equal(*pair) for pair in pairs][::2] == [k < frozen for k in range(6)]


def test_the_lssvm_meets_its_optimality_conditions():
    hours = np.linspace(0.2, 0.4, 20)
    labels = 0.5 + hours + 0.01 * np.sin(80 * hours)
    svm = fit_lssvm(np.array([3.7, 3.9]), hours, labels, 1.0, 50.0)
    assert svm.dual.sum() == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(labels - svm.predict(hours), svm.dual / 50, atol=1e-9)


def test_the_lssvm_reads_a_charge_that_passes_its_two_voltages(labelled):
    svm = train_capacity_model(labelled, 2.0, TrainingOptions("lssvm"))
    found = svm.read([piece(0.83), piece(0.83).part(0.3, 0.1)])
    assert found.share[0] == pytest.approx(0.83, abs=0.005)
    assert "does not rise" in found.why_unknown[1]


def test_tracking_uses_only_the_past_and_beats_single_readings():
    truth = np.linspace(1, 0.8, 300)
    read, cycles, std = (
        truth + np.random.default_rng(0).normal(0, 0.02, 300),
        np.arange(300.0),
        np.full(300, 0.02),
    )
    tracked = track_cycles(cycles, read, std)[0]
    np.testing.assert_allclose(track_cycles(cycles[:90], read[:90], std[:90])[0], tracked[:90])
    assert np.std(tracked - truth) < 0.01


@pytest.mark.parametrize(
    "options", [{"method": "trees"}, {"prune": True}, {"frozen": 1}, {"window_share": 0.3}, {"effort": 0}]
)
def test_options_that_cannot_apply_are_refused(options):
    with pytest.raises(InputError):
        TrainingOptions(**options)
