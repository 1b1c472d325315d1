"""Prometheus metrics: this process's requests, and the fleet's state as the catalog has it."""

import os
from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Histogram, generate_latest, multiprocess
from prometheus_client.core import GaugeMetricFamily

from packsight_compute.alerts.delivery import list_destinations
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.jobs.ledger import list_jobs
from packsight_compute.live.compaction import waiting_batches
from packsight_ingest.store import Store

_OWN = CollectorRegistry()
REQUESTS = Histogram("packsight_request_seconds", "Time to answer", ["route", "status"], registry=_OWN)


class _Fleet:
    def __init__(self, store: Store) -> None:
        self._store = store

    def collect(self) -> Iterator[GaugeMetricFamily]:
        store = self._store
        yield GaugeMetricFamily("packsight_vehicles", "Vehicles with data", len(store.vehicles()))
        yield GaugeMetricFamily(
            "packsight_inbox_batches", "Batches that wait for compaction", waiting_batches(store)
        )
        waiting = sum(destination["waiting"] for destination in list_destinations(store))
        yield GaugeMetricFamily("packsight_deliveries_waiting", "Alerts yet to be delivered", waiting)
        counted = {
            ("alerts", "Alerts", "severity"): Counter(
                (a.severity.value, a.state.value) for a in list_alerts(store)
            ),
            ("jobs", "The last 1,000 jobs", "kind"): Counter(
                (j.kind, j.state) for j in list_jobs(store, limit=1000)
            ),
        }
        for (name, meaning, label), counts in counted.items():
            family = GaugeMetricFamily(f"packsight_{name}", meaning, labels=[label, "state"])
            for labels, count in counts.items():
                family.add_metric(labels, count)
            yield family


def exposition(store: Store) -> bytes:
    requests = _OWN
    if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
        multiprocess.MultiProcessCollector(requests := CollectorRegistry())  # type: ignore[no-untyped-call]
    return generate_latest(requests) + generate_latest(_Fleet(store))
