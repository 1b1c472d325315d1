"""Put a torch network into a `CapacityModel`, and take it out again for further training."""

import io
import warnings
from dataclasses import asdict, replace
from typing import Any

import torch

from packsight_models.capacity.learned.augment import Augmentation
from packsight_models.capacity.learned.ensemble import Ensemble
from packsight_models.capacity.learned.features import FEATURE_COUNT, IMAGE_SHAPE
from packsight_models.capacity.learned.model import ONNX_INPUT, CapacityModel
from packsight_models.capacity.learned.thesis_cnn import ThesisCnn


def pack_ensemble(untrained: CapacityModel, network: Ensemble, augmentation: Augmentation) -> CapacityModel:
    """Return the model with this ensemble, and with the augmentation that it was trained on as a fact."""
    return _pack(untrained, network, (FEATURE_COUNT,), {"variation": asdict(augmentation)})


def pack_cnn(untrained: CapacityModel, network: ThesisCnn) -> CapacityModel:
    """Return the model with this CNN, and with the CNN's size as facts."""
    facts = {"parameters": network.parameter_count, "dense_flops": network.dense_flops}
    return _pack(untrained, network, IMAGE_SHAPE, facts)


def unpack_ensemble(model: CapacityModel) -> Ensemble:
    """Rebuild the network of a "default" model."""
    network = Ensemble(member_count=len(model.arrays["weights.0"]))
    _load_weights(network, model)
    return network


def unpack_cnn(model: CapacityModel) -> ThesisCnn:
    """Rebuild the network of a "cnn" model, which may have been pruned."""
    hidden_width, flattened_width = model.arrays["hidden.weight"].shape
    network = ThesisCnn(flattened_width, hidden_width)
    _load_weights(network, model)
    return network


def _pack(
    untrained: CapacityModel, network: torch.nn.Module, input_shape: tuple[int, ...], facts: dict[str, Any]
) -> CapacityModel:
    onnx = _export_onnx(network, input_shape)
    weights = {name: values.numpy() for name, values in network.state_dict().items()}
    return replace(untrained, arrays={**untrained.arrays, **weights}, onnx=onnx, facts=facts)


def _export_onnx(network: torch.nn.Module, input_shape: tuple[int, ...]) -> bytes:
    exported: Any = io.BytesIO()
    example_batch = torch.ones(2, *input_shape)
    # The tracing exporter is deprecated, but takes a tenth of the time and needs no further package.
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            network,
            (example_batch,),
            exported,
            dynamo=False,
            input_names=[ONNX_INPUT],
            dynamic_axes={ONNX_INPUT: {0: "count"}},
        )
    return bytes(exported.getvalue())


def _load_weights(network: torch.nn.Module, model: CapacityModel) -> None:
    network.load_state_dict({name: torch.tensor(model.arrays[name]) for name in network.state_dict()})
