"""Decide whether a capacity may be shown. If not, give the true reason and say what would settle it."""

from dataclasses import dataclass

from packsight_models.calibration.field.calibration import SocScale
from packsight_models.capacity.estimate import MIN_ESTIMATES, MIN_TRAINING_VEHICLES, CapacityEstimate
from packsight_models.capacity.evidence import MIN_SOC_SPAN
from packsight_models.capacity.fusion import CapacityHistory
from packsight_models.protocol.timestamps import DAY_S

# These constants were chosen by judgement.
_MAX_HALF_INTERVAL = 0.15
"""The capacity is unknown if its 90% interval reaches further than this fraction of it to either side."""

_PLAUSIBLE_SOH = (0.3, 1.2)
"""A vehicle with less would not be in service, and no pack holds more. Outside, something else is wrong."""

_STUCK_BMS = (
    "Its BMS seems to count with one capacity whatever the pack holds, so its SoC cannot show the fade. A "
    "workshop test, or a logged charge from empty to full, on it or on others of its type would settle it."
)


@dataclass(frozen=True)
class LogFacts:
    """What is known of a vehicle's log, besides the evidence that it gave."""

    charges_seen: int = 0
    """How many charges were logged closely enough to be counted, however short they were."""
    sparse_charging_step_s: float | None = None
    """The usual time between rows of a charge, if most such rows are too far apart to be counted."""
    soc_scale: SocScale | None = None
    rated_ah: float | None = None


def why_unknown(estimate: CapacityEstimate, log: LogFacts) -> str | None:
    """Return why the latest capacity must not be shown, or None if it may be."""
    history = estimate.history
    if history is None:
        return _STUCK_BMS if estimate.rests_on_stuck_bms else _too_little_evidence(estimate, log)
    half_interval = (history.high_ah[-1] - history.low_ah[-1]) / 2 / history.value_ah[-1]
    if half_interval > _MAX_HALF_INTERVAL:
        return (
            _STUCK_BMS if estimate.rests_on_stuck_bms else _too_unsure(estimate, history, half_interval, log)
        )
    if log.rated_ah and not _PLAUSIBLE_SOH[0] <= history.value_ah[-1] / log.rated_ah <= _PLAUSIBLE_SOH[1]:
        return (
            f"The evidence points to {history.value_ah[-1]:.4g} Ah, which is not plausible for a pack "
            f"rated at {log.rated_ah:g} Ah. Check the rated capacity, and the unit of the current."
        )
    return None


def _too_little_evidence(estimate: CapacityEstimate, log: LogFacts) -> str:
    if log.sparse_charging_step_s:
        return (
            f"Its charges were logged with rows about {log.sparse_charging_step_s / 60:.0f} minutes apart, "
            "which is too far to count the charge. A row a minute, or a workshop test, would settle it."
        )
    usable_count = len({item.time_s for item in estimate.fused})
    seen = f"Of {log.charges_seen} logged, {usable_count} could be used."
    return (
        f"Capacity needs {MIN_ESTIMATES} charges or drives that each move the SoC by {MIN_SOC_SPAN:.0%} or "
        "more, logged without a gap; or one charge from empty to full; or a workshop test; or, for shorter "
        f"charges, {MIN_TRAINING_VEHICLES} vehicles of its pack type that take long ones. "
        f"{seen if log.charges_seen else 'No charge was logged.'}"
    )


def _too_unsure(
    estimate: CapacityEstimate, history: CapacityHistory, half_interval: float, log: LogFacts
) -> str:
    usable_count = len({item.time_s for item in estimate.fused})
    if log.soc_scale is SocScale.GENERIC_CURVE:
        return (
            f"With no BMS SoC, only a generic curve places the {usable_count} usable charges, which leaves "
            f"the capacity unsure by {half_interval:.0%}. A bms_soc column, or charges from nearly empty to "
            "full, would settle it."
        )
    days_since_evidence = (history.time_s[-1] - estimate.fused[-1].time_s) / DAY_S
    return (
        f"The {usable_count} usable measurements, the last {days_since_evidence:.0f} days before the data "
        f"ends, leave the capacity unsure by {half_interval:.0%}. A few fully logged charges from under 30% "
        "to full would settle it."
    )
