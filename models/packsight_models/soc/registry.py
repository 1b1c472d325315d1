"""Find an SoC estimator by its name. A new one needs a line in `ESTIMATORS`."""

from packsight_models.cell.profile import CellProfile
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.protocol.errors import InputError
from packsight_models.soc.baselines.learned.estimators import (
    Anfis,
    Dense,
    FilteredDense,
    GaussianProcess,
    Recurrent,
    SupportVectors,
)
from packsight_models.soc.baselines.learned.stored import SocModel
from packsight_models.soc.baselines.particle import ParticleFilter
from packsight_models.soc.baselines.simple import CoulombCounter, Observer, OcvLookUp
from packsight_models.soc.baselines.unscented import Ukf
from packsight_models.soc.filter_bank import DefaultEstimator
from packsight_models.soc.interface import Estimator
from packsight_models.soc.onboard.h_infinity import AdaptiveEkf, AdaptiveHInfinity, Ekf, HInfinity
from packsight_models.soc.onboard.sigma_delta import (
    FirstOrderSigmaDelta,
    ImprovedSigmaDelta,
    SecondOrderSigmaDelta,
)
from packsight_models.soc.smoother import Smoother

ESTIMATORS: dict[str, type[Estimator]] = {
    estimator.name: estimator
    for estimator in (
        DefaultEstimator,
        Smoother,
        ImprovedSigmaDelta,
        FirstOrderSigmaDelta,
        SecondOrderSigmaDelta,
        Ekf,
        AdaptiveEkf,
        Ukf,
        ParticleFilter,
        HInfinity,
        AdaptiveHInfinity,
        CoulombCounter,
        OcvLookUp,
        Observer,
        Dense,
        Recurrent,
        SupportVectors,
        Anfis,
        FilteredDense,
        GaussianProcess,
    )
}


def model_kind(method: str) -> str | None:
    """Return the kind of trained model that a method runs from, or None if it needs none.

    Raises:
        InputError: If there is no such method.
    """
    if method not in ESTIMATORS:
        raise InputError(f"There is no SoC method {method!r}. Give one of {', '.join(ESTIMATORS)}.")
    estimator_class = ESTIMATORS[method]
    return estimator_class.kind if issubclass(estimator_class, Dense) else None


def check_model(method: str, trained: SocModel | None) -> None:
    """Raise `InputError` unless the method exists and `trained` is the model that it needs, or None."""
    needed_kind = model_kind(method)
    if needed_kind is None:
        if trained is not None:
            raise InputError(f"The method {method} takes no trained model. Leave --model out.")
    elif trained is None or trained.kind != needed_kind:
        raise InputError(
            f"The method {method} runs from a {needed_kind} model. Make one with "
            f"`packsight profile train --method {needed_kind}`, and give it with --model."
        )


def make_estimator(
    method: str, profile: CellProfile, trained: SocModel | None = None, longest_step_s: float = MAX_STEP_S
) -> Estimator:
    """Build an estimator.

    Args:
        method: A key of `ESTIMATORS`.
        profile: The cell's model.
        trained: The model that a learned method runs from, and None for the others.
        longest_step_s: An interval longer than this many seconds is a gap.

    Raises:
        InputError: If there is no such method, or it does not go with `trained`.
    """
    check_model(method, trained)
    estimator_class = ESTIMATORS[method]
    if trained is not None and issubclass(estimator_class, Dense):
        return estimator_class(profile, trained, longest_step_s)
    return estimator_class(profile, longest_step_s)
