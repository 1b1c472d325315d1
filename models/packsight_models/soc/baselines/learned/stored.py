"""A trained SoC model: its kind and its weights, and their JSON form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.soc.baselines.learned.features import FEATURES
from packsight_models.soc.baselines.learned.gaussian import IGNORED, INPUTS, STRAIN

FORMAT_VERSION = 1
# Each kind's arrays. A letter is a size that the arrays must agree on; F is the number of features.
SHAPES = {
    "dense": {"w1": "Fa", "b1": "a", "w2": "ab", "b2": "b", "w3": "b", "b3": "1"},
    "gru": {"w_in": "gF", "b_in": "g", "w_back": "gh", "b_back": "g", "w_out": "h", "b_out": "1"},
    "svr": {"support": "nF", "dual": "n", "gamma": "1", "bias": "1"},
    "anfis": {"premise": "p", "centres": "pm", "log_widths": "pm", "slopes": "rF", "levels": "r"},
    "gp": {
        "centre": "G",
        "lengths": "G",
        "inducing": "nG",
        "dual": "n",
        "root": "nk",
        "signal": "1",
        "noise": "1",
    },
}


@dataclass(frozen=True, eq=False)
class SocModel:
    kind: str
    weights: Mapping[str, Floats]
    """Most kinds have `mean` and `scale` too, which standardise the features."""
    error: float
    """The RMSE in SoC on recordings held out of training."""

    def __post_init__(self) -> None:
        sizes = {"F": FEATURES, "G": INPUTS, "1": 1}
        scaling = {} if self.kind == "gp" else {"mean": "F", "scale": "F"}
        for name, letters in (scaling | SHAPES[self.kind]).items():
            values = self.weights[name]
            wanted = tuple(
                sizes.setdefault(letter, n) for letter, n in zip(letters, values.shape, strict=True)
            )
            if values.shape != wanted or not np.isfinite(values).all():
                raise ValueError(f"its array {name} is misshapen or holds no numbers")
        if self.kind == "gru" and sizes["g"] != 3 * sizes["h"]:
            raise ValueError("its gates do not fit its state")
        if self.kind == "anfis" and (
            sizes["r"] != sizes["m"] ** sizes["p"]
            or not np.isin(self.weights["premise"], range(FEATURES)).all()
        ):
            raise ValueError("its rules do not fit its memberships")
        if not (self.error > 0 and (self.weights["scale" if scaling else "lengths"] > 0).all()):
            raise ValueError("its error and scales must be above 0")

    @property
    def takes_strain(self) -> bool:
        return self.kind == "gp" and bool(self.weights["lengths"][STRAIN] < IGNORED)

    def to_dict(self) -> dict[str, Any]:
        weights = {name: values.tolist() for name, values in self.weights.items()}
        return {"version": FORMAT_VERSION, "kind": self.kind, "error": self.error, "weights": weights}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "SocModel":
        if (version := stored["version"]) != FORMAT_VERSION:
            raise ValueError(f"its version is {version}, and this release reads version {FORMAT_VERSION}")
        weights = {name: np.array(values, float) for name, values in stored["weights"].items()}
        return cls(stored["kind"], weights, stored["error"])


def standardised(found: Floats, weights: Mapping[str, Floats]) -> Floats:
    """A missing temperature takes the training mean. Far outliers are drawn in, where a model is blind."""
    return np.asarray(np.clip(np.nan_to_num((found - weights["mean"]) / weights["scale"]), -8, 8))
