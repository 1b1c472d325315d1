"""What a pack type's vehicles show together: how far its BMS can be trusted, and what fixes its scale.

docs/methods/pack-type-scale.md has the reasoning and the equations.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from packsight_models.calibration.field.bms_nameplate import matches_nameplate
from packsight_models.capacity.evidence import CapacityEvidence, CapacityMethod
from packsight_models.capacity.peer_index import PeerReference
from packsight_models.numerics.regression import LinearPosterior

FORMAT_VERSION = 2

# Each error below is a standard deviation, as a share of capacity.
ANCHOR_BIAS_STD = 0.01
"""How far a count between anchors lies from a workshop's figure, by rate and temperature. By judgement."""

BMS_OWN_STD = 0.03
BMS_SHARED_STD = 0.03
"""One unchecked BMS's own error, and that of its make. Together they give the 4.2% seen on ten real cars."""

STUCK_BMS_STD = 0.12
"""The error of a BMS that keeps one capacity for life, while a pack fades by up to a fifth."""

PEER_SLOPE_STD = 0.35
"""The prior of log capacity against the peer index has a slope of 1, within this."""

PEER_SCATTER_STD = 0.035
LFP_PEER_SCATTER_STD = 0.06
"""How far a pack lies off that line. On the development cells it was 2 to 4%, and up to 8% for LFP."""


@dataclass(frozen=True)
class MethodError:
    """How a method's figures relate to the truth on one pack type. All are logarithms of a ratio."""

    own_std: float
    """Each vehicle's own lasting error."""
    shared_std: float
    """The error that all the vehicles share."""
    correction: float = 0.0
    """What is added to the method's log capacity, to bring it to the type's scale."""


@dataclass(frozen=True)
class PackTypeScale:
    """The default is a type of which nothing is known."""

    bms: MethodError = MethodError(BMS_OWN_STD, BMS_SHARED_STD)
    voltage: MethodError = MethodError(0.0, BMS_SHARED_STD)
    bms_is_stuck: bool = False
    """Whether the BMS counts with one capacity, whatever the pack holds."""
    curve_is_independent: bool = False
    """Whether the curve has a scale that owes nothing to the BMS's count."""
    curve_is_usable: bool = True
    """False if there is no calibrated curve, or it only repeats a stuck BMS."""
    anchored_vehicles: int = 0
    reference: PeerReference | None = None
    """None if too few charges were binned."""
    peer_scatter_std: float = PEER_SCATTER_STD
    peer_line: LinearPosterior | None = None
    """Log capacity against the peer index, as intercept and slope. None if no pack's capacity is known."""

    def to_dict(self) -> dict[str, Any]:
        arrays = {
            "reference": _as_lists(self.reference),
            "peer_line": _as_lists(self.peer_line),
        }
        return {"version": FORMAT_VERSION} | asdict(self) | arrays

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "PackTypeScale":
        if stored["version"] == 1:
            # Its peer index had another meaning. The next analysis fits the scale again.
            return cls()
        if stored["version"] != FORMAT_VERSION:
            raise ValueError(f"its version is {stored['version']}, and this release reads {FORMAT_VERSION}")
        reference = stored["reference"]
        line = stored["peer_line"]
        return cls(
            bms=MethodError(**stored["bms"]),
            voltage=MethodError(**stored["voltage"]),
            bms_is_stuck=stored["bms_is_stuck"],
            curve_is_independent=stored["curve_is_independent"],
            curve_is_usable=stored["curve_is_usable"],
            anchored_vehicles=stored["anchored_vehicles"],
            reference=reference and PeerReference(**{name: np.array(v) for name, v in reference.items()}),
            peer_scatter_std=stored["peer_scatter_std"],
            peer_line=line
            and LinearPosterior(
                np.array(line["coefficients"]), np.array(line["covariance"]), line["scatter_std"]
            ),
        )


def _as_lists(record: object) -> dict[str, Any] | None:
    return {name: np.asarray(value).tolist() for name, value in vars(record).items()} if record else None


def gives_nameplate(evidence: Sequence[CapacityEvidence], rated_ah: float | None) -> bool:
    """Tell whether one vehicle's BMS counts with the rated capacity."""
    counts_ah = [item.capacity_ah for item in evidence if item.method is CapacityMethod.BMS_COUNT]
    return bool(counts_ah and rated_ah and matches_nameplate(np.median(counts_ah, keepdims=True), rated_ah))
