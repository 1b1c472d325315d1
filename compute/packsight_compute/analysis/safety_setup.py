"""Choose the limits, series count and capacity with which the safety rules watch a vehicle."""

from dataclasses import dataclass

from packsight_compute.inventory.pack_settings import PackSettings
from packsight_models.alert_rules.safety.limits import SafetyLimits, default_limits
from packsight_models.alert_rules.safety.monitor import SafetyMonitor
from packsight_models.preprocessing.layout import Layout
from packsight_models.protocol.nameplate import Chemistry, PackSpec

# Both were chosen by judgement.
_MAX_SERIES_RATIO = 1.25
"""A dangerous voltage can make the series count seem wrong by this factor. A larger one is a wrong count."""
_MAX_LFP_LIMIT_V = 4.1
"""A higher `cell_high_v` was set for another chemistry, in whose pack type an LFP vehicle has been put."""


@dataclass(frozen=True)
class SafetySetup:
    limits: SafetyLimits
    series: int | None
    nominal_ah: float | None

    def new_monitor(self) -> SafetyMonitor:
        return SafetyMonitor(self.limits, self.series, self.nominal_ah)


def safety_setup(spec: PackSpec, layout: Layout, settings: PackSettings) -> SafetySetup:
    """Take the nameplate as stated, as the agent does, and fill its gaps from the inferred layout.

    The data must not overrule the nameplate, because a fault would then widen the limits that it breaks.
    """
    return SafetySetup(
        limits=_limits(spec.chemistry or layout.chemistry, settings),
        series=_series(spec.series, layout.series),
        nominal_ah=spec.rated_ah or layout.nominal_ah,
    )


def _limits(chemistry: Chemistry | None, settings: PackSettings) -> SafetyLimits:
    limits = settings.safety_limits(chemistry)
    if chemistry is not Chemistry.LFP:
        return limits
    defaults = default_limits(chemistry)
    if limits.cell_high_v > _MAX_LFP_LIMIT_V:
        return limits._replace(
            cell_high_v=defaults.cell_high_v, cell_critical_high_v=defaults.cell_critical_high_v
        )
    return limits


def _series(stated: int | None, inferred: int | None) -> int | None:
    if stated and inferred and max(stated / inferred, inferred / stated) > _MAX_SERIES_RATIO:
        return inferred
    return stated or inferred
