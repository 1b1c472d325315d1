"""Prometheus metrics: this process's requests, and the fleet's state as the catalog has it."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator

from prometheus_client import CollectorRegistry, Histogram, generate_latest, multiprocess
from prometheus_client.core import GaugeMetricFamily

from packsight_compute.alerts.delivery import list_destinations
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.jobs.ledger import list_jobs
from packsight_compute.live.compaction import waiting_batches
from packsight_ingest.store import Store

_PROCESS_REGISTRY = CollectorRegistry()
REQUESTS = Histogram(
    "packsight_request_seconds", "Time to answer", ["route", "status"], registry=_PROCESS_REGISTRY
)

_JOBS_COUNTED = 1000


def exposition(store: Store) -> bytes:
    """Return all metrics in Prometheus's text format."""
    return generate_latest(_request_registry()) + generate_latest(_FleetCollector(store))


def _request_registry() -> CollectorRegistry:
    """Return the request metrics of this process, or of all API processes if there are several."""
    if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
        return _PROCESS_REGISTRY
    registry = CollectorRegistry()
    multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return registry


class _FleetCollector:
    """Reads the fleet's state from the catalog at each scrape."""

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
        alerts = [(alert.severity.value, alert.state.value) for alert in list_alerts(store)]
        yield _count_by_labels("packsight_alerts", "Alerts", ["severity", "state"], alerts)
        jobs = [(job.kind, job.state) for job in list_jobs(store, limit=_JOBS_COUNTED)]
        yield _count_by_labels("packsight_jobs", f"The last {_JOBS_COUNTED:,} jobs", ["kind", "state"], jobs)


def _count_by_labels(
    name: str, description: str, label_names: list[str], label_values: Iterable[tuple[str, ...]]
) -> GaugeMetricFamily:
    family = GaugeMetricFamily(name, description, labels=label_names)
    for labels, count in Counter(label_values).items():
        family.add_metric(labels, count)
    return family
