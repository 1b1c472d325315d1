"""How findings open, reopen and resolve alerts."""

from packsight_compute.alerts.lifecycle import list_alerts, raise_on_arrival, reconcile_alerts
from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.protocol.timestamps import DAY_S

VEHICLE = "a"


def finding(first_day, last_day, kind=AlertKind.OVER_VOLTAGE, severity=Severity.WARNING, cleared=False):
    return Finding(
        kind=kind,
        severity=severity,
        cell=3,
        first_s=first_day * DAY_S,
        last_s=last_day * DAY_S,
        message="",
        evidence=AlertEvidence("V", [], []),
        cleared=cleared,
    )


def store_analysis(store, findings, until_day):
    reconcile_alerts(store, VEHICLE, findings, list(AlertKind), until_day * DAY_S)


def alert_states(store):
    return sorted((alert.id, alert.state.value, alert.severity.value) for alert in list_alerts(store))


def test_a_resolved_event_stays_resolved_until_it_happens_again(store, fleet):
    raise_on_arrival(store, VEHICLE, [finding(1, 1)])
    fleet.alert(1, state="resolved")
    store_analysis(store, [finding(1, 1)], until_day=2)
    assert alert_states(store) == [(1, "resolved", "warning")]

    # Two days later it is the same alert again. Three months later it is a new one.
    raise_on_arrival(store, VEHICLE, [finding(3, 3)])
    raise_on_arrival(store, VEHICLE, [finding(90, 90)])
    assert alert_states(store) == [(1, "open", "warning"), (2, "open", "warning")]


def test_an_acknowledged_alert_opens_again_when_it_gets_worse(store, fleet):
    raise_on_arrival(store, VEHICLE, [finding(1, 1)])
    fleet.alert(1, state="acknowledged")
    raise_on_arrival(store, VEHICLE, [finding(2, 2)])
    assert alert_states(store) == [(1, "acknowledged", "warning")]

    raise_on_arrival(store, VEHICLE, [finding(3, 3, severity=Severity.CRITICAL)])
    # An analysis that has not yet seen the critical rows must not take the alert back.
    store_analysis(store, [finding(1, 2)], until_day=2.5)
    assert alert_states(store) == [(1, "open", "critical")]


def test_a_cleared_condition_resolves_itself_and_an_alert_that_is_no_longer_found_is_withdrawn(store):
    store_analysis(store, [finding(1, 5, AlertKind.CELL_OFFSET), finding(2, 2)], until_day=5)
    assert alert_states(store) == [(1, "open", "warning"), (2, "open", "warning")]

    store_analysis(store, [finding(1, 6, AlertKind.CELL_OFFSET, cleared=True)], until_day=9)
    assert alert_states(store) == [(1, "resolved", "warning")]
