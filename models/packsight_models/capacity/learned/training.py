"""Train a capacity model, and measure its errors on cells or vehicles that it has not seen."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
import torch

from packsight_models.capacity.charge_curves import CurveWindows, LabelledCurve, PartialChargeCurve
from packsight_models.capacity.learned import ensemble, features, packing, thesis_cnn, training_domain
from packsight_models.capacity.learned.augment import AUGMENTATIONS, Augmentation, rescaled_copies
from packsight_models.capacity.learned.ensemble import Ensemble, train_ensemble
from packsight_models.capacity.learned.lssvm import train_lssvm
from packsight_models.capacity.learned.model import METHODS, CapacityModel
from packsight_models.capacity.learned.pruning import prune
from packsight_models.capacity.learned.readable_parts import pause_arrays
from packsight_models.capacity.learned.thesis_cnn import labelled_images, train_cnn
from packsight_models.capacity.learned.validation_errors import HeldOutPredictions, measure_errors
from packsight_models.capacity.learned.windows import labels_of, random_windows, table_of
from packsight_models.numerics.arrays import Ints
from packsight_models.numerics.torch_seeding import seeded_torch
from packsight_models.protocol.errors import InputError

_CNN_FROZEN_LAYERS = 2
"""A transfer keeps the first two convolutions, as in Li's thesis."""

# The rest were chosen by judgement.
MIN_TRAINING_CHARGES = 10
_MIN_CHARGE_SHARE = 1.25 * features.MIN_WINDOW_SHARE
"""A training charge takes in a tenth of rated capacity, which leaves the shortest window room to move."""
_FOLDS = 4
_ENSEMBLE_MEMBERS = 4
_ENSEMBLE_FROZEN_LAYERS = 1
_DOMAIN_WINDOWS = 1500
"""A model stores the traits of this many training windows."""
_VALIDATION_WINDOWS = 6000
_SEARCH_EFFORT_DIVISOR = 5
"""Each augmentation is tried with a fifth of the effort."""
_DEFAULT_WINDOW_SHARE = {"default": features.MAX_WINDOW_SHARE, "cnn": 0.2, "lssvm": 0.4}


@dataclass(frozen=True)
class TrainingOptions:
    """What to train, and how. Options that cannot apply raise InputError."""

    method: str = "default"
    window_share: float | None = None
    """The CNN's window, or the most charge between LS-SVM's two voltages, as a share of rated capacity."""
    start: CapacityModel | None = None
    """A model to transfer from."""
    frozen: int | None = None
    """How many of its first layers keep their weights."""
    prune: bool = False
    effort: float = 1.0
    """Scales the length of training."""
    seed: int = 0
    variations: Sequence[Augmentation] = AUGMENTATIONS
    """The augmentations that the default network chooses between."""
    tuned: bool = False
    """Train the CNN our own way, on larger and smaller copies of each charge, and not as the thesis does."""

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"The method is one of {', '.join(METHODS)}, not {self.method!r}.")
        if self.prune and self.method != "cnn":
            raise InputError("Pruning is for the thesis network: add --method cnn.")
        self._check_transfer()
        if self.window_share is not None:
            if self.method == "default":
                raise InputError("The default network takes any window: leave --window out.")
            if not 0.1 <= self.window_share <= 0.8:
                raise InputError("The window is a share of rated charge from 0.1 to 0.8.")
        if not 0.01 <= self.effort <= 10:
            raise InputError("The effort must be from 0.01 to 10.")
        if self.seed < 0:
            raise InputError("The seed must not be negative.")

    def _check_transfer(self) -> None:
        if self.start and self.method == "lssvm":
            raise InputError("LS-SVM has no layers to transfer: leave --from out.")
        if self.start and self.start.method != self.method:
            raise InputError(f"A {self.method} model cannot start from another kind: leave --method out.")
        if self.frozen is None:
            return
        if not self.start:
            raise InputError("Layers are frozen in a transfer: add --from MODEL.")
        layer_count = thesis_cnn.LAYER_COUNT if self.method == "cnn" else ensemble.LAYER_COUNT
        if not 0 <= self.frozen < layer_count:
            raise InputError(f"From 0 to {layer_count - 1} layers can be frozen.")


@dataclass(frozen=True)
class _Job:
    """What each method's training starts from."""

    untrained: CapacityModel
    labelled: Sequence[LabelledCurve]
    fold: Ints
    options: TrainingOptions
    rng: np.random.Generator


def train_capacity_model(
    labelled: Sequence[LabelledCurve], rated_ah: float, options: TrainingOptions
) -> CapacityModel:
    """Train a capacity model. The same charges and options always give the same model.

    Args:
        labelled: Charges of known capacity. Those of each cell or vehicle are in the order of time.
        rated_ah: The rated capacity that the curves and labels are shares of.
        options: What to train, and how.

    Returns:
        The model, with its errors on held-out cells and the facts of its training.

    Raises:
        InputError: If too few of the charges are long enough for the method.
    """
    labelled = [charge for charge in labelled if charge.curve.share >= _MIN_CHARGE_SHARE]
    if len(labelled) < MIN_TRAINING_CHARGES:
        raise InputError(
            f"Training needs {MIN_TRAINING_CHARGES} labelled charges "
            "that each take in a tenth of rated capacity; "
            f"there are {len(labelled)}. Add more, or check --rated-ah."
        )
    group_names, group = np.unique([charge.group for charge in labelled], return_inverse=True)
    rng = np.random.default_rng(options.seed)
    untrained = untrained_model(labelled, rated_ah, options.method, _window_share(options), rng)
    job = _Job(untrained=untrained, labelled=labelled, fold=_assign_folds(group), options=options, rng=rng)

    train = {"default": _train_default, "cnn": _train_cnn, "lssvm": _train_lssvm}[options.method]
    with seeded_torch(options.seed):
        model, held_out = train(job)

    held_out = held_out.without_declined()
    labels = labels_of(labelled)
    facts = {
        "charges": len(labelled),
        "groups": group_names.tolist(),
        "held_out_rmse": float(np.sqrt(_mean_squared_error(held_out, labelled))),
        "label_std": float(labels.std()),
    }
    return replace(model, errors=measure_errors(labels, group, held_out), facts=model.facts | facts)


def untrained_model(
    labelled: Sequence[LabelledCurve],
    rated_ah: float,
    method: str,
    window_share: float,
    rng: np.random.Generator,
) -> CapacityModel:
    """Return a model that has no weights yet, and knows only what its training windows look like."""
    table = table_of(labelled)
    windows = random_windows(table, _DOMAIN_WINDOWS, rng).cut_from(table, training_domain.BINS)
    arrays = pause_arrays([charge.curve for charge in labelled])
    arrays["traits"] = training_domain.window_traits(windows)
    return CapacityModel(method, rated_ah, window_share, arrays)


def _window_share(options: TrainingOptions) -> float:
    if options.window_share is not None:
        return options.window_share
    if options.start:
        return options.start.window_share
    return _DEFAULT_WINDOW_SHARE[options.method]


def _frozen_layers(options: TrainingOptions, default: int) -> int:
    if not options.start:
        return 0
    return default if options.frozen is None else options.frozen


def _assign_folds(group: Ints) -> Ints:
    """Put each cell wholly in one fold. A single cell's life is cut into consecutive parts instead."""
    if len(np.unique(group)) > 1:
        return group % _FOLDS
    return np.arange(len(group)) * _FOLDS // len(group)


def _mean_squared_error(held_out: HeldOutPredictions, labelled: Sequence[LabelledCurve]) -> float:
    return float(np.mean((held_out.share - labels_of(labelled)[held_out.curve_index]) ** 2))


def _train_default(job: _Job) -> tuple[CapacityModel, HeldOutPredictions]:
    """Choose the augmentation by cross-validation, and train the ensemble with it.

    Cross-validation costs little, because one extra member for each fold trains beside the final ones.
    """
    options = job.options
    start = packing.unpack_ensemble(options.start) if options.start else None
    frozen_layers = _frozen_layers(options, _ENSEMBLE_FROZEN_LAYERS)
    table = table_of(job.labelled)
    positions = random_windows(table, _VALIDATION_WINDOWS, job.rng)
    windows = positions.cut_from(table, features.BINS)
    fold_members = [job.fold != number for number in np.unique(job.fold)]
    final_members = [np.ones(len(job.fold), bool)] * _ENSEMBLE_MEMBERS

    def trial_error(augmentation: Augmentation) -> float:
        effort = options.effort / _SEARCH_EFFORT_DIVISOR
        trial = train_ensemble(
            job.labelled, fold_members, augmentation, effort, job.rng, start, frozen_layers
        )
        trial_predictions = _predict_by_fold(trial, windows, positions.curve_index, job.fold)
        return _mean_squared_error(trial_predictions, job.labelled)

    augmentation = options.variations[0]
    if len(options.variations) > 1:
        augmentation = min(options.variations, key=trial_error)

    members = fold_members + final_members
    network = train_ensemble(
        job.labelled, members, augmentation, options.effort, job.rng, start, frozen_layers
    )
    held_out = _predict_by_fold(network, windows, positions.curve_index, job.fold)
    final = network.with_members(range(len(fold_members), len(members)))
    return packing.pack_ensemble(job.untrained, final, augmentation), held_out


def _predict_by_fold(
    network: Ensemble, windows: CurveWindows, curve_index: Ints, fold: Ints
) -> HeldOutPredictions:
    """Predict each window by the member that did not see its fold. Those members come first, in order."""
    inputs = torch.from_numpy(features.curve_features(windows, network.levels_v.numpy()))
    share = np.empty(len(curve_index))
    std = np.empty(len(curve_index))
    for member, number in enumerate(np.unique(fold)):
        in_fold = fold[curve_index] == number
        with torch.no_grad():
            fold_share, fold_std = network.with_members([member])(inputs[in_fold])
        share[in_fold] = fold_share.numpy()
        std[in_fold] = fold_std.numpy()
    return HeldOutPredictions(curve_index, share, std)


def _train_cnn(job: _Job) -> tuple[CapacityModel, HeldOutPredictions]:
    """Train the CNN twice: without the first fold to measure its errors, and then on every charge."""
    options = job.options
    start = packing.unpack_cnn(options.start) if options.start else None
    frozen_layers = _frozen_layers(options, _CNN_FROZEN_LAYERS)
    window_share = job.untrained.window_share

    def train_on(charges: Sequence[LabelledCurve]) -> CapacityModel:
        if options.tuned:
            charges = rescaled_copies(charges, job.rng)
        data = labelled_images(charges, window_share, job.rng)
        network = train_cnn(data, options.effort, start, frozen_layers, options.tuned)
        if options.prune:
            network = prune(network, data.images)
        return packing.pack_cnn(job.untrained, network)

    test_indices = np.flatnonzero(job.fold == 0)
    test_curves = [
        _random_part(job.labelled[index].curve, window_share, job.rng) for index in test_indices.tolist()
    ]
    other_charges = [charge for charge, fold in zip(job.labelled, job.fold, strict=True) if fold != 0]
    predictions = train_on(other_charges).read(test_curves)
    if not np.isfinite(predictions.share).any():
        raise InputError("No charge of the held-out cells fills the window. Give a shorter --window.")
    return train_on(job.labelled), HeldOutPredictions(test_indices, predictions.share, predictions.std)


def _random_part(
    curve: PartialChargeCurve, length_share: float, rng: np.random.Generator
) -> PartialChargeCurve:
    start_share = rng.uniform(0, max(curve.share - length_share, 0))
    return curve.part(start_share, length_share)


def _train_lssvm(job: _Job) -> tuple[CapacityModel, HeldOutPredictions]:
    svm, held_out_share = train_lssvm(job.labelled, job.fold, job.untrained.window_share, job.rng)
    arrays = {**job.untrained.arrays, **asdict(svm)}
    model = replace(job.untrained, arrays=arrays, facts={"limits_v": svm.limits_v.tolist()})
    count = len(job.labelled)
    return model, HeldOutPredictions(np.arange(count), held_out_share, std=np.ones(count))
