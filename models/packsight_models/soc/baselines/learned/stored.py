"""A trained SoC model: its kind and its weights, and their JSON form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.soc.baselines.learned import gaussian
from packsight_models.soc.baselines.learned.features import FEATURE_COUNT

FORMAT_VERSION = 1

# Each kind's arrays and their dimensions. Arrays that share a dimension must agree on its size.
_STANDARDISATION = {"mean": ("feature",), "scale": ("feature",)}
_DIMENSIONS: dict[str, dict[str, tuple[str, ...]]] = {
    "dense": {
        **_STANDARDISATION,
        "w1": ("feature", "layer_1"),
        "b1": ("layer_1",),
        "w2": ("layer_1", "layer_2"),
        "b2": ("layer_2",),
        "w3": ("layer_2",),
        "b3": ("one",),
    },
    "gru": {
        **_STANDARDISATION,
        "w_in": ("gate", "feature"),
        "b_in": ("gate",),
        "w_back": ("gate", "hidden"),
        "b_back": ("gate",),
        "w_out": ("hidden",),
        "b_out": ("one",),
    },
    "svr": {
        **_STANDARDISATION,
        "support": ("vector", "feature"),
        "dual": ("vector",),
        "gamma": ("one",),
        "bias": ("one",),
    },
    "anfis": {
        **_STANDARDISATION,
        "premise": ("premise",),
        "centres": ("premise", "membership"),
        "log_widths": ("premise", "membership"),
        "slopes": ("rule", "feature"),
        "levels": ("rule",),
    },
    "gp": {
        "centre": ("gp_input",),
        "lengths": ("gp_input",),
        "inducing": ("point", "gp_input"),
        "dual": ("point",),
        "root": ("point", "rank"),
        "signal": ("one",),
        "noise": ("one",),
    },
}
_FIXED_SIZES = {"one": 1, "feature": FEATURE_COUNT, "gp_input": gaussian.INPUT_COUNT}


@dataclass(frozen=True, eq=False)
class SocModel:
    """The trained weights that a learned SoC method runs from.

    Attributes:
        kind: "dense", "gru", "svr", "anfis" or "gp".
        weights: The model's arrays by name. All kinds but "gp" include `mean` and `scale`, which standardise
            the features.
        error: The RMSE on data held out of training, as a fraction of SoC.

    Raises:
        KeyError: If the kind is unknown, or one of its arrays is missing.
        ValueError: If an array has the wrong shape or is not finite, or `error` is not above 0.
    """

    kind: str
    weights: Mapping[str, Floats]
    error: float

    def __post_init__(self) -> None:
        sizes = self._checked_sizes()
        if self.kind == "gru" and sizes["gate"] != 3 * sizes["hidden"]:
            raise ValueError("its gates do not fit its state")
        if self.kind == "anfis":
            has_every_rule = sizes["rule"] == sizes["membership"] ** sizes["premise"]
            premises_are_features = np.isin(self.weights["premise"], range(FEATURE_COUNT)).all()
            if not (has_every_rule and premises_are_features):
                raise ValueError("its rules do not fit its memberships")
        scales = self.weights["lengths" if self.kind == "gp" else "scale"]
        if not (self.error > 0 and (scales > 0).all()):
            raise ValueError("its error and scales must be above 0")

    def _checked_sizes(self) -> dict[str, int]:
        """Check each array's shape and values, and return the size of each dimension."""
        sizes = dict(_FIXED_SIZES)
        for name, dimensions in _DIMENSIONS[self.kind].items():
            values = self.weights[name]
            for dimension, size in zip(dimensions, values.shape, strict=True):
                sizes.setdefault(dimension, size)
            expected_shape = tuple(sizes[dimension] for dimension in dimensions)
            if values.shape != expected_shape or not np.isfinite(values).all():
                raise ValueError(f"its array {name} is misshapen or holds no numbers")
        return sizes

    @property
    def takes_strain(self) -> bool:
        """Whether the model reads the `strain_ue` signal. Only a Gaussian process can."""
        return self.kind == "gp" and bool(self.weights["lengths"][gaussian.STRAIN] < gaussian.IGNORED_SCALE)

    def to_dict(self) -> dict[str, Any]:
        """Convert the model to its stored form.

        Returns:
            A dictionary that `json.dumps` accepts and `from_dict` reads.
        """
        weights = {name: values.tolist() for name, values in self.weights.items()}
        return {"version": FORMAT_VERSION, "kind": self.kind, "error": self.error, "weights": weights}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "SocModel":
        """Read a model from its stored form.

        Args:
            stored: A dictionary that `to_dict` made.

        Returns:
            The model.

        Raises:
            KeyError: If a key or an array is missing, or the kind is unknown.
            ValueError: If the format's version is not this release's, or the arrays are not a valid model.
        """
        version = stored["version"]
        if version != FORMAT_VERSION:
            raise ValueError(f"its version is {version}, and this release reads version {FORMAT_VERSION}")
        weights = {name: np.array(values, float) for name, values in stored["weights"].items()}
        return cls(stored["kind"], weights, stored["error"])
