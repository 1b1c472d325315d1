"""How findings open, reopen and resolve alerts."""

from dataclasses import replace

import pytest

from packsight_compute.alerts.lifecycle import (
    list_alerts,
    raise_on_arrival,
    reconcile_alerts,
    reconcile_safety_alerts,
)
from packsight_ingest.store.catalog.alerts import AlertRow
from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Sensor, Severity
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


def test_a_silence_that_a_person_resolved_stays_resolved_until_a_new_one_begins(store, fleet):
    store_analysis(store, [finding(10, 12, AlertKind.SILENT)], until_day=0)
    fleet.alert(1, state="resolved")
    store_analysis(store, [finding(10, 200, AlertKind.SILENT)], until_day=0)
    assert alert_states(store) == [(1, "resolved", "warning")]

    store_analysis(store, [finding(212, 213, AlertKind.SILENT)], until_day=202)
    assert alert_states(store) == [(1, "open", "warning")]


def store_as_version_1(store, kind, message, state):
    """Store an alert from day 1 to day 2, as the first release did after sending it."""
    alert = {
        "version": 1,
        "kind": kind,
        "severity": "warning",
        "cell": None,
        "time": "1970-01-02T00:00:00Z",
        "first_time": "1970-01-02T00:00:00Z",
        "last_time": "1970-01-03T00:00:00Z",
        "settled_to": "1970-01-03T00:00:00Z" if state == "resolved" else None,
        "message": message,
        "told": "warning",
    }
    store.alerts.revise(VEHICLE, lambda rows: [AlertRow(None, VEHICLE, state, False, alert, {})])


LOW_INSULATION = replace(finding(1, 2, AlertKind.INSULATION, Severity.CRITICAL), sensor=Sensor.INSULATION)
LONE_PROBE = replace(finding(1, 2, AlertKind.THERMAL_EVENT), sensor=Sensor.PROBE, unconfirmed=True)
STUCK_CURRENT = replace(finding(1, 2, AlertKind.SENSOR_FAULT), sensor=Sensor.CURRENT)


@pytest.mark.parametrize("state", ["acknowledged", "resolved"])
@pytest.mark.parametrize(
    ("kind", "message", "findings"),
    [
        pytest.param("insulation", "Insulation: 5 kΩ.", [LOW_INSULATION], id="graded higher"),
        pytest.param("sensor_fault", "Hottest probe: 125 °C.", [LONE_PROBE], id="of another kind"),
        pytest.param("sensor_fault", "Pack voltage: 355 V.", [STUCK_CURRENT], id="of another sensor"),
        pytest.param("sensor_fault", "Hottest probe: 45 °C.", [], id="not found"),
    ],
)
def test_an_alert_that_was_handled_before_the_upgrade_is_not_sent_again(
    store, state, kind, message, findings
):
    store_as_version_1(store, kind, message, state)
    for _ in range(2):
        reconcile_safety_alerts(store, VEHICLE, findings, 3 * DAY_S, read_all=True)
        assert [(alert.id, alert.state, alert.needs_notification) for alert in list_alerts(store)] == [
            (1, state, False)
        ]


def test_an_alert_from_before_the_upgrade_opens_again_if_it_gets_worse_after_it(store):
    store_as_version_1(store, "insulation", "Insulation: 100 kΩ.", "acknowledged")
    worse = replace(LOW_INSULATION, last_s=5 * DAY_S, critical_s=4 * DAY_S)
    reconcile_safety_alerts(store, VEHICLE, [worse], 5 * DAY_S, read_all=True)
    assert alert_states(store) == [(1, "open", "critical")]


def test_the_analysis_neither_withdraws_a_safety_alert_nor_repeats_it_as_a_sensor_fault(store):
    collapsed = replace(finding(1, 9, AlertKind.UNDER_VOLTAGE), sensor=Sensor.CELL_VOLTAGE)
    reconcile_safety_alerts(store, VEHICLE, [collapsed], 9 * DAY_S, read_all=True)
    store_analysis(store, [finding(2, 9, AlertKind.SENSOR_FAULT)], until_day=9)
    assert [(alert.kind, alert.state) for alert in list_alerts(store)] == [("under_voltage", "open")]
