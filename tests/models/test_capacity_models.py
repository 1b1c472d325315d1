"""The learned capacity models, on made-up charges whose capacity is known."""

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
from packsight_models.capacity.learned.packing import pack_cnn
from packsight_models.capacity.learned.pruning import prune
from packsight_models.capacity.learned.thesis_cnn import LabelledImages, ThesisCnn, labelled_images, train_cnn
from packsight_models.capacity.learned.training import TrainingOptions, train_capacity_model, untrained_model
from packsight_models.capacity.trend import track_cycles
from packsight_models.numerics.torch_seeding import seeded_torch
from packsight_models.protocol.errors import InputError

RATED_AH = 2.0
CNN_WINDOW = 0.4


def charge_signals(soh, step_s=10.0, offset_v=0.0):
    """Return the time, current, voltage and temperature of a charge from empty to full at 1 A."""
    duration_s = soh * RATED_AH * 3600
    time_s = np.arange(0, duration_s, step_s)
    soc = time_s / (RATED_AH * 3600) / soh
    voltage_v = 3.4 + 0.4 * soc + 0.4 * soc**3 + offset_v
    return time_s, np.ones(len(soc)), voltage_v, np.full(len(soc), 25.0)


def charge_curve(soh, step_s=10.0, offset_v=0.0):
    return find_charge_curve(*charge_signals(soh, step_s, offset_v), RATED_AH)


def image_of(curve, start_share=0.0):
    window = CurveTable([curve]).cut(np.array([0]), np.array([start_share]), np.array([CNN_WINDOW]), 225)
    return features.images(window)


@pytest.fixture(scope="module")
def labelled():
    return [
        LabelledCurve(charge_curve(soh, offset_v=0.001 * cell), soh, f"cell {cell}")
        for cell in range(3)
        for soh in np.linspace(1.0, 0.7, 30)
    ]


@pytest.fixture(scope="module")
def default_model(labelled):
    return train_capacity_model(labelled, RATED_AH, TrainingOptions(effort=0.1))


@pytest.fixture(scope="module")
def cnn_data(labelled):
    return labelled_images(labelled, CNN_WINDOW, np.random.default_rng(0))


@pytest.fixture(scope="module")
def cnn(cnn_data):
    with seeded_torch(0):
        return train_cnn(cnn_data, effort=0.5)


def test_a_charge_curve_is_the_same_at_any_rate_of_sampling():
    every_second = charge_curve(0.9, step_s=1.0)
    every_minute = charge_curve(0.9, step_s=60.0)
    assert every_second.share == pytest.approx(0.9, abs=0.002)
    np.testing.assert_allclose(every_minute.voltage_v[:400], every_second.voltage_v[:400], atol=1e-4)


def test_charge_is_not_counted_across_a_gap_and_a_glitch_is_dropped():
    time_s, current_a, voltage_v, temperature_c = charge_signals(1.0)
    time_s[200:] += 3000
    voltage_v[400] = 8.4
    curve = find_charge_curve(time_s, current_a, voltage_v, temperature_c, RATED_AH)
    assert curve.share == pytest.approx(1 - 2000 / 7200, abs=0.003)
    assert curve.voltage_v.max() < 4.2


def test_a_window_does_not_tell_where_in_the_charge_it_lay():
    whole = charge_curve(0.9)
    np.testing.assert_allclose(
        image_of(whole, start_share=0.3), image_of(whole.part(0.3, CNN_WINDOW)), atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("temperature_c", [25.0, np.nan])
def test_the_default_network_reads_a_partial_charge_with_or_without_its_temperature(
    default_model, temperature_c
):
    true_soh = [0.75, 0.85, 0.95]
    parts = [charge_curve(soh).part(0.25, 0.4) for soh in true_soh]
    parts = [replace(part, temperature_c=np.full_like(part.voltage_v, temperature_c)) for part in parts]
    predictions = default_model.judge(parts)
    np.testing.assert_allclose(predictions.share, true_soh, atol=0.025)
    assert (predictions.std > 0).all()


def with_ripple(curve):
    return replace(curve, voltage_v=curve.voltage_v + 0.05 * np.sin(np.arange(200) / 4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda curve: replace(curve, voltage_v=curve.voltage_v - 0.7), "voltage"),
        (lambda curve: replace(curve, c_rate=4 * curve.c_rate), "current"),
        (lambda curve: replace(curve, temperature_c=curve.temperature_c - 45), "temperature"),
        (with_ripple, "smoothness"),
        (lambda curve: curve.part(0, 0.03), "needs 8%"),
        (lambda curve: curve.part(0, 0), "takes in 0%"),
    ],
)
def test_input_unlike_the_training_data_is_declined(default_model, change, reason):
    predictions = default_model.read([change(charge_curve(0.9).part(0.3, 0.4))])
    assert np.isnan(predictions.share[0])
    assert reason in predictions.why_unknown[0]


@pytest.mark.slow
def test_a_stored_model_predicts_the_same(default_model):
    parts = [charge_curve(0.8).part(0.2, 0.3)]
    restored = CapacityModel.from_bytes(default_model.to_bytes())
    assert restored.judge(parts).share == default_model.judge(parts).share


@pytest.mark.slow
def test_a_damaged_model_is_refused(default_model):
    with pytest.raises(ValueError, match="zip"):
        CapacityModel.from_bytes(default_model.to_bytes()[:-99])
    with pytest.raises(ValueError, match="ONNX"):
        CapacityModel.from_bytes(replace(default_model, onnx=b"x").to_bytes())


def test_a_model_of_a_later_format_is_refused():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("model.json", '{"version": 2}')
    with pytest.raises(ValueError, match="version is 2"):
        CapacityModel.from_bytes(content.getvalue())


def test_the_thesis_cnn_has_the_size_of_its_table_4_1():
    assert ThesisCnn().parameter_count == 12_693


@pytest.mark.slow
def test_onnx_gives_what_torch_does_before_and_after_pruning(cnn, cnn_data, labelled):
    part = charge_curve(0.8).part(0.2, CNN_WINDOW)
    untrained = untrained_model(labelled, RATED_AH, "cnn", CNN_WINDOW, np.random.default_rng(0))
    for network in (cnn, prune(cnn, cnn_data.images)):
        expected = network(torch.from_numpy(image_of(part))).item()
        assert pack_cnn(untrained, network).read([part]).share[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_pruning_takes_45_percent_of_the_parameters_and_80_of_the_dense_flops(cnn, cnn_data):
    def rmse(network):
        return ((network(cnn_data.images) - cnn_data.labels) ** 2).mean().sqrt().item()

    pruned = prune(cnn, cnn_data.images)
    assert pruned.parameter_count <= 0.55 * cnn.parameter_count
    assert pruned.dense_flops <= 0.2 * cnn.dense_flops
    assert rmse(cnn) < cnn_data.labels.std()
    assert rmse(pruned) <= 1.03 * rmse(cnn)


@pytest.mark.slow
@pytest.mark.parametrize("frozen_layers", [0, 2, 5])
def test_a_transfer_changes_only_the_layers_that_are_not_frozen(cnn, cnn_data, frozen_layers):
    other_task = LabelledImages(
        images=cnn_data.images,
        labels=1.7 - cnn_data.labels,
        is_validation=torch.arange(len(cnn_data.labels)) % 4 == 0,
    )
    transferred = train_cnn(other_task, effort=0.02, start=cnn, frozen_layers=frozen_layers)
    is_unchanged = [
        torch.equal(weights, transferred.get_parameter(name))
        for name, weights in cnn.named_parameters()
        if name.endswith("weight")
    ]
    assert is_unchanged == [layer < frozen_layers for layer in range(6)]


def test_the_lssvm_meets_its_optimality_conditions():
    hours = np.linspace(0.2, 0.4, 20)
    labels = 0.5 + hours + 0.01 * np.sin(80 * hours)
    svm = fit_lssvm(np.array([3.7, 3.9]), hours, labels, width_stds=1.0, penalty=50.0)
    assert svm.dual.sum() == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(labels - svm.predict(hours), svm.dual / 50, atol=1e-9)


@pytest.mark.slow
def test_the_lssvm_reads_only_a_charge_that_passes_its_two_voltages(labelled):
    model = train_capacity_model(labelled, RATED_AH, TrainingOptions("lssvm"))
    whole = charge_curve(0.83)
    predictions = model.read([whole, whole.part(0.3, 0.1)])
    assert predictions.share[0] == pytest.approx(0.83, abs=0.005)
    assert "does not rise" in predictions.why_unknown[1]


def test_tracking_uses_only_the_past_and_beats_single_predictions():
    cycles = np.arange(300.0)
    truth = np.linspace(1, 0.8, 300)
    std = np.full(300, 0.02)
    predicted = truth + np.random.default_rng(0).normal(0, 0.02, 300)
    tracked, _ = track_cycles(cycles, predicted, std)
    tracked_early, _ = track_cycles(cycles[:90], predicted[:90], std[:90])
    np.testing.assert_allclose(tracked_early, tracked[:90])
    assert np.std(tracked - truth) < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "trees"}, "The method is one of"),
        ({"prune": True}, "Pruning is for the thesis network"),
        ({"frozen": 1}, "frozen in a transfer"),
        ({"window_share": 0.3}, "takes any window"),
        ({"effort": 0}, "The effort must be"),
    ],
)
def test_options_that_cannot_apply_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        TrainingOptions(**options)
