"""The agent's status, as `packsight-edge status` shows it and as the server is told it."""

from typing import Any

from packsight_edge.spool import Key, Spool


def status(spool: Spool) -> dict[str, Any]:
    """Read the status from the spool alone, so that it can be shown while the agent runs or is stopped."""
    identity = spool.get(Key.IDENTITY) or {}
    last_switch = spool.get(Key.LAST_SWITCH) or {}
    estimators = spool.get(Key.ESTIMATORS) or {}
    estimates = estimators.get("memory", {})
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
        "source_problem": spool.get(Key.SOURCE_PROBLEM),
        "link_problem": spool.get(Key.LINK_PROBLEM),
    }
