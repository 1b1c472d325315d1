"""The estimators, by name."""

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
    """The kind of trained model that a method runs from, if any."""
    if method not in ESTIMATORS:
        raise InputError(f"There is no SoC method {method!r}. Give one of {', '.join(ESTIMATORS)}.")
    chosen = ESTIMATORS[method]
    return chosen.kind if issubclass(chosen, Dense) else None


def check_model(method: str, trained: SocModel | None) -> None:
    kind = model_kind(method)
    if kind is None and trained:
        raise InputError(f"The method {method} takes no trained model. Leave --model out.")
    if kind and not (trained and trained.kind == kind):
        raise InputError(
            f"The method {method} runs from a {kind} model. Make one with "
            f"`packsight profile train --method {kind}`, and give it with --model."
        )


def make_estimator(
    method: str, profile: CellProfile, trained: SocModel | None = None, longest_step_s: float = MAX_STEP_S
) -> Estimator:
    check_model(method, trained)
    chosen = ESTIMATORS[method]
    if trained and issubclass(chosen, Dense):
        return chosen(profile, trained, longest_step_s)
    return chosen(profile, longest_step_s)
