"""The agent's status, as `packsight-edge status` shows it and as the server is told it."""

from typing import Any

from packsight_edge.spool import Key, Spool
from packsight_models.alert_rules.stream_check import StreamCheck


def status(spool: Spool) -> dict[str, Any]:
    """Read the status from the spool alone, so that it can be shown while the agent runs or is stopped."""
    identity = spool.get(Key.IDENTITY) or {}
    last_switch = spool.get(Key.LAST_SWITCH) or {}
    estimators = spool.get(Key.ESTIMATORS) or {}
    estimates = estimators.get("memory", {})
    input_check = StreamCheck.from_dict(spool.get(Key.INPUT_CHECK))
    return {
        "vehicle": identity.get("vehicle"),
        "bundle": last_switch.get("bundle", 0),
        "bundle_since": last_switch.get("since_s"),
        "refused": spool.get(Key.REFUSED_BUNDLES) or [],
        "update_problem": spool.get(Key.UPDATE_PROBLEM),
        "method": estimators.get("method"),
        "time_s": estimates.get("time_s"),
        "soc": estimates.get("soc"),
        "capacity_ah": estimates.get("capacity_ah"),
        "bcr": estimates.get("bcr"),
        "alerts": spool.get(Key.ALERTS) or [],
        "spool": spool.usage(),
        "converted": input_check.converted,
        "masked": input_check.masked,
        "input_warnings": input_check.warnings,
        "source_problem": spool.get(Key.SOURCE_PROBLEM),
        "link_problem": spool.get(Key.LINK_PROBLEM),
    }
