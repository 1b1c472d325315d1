"""Keep back the verdicts that would only repeat a thermal event. No other verdict is ever muted."""

import math
from dataclasses import dataclass

from packsight_models.alert_rules.findings import AlertKind, Sensor
from packsight_models.alert_rules.safety.rule import Verdict
from packsight_models.protocol.timestamps import HOUR_S

AFTERMATH_S = 6 * HOUR_S
"""What follows a thermal event within this time is part of it. Chosen by judgement."""

_TEMPERATURE_SENSORS = (Sensor.PROBE, Sensor.PROBE_SPREAD, Sensor.SILENT_PROBE)


@dataclass
class ThermalMuting:
    """Remembers the last confirmed thermal event, by the rule clock."""

    began_s: float = math.nan
    last_seen_s: float = math.nan

    def filter(self, clock_s: float, verdicts: list[Verdict]) -> list[Verdict]:
        """Take all the verdicts on one row, and return those that are told."""
        thermal = [verdict for verdict in verdicts if verdict.kind is AlertKind.THERMAL_EVENT]
        if any(not verdict.unconfirmed for verdict in thermal):
            if not clock_s - self.last_seen_s < AFTERMATH_S:
                self.began_s = clock_s
            self.last_seen_s = clock_s

        # A fire destroys cells, sensors and insulation, and one alert covers all of that.
        if clock_s - self.began_s < AFTERMATH_S:
            return thermal
        # After that the other dangers are told again, even if the pack still reads hot.
        if clock_s - self.last_seen_s < AFTERMATH_S:
            return thermal + [
                other for other in verdicts if other.quantity.sensor not in _TEMPERATURE_SENSORS
            ]
        # A possible thermal event already says that the pack may be too hot.
        if thermal:
            return [verdict for verdict in verdicts if not _is_possible_overheating(verdict)]
        return verdicts


def _is_possible_overheating(verdict: Verdict) -> bool:
    return verdict.kind is AlertKind.OVER_TEMPERATURE and verdict.unconfirmed
