"""What the stages of a fleet's analysis share, and how each vehicle's outcome is recorded."""

from dataclasses import dataclass, field

from distributed import Client, KilledWorker

from packsight_compute.results.freshness import is_current
from packsight_ingest.store import Store, StoredResult, Vehicle
from packsight_models.protocol.errors import PacksightError, Unavailable


@dataclass
class AnalysisReport:
    """What became of each vehicle in one analysis."""

    analysed: list[str] = field(default_factory=list)
    """The ids of the vehicles whose results were worked out."""
    unchanged: list[str] = field(default_factory=list)
    """The ids of the vehicles whose stored results were still current."""
    failed: dict[str, str] = field(default_factory=dict)
    """The cause of each failure, by vehicle id. Its last result stands, marked as stale."""
    expired: str = ""
    """What the retention settings deleted afterwards, as a sentence. It is empty if they deleted nothing."""

    def __str__(self) -> str:
        counts = f"{len(self.analysed)} analysed, {len(self.unchanged)} unchanged, {len(self.failed)} failed"
        failures = [f"{vehicle_id}: {cause}" for vehicle_id, cause in self.failed.items()]
        return "\n".join([f"Vehicles: {counts}.", *failures, self.expired]).strip()


@dataclass(frozen=True)
class FleetRun:
    """What the stages of one analysis share."""

    store: Store
    client: Client
    full: bool
    vehicles: dict[str, Vehicle]
    """The vehicles by id, as they stood when the analysis began."""
    results: dict[str, StoredResult]
    """Their stored results by id."""
    report: AnalysisReport = field(default_factory=AnalysisReport)

    def has_current_summary(self, vehicle_id: str) -> bool:
        result = self.results.get(vehicle_id)
        return bool(result and result.summary and is_current(self.vehicles[vehicle_id], result))

    def record_unchanged(self, vehicle_id: str) -> None:
        """Note that the vehicle's stored result stands, which ends any failure since it was stored."""
        if vehicle_id in self.report.failed:
            return  # Its safety check has failed.
        self.report.unchanged.append(vehicle_id)
        if vehicle_id in self.results and self.results[vehicle_id].failure:
            self.store.failures.clear(vehicle_id)

    def record_failure(self, vehicle: Vehicle, error: Exception) -> None:
        """Store the cause beside the vehicle's last result, so that the other vehicles can go on.

        An outage is no fault of the vehicle's, and ends the analysis.
        """
        if isinstance(error, Unavailable):
            raise error
        if self.client.status != "running":
            raise Unavailable("The Dask cluster went away. Start it, and analyse again.")
        if vehicle.id not in self.report.failed:
            self.report.failed[vehicle.id] = _describe_failure(error)
            self.store.failures.record(vehicle.id, self.report.failed[vehicle.id])

    def record_analysed(self, vehicle_id: str) -> None:
        """Note that the vehicle's new result was saved."""
        if cause := self.report.failed.get(vehicle_id):
            # Its safety check has failed, and must be tried again. Saving the result cleared that failure.
            self.store.failures.record(vehicle_id, cause)
        else:
            self.report.analysed.append(vehicle_id)


def _describe_failure(error: Exception) -> str:
    if isinstance(error, KilledWorker):
        return "Each Dask worker that took it on was killed. Check whether the workers ran out of memory."
    return str(error) if isinstance(error, PacksightError) else f"{type(error).__name__}: {error}"
