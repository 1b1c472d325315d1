"""The safety rules, with one class for each. docs/methods/alert-rules.md describes them."""

from packsight_models.alert_rules.safety.rule import Rule
from packsight_models.alert_rules.safety.rules.cell_voltage import OverVoltage, UnderVoltage
from packsight_models.alert_rules.safety.rules.current import ColdCharging, OverCurrent
from packsight_models.alert_rules.safety.rules.disagreement import PackVoltageDisagrees, ProbesDisagree
from packsight_models.alert_rules.safety.rules.insulation import LowInsulation
from packsight_models.alert_rules.safety.rules.silent_sensors import (
    SilentCell,
    SilentHottest,
    SilentLowest,
    SilentProbe,
)
from packsight_models.alert_rules.safety.rules.temperature import OverTemperature, RunawayTemperature
from packsight_models.alert_rules.safety.rules.thermal_signs import HeatWithCollapse, ProbeOffScale

RULES: dict[str, type[Rule]] = {
    "runaway_temperature": RunawayTemperature,
    "heat_with_collapse": HeatWithCollapse,
    "probe_off_scale": ProbeOffScale,
    "over_temperature": OverTemperature,
    "over_voltage": OverVoltage,
    "under_voltage": UnderVoltage,
    "over_current": OverCurrent,
    "cold_charging": ColdCharging,
    "low_insulation": LowInsulation,
    "probes_disagree": ProbesDisagree,
    "pack_voltage_disagrees": PackVoltageDisagrees,
    "silent_cell": SilentCell,
    "silent_probe": SilentProbe,
    "silent_hottest": SilentHottest,
    "silent_lowest": SilentLowest,
}
"""Each rule, under the name by which its state is stored."""
