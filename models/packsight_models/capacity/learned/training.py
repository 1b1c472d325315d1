"""Train a capacity model, and measure its errors on cells or vehicles that it has not seen."""

import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from packsight_models.capacity.charge_curves import CurveTable, LabelledCurve
from packsight_models.capacity.learned import ensemble, features, thesis_cnn, training_domain
from packsight_models.capacity.learned.augment import AUGMENTATIONS, Augmentation, draw_windows, stretched
from packsight_models.capacity.learned.ensemble import Ensemble, train_ensemble
from packsight_models.capacity.learned.lssvm import train_lssvm
from packsight_models.capacity.learned.model import METHODS, CapacityModel
from packsight_models.capacity.learned.pruning import prune
from packsight_models.capacity.learned.thesis_cnn import ThesisCnn, labelled_images, train_cnn
from packsight_models.capacity.learned.validation_errors import measure_errors
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.torch_seeding import seeded_torch
from packsight_models.protocol.errors import InputError

MIN_TRAINING_CHARGES = 10
_FOLDS, _MEMBERS = 4, 4
_KNOWN_WINDOWS, _TRIAL_WINDOWS = 1500, 6000
_WINDOW_SHARE = {"default": features.MAX_WINDOW_SHARE, "cnn": 0.2, "lssvm": 0.4}


@dataclass(frozen=True)
class TrainingOptions:
    method: str = "default"
    window_share: float | None = None
    """The CNN's window, or the most charge between LS-SVM's two voltages."""
    start: CapacityModel | None = None
    frozen: int | None = None
    prune: bool = False
    effort: float = 1.0
    seed: int = 0
    variations: Sequence[Augmentation] = AUGMENTATIONS
    tuned: bool = False
    """Our own training of the CNN, on larger and smaller copies of each charge; else the thesis's."""

    def __post_init__(self) -> None:
        layers = thesis_cnn.LAYERS if self.method == "cnn" else ensemble.LAYERS
        faults = {
            f"The method is one of {', '.join(METHODS)}, not {self.method!r}.": self.method not in METHODS,
            "Pruning is for the thesis network: add --method cnn.": self.prune and self.method != "cnn",
            "LS-SVM has no layers to transfer: leave --from out.": self.start and self.method == "lssvm",
            f"A {self.method} model cannot start from another kind: leave --method out.": self.start
            and self.start.method != self.method,
            "Layers are frozen in a transfer: add --from MODEL.": self.frozen is not None and not self.start,
            f"From 0 to {layers - 1} layers can be frozen.": not 0 <= (self.frozen or 0) < layers,
            "The default network takes any window: leave --window out.": self.window_share is not None
            and self.method == "default",
            "The window is a share of rated charge from 0.1 to 0.8.": self.window_share is not None
            and not 0.1 <= self.window_share <= 0.8,
            "The effort must be from 0.01 to 10.": not 0.01 <= self.effort <= 10,
            "The seed must not be negative.": self.seed < 0,
        }
        if message := next((message for message, found in faults.items() if found), None):
            raise InputError(message)


@dataclass(frozen=True)
class _Trial:
    """Readings by models that had not seen the piece's group."""

    which: Ints
    share: Floats
    std: Floats


def train_capacity_model(
    labelled: Sequence[LabelledCurve], rated_ah: float, recipe: TrainingOptions
) -> CapacityModel:
    """Each group's pieces are in the order of their charges."""
    labelled = [item for item in labelled if item.piece.share >= 1.25 * features.MIN_WINDOW_SHARE]
    if len(labelled) < MIN_TRAINING_CHARGES:
        raise InputError(
            f"Training needs {MIN_TRAINING_CHARGES} labelled charges "
            "that each take in a tenth of rated capacity; "
            f"there are {len(labelled)}. Add more, or check --rated-ah."
        )
    names, group = np.unique([item.group for item in labelled], return_inverse=True)
    fold = group % _FOLDS if len(names) > 1 else np.arange(len(group)) * _FOLDS // len(group)
    window = recipe.window_share or (
        recipe.start.window_share if recipe.start else _WINDOW_SHARE[recipe.method]
    )
    draw = np.random.default_rng(recipe.seed)
    bare = untrained(labelled, rated_ah, recipe.method, window, draw)
    with seeded_torch(recipe.seed):
        model, trial = _TRAINERS[recipe.method](bare, labelled, fold, recipe, draw)

    read = np.isfinite(trial.share)
    labels, which = np.array([item.capacity_share for item in labelled]), trial.which[read]
    facts = {
        "charges": len(labelled),
        "groups": names.tolist(),
        "held_out_rmse": float(np.sqrt(np.mean((trial.share[read] - labels[which]) ** 2))),
        "label_std": float(labels.std()),
    }
    errors = measure_errors(labels, group, which, trial.share[read], trial.std[read])
    return replace(model, errors=errors, facts=model.facts | facts)


def untrained(
    labelled: Sequence[LabelledCurve],
    rated_ah: float,
    method: str,
    window_share: float,
    draw: np.random.Generator,
) -> CapacityModel:
    """A model that so far knows only what its input looks like."""
    table = CurveTable([item.piece for item in labelled])
    known = training_domain.traits(
        table.cut(*draw_windows(table, _KNOWN_WINDOWS, draw), training_domain.BINS)
    )
    return CapacityModel(method, rated_ah, window_share, {"traits": known})


def _default(
    bare: CapacityModel,
    labelled: Sequence[LabelledCurve],
    fold: Ints,
    recipe: TrainingOptions,
    draw: np.random.Generator,
) -> tuple[CapacityModel, _Trial]:
    start = _loaded(Ensemble(len(recipe.start.arrays["weights.0"])), recipe.start) if recipe.start else None
    frozen = (1 if recipe.frozen is None else recipe.frozen) if start else 0
    table = CurveTable([item.piece for item in labelled])
    which, *places = draw_windows(table, _TRIAL_WINDOWS, draw)
    windows = table.cut(which, places[0], places[1], features.BINS)
    labels, folds = np.array([item.capacity_share for item in labelled]), np.unique(fold)

    def tried(variation: Augmentation, extra: int, effort: float) -> tuple[Ensemble, _Trial]:
        seen = [fold != k for k in folds] + [fold >= 0] * extra
        network = train_ensemble(labelled, seen, variation, effort, draw, start, frozen)
        x, found = (
            torch.from_numpy(features.curve_features(windows, network.levels_v.numpy())),
            np.empty((2, len(which))),
        )
        for number, k in enumerate(folds):
            with torch.no_grad():
                rows = fold[which] == k
                found[:, rows] = torch.stack(network.only([number])(x[rows])).numpy()
        return network, _Trial(which, *found)

    def error(variation: Augmentation) -> float:
        return float(np.mean((tried(variation, 0, recipe.effort / 5)[1].share - labels[which]) ** 2))

    chosen = min(recipe.variations, key=error) if len(recipe.variations) > 1 else recipe.variations[0]
    network, trial = tried(chosen, _MEMBERS, recipe.effort)
    final = network.only(range(len(folds), len(folds) + _MEMBERS))
    return _packed(bare, final, (features.FEATURES,), {"variation": vars(chosen)}), trial


def _cnn(
    bare: CapacityModel,
    labelled: Sequence[LabelledCurve],
    fold: Ints,
    recipe: TrainingOptions,
    draw: np.random.Generator,
) -> tuple[CapacityModel, _Trial]:
    start = None
    if recipe.start:
        start = _loaded(ThesisCnn(*recipe.start.arrays["hidden.weight"].shape[::-1]), recipe.start)
    frozen = (2 if recipe.frozen is None else recipe.frozen) if start else 0

    def trained(on: Sequence[LabelledCurve]) -> CapacityModel:
        x, y, validating = labelled_images(
            stretched(on, draw) if recipe.tuned else on, bare.window_share, draw
        )
        network = train_cnn(x, y, validating, recipe.effort, start, frozen, recipe.tuned)
        return pack_cnn(bare, prune(network, x) if recipe.prune else network)

    which = np.flatnonzero(fold == 0)
    pieces = [labelled[k].piece for k in which.tolist()]
    parts = [p.part(draw.uniform(0, max(p.share - bare.window_share, 0)), bare.window_share) for p in pieces]
    readings = trained([item for item, k in zip(labelled, fold, strict=True) if k]).read(parts)
    if not np.isfinite(readings.share).any():
        raise InputError("No charge of the held-out cells fills the window. Give a shorter --window.")
    return trained(labelled), _Trial(which, readings.share, readings.std)


def _lssvm(
    bare: CapacityModel,
    labelled: Sequence[LabelledCurve],
    fold: Ints,
    recipe: TrainingOptions,
    draw: np.random.Generator,
) -> tuple[CapacityModel, _Trial]:
    svm, held_out = train_lssvm(labelled, fold, bare.window_share, draw)
    model = replace(bare, arrays={**bare.arrays, **vars(svm)}, facts={"limits_v": svm.limits_v.tolist()})
    return model, _Trial(np.arange(len(fold)), held_out, np.ones(len(fold)))


_TRAINERS: dict[str, Callable[..., tuple[CapacityModel, _Trial]]] = {
    "default": _default,
    "cnn": _cnn,
    "lssvm": _lssvm,
}


def pack_cnn(bare: CapacityModel, network: ThesisCnn) -> CapacityModel:
    facts = {"parameters": network.parameter_count, "dense_flops": network.dense_flops}
    return _packed(bare, network, (3, features.IMAGE_SIDE, features.IMAGE_SIDE), facts)


def _packed(
    bare: CapacityModel, network: torch.nn.Module, shape: tuple[int, ...], facts: dict[str, Any]
) -> CapacityModel:
    exported: Any = io.BytesIO()
    # The tracing exporter is deprecated, but takes a tenth of the time and needs no further package.
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            network,
            (torch.ones(2, *shape),),
            exported,
            dynamo=False,
            input_names=["windows"],
            dynamic_axes={"windows": {0: "count"}},
        )
    weights = {name: values.numpy() for name, values in network.state_dict().items()}
    return replace(bare, arrays={**bare.arrays, **weights}, onnx=exported.getvalue(), facts=facts)


def _loaded(network: Any, model: CapacityModel) -> Any:
    network.load_state_dict({name: torch.tensor(model.arrays[name]) for name in network.state_dict()})
    return network
