"""Analyse a fleet on Dask: layouts, then a profile for each pack type, then each vehicle."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from distributed import Client, Future, as_completed

from packsight_compute.analysis.pack_types import (
    Member,
    Source,
    calibrate_type,
    choose_sources,
    find_layout,
    odd_ones_out,
    sample_stretches,
)
from packsight_compute.analysis.vehicle import analyse_vehicle
from packsight_compute.freshness import digest, inputs_key, is_current
from packsight_compute.pack_settings import PackSettings, read_settings
from packsight_compute.results import Summary
from packsight_ingest.store import Store, StoredResult, Vehicle
from packsight_models.errors import PacksightError
from packsight_models.field.calibration import Calibration
from packsight_models.field.stretches import Stretch


@dataclass
class AnalysisReport:
    """Vehicle ids by what became of them. `failed` gives the cause, which is stored too."""

    analysed: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        counts = f"{len(self.analysed)} analysed, {len(self.unchanged)} unchanged, {len(self.failed)} failed"
        return "\n".join(
            [f"Vehicles: {counts}.", *(f"{name}: {cause}" for name, cause in self.failed.items())]
        )


def analyse_fleet(
    store: Store, client: Client, *, full: bool = False, progress: Callable[[float], None] | None = None
) -> AnalysisReport:
    """Bring every result up to date. Without `full`, those whose inputs are unchanged are kept."""
    report = AnalysisReport()
    earlier = {} if full else store.results.all()

    def fail(vehicle: Vehicle, cause: str) -> None:
        report.failed[vehicle.id] = cause
        store.results.save(vehicle.id, "", None, error=cause)

    types: dict[str, list[Member]] = defaultdict(list)
    vehicles = store.vehicles()
    known = {vehicle.id: _unchanged_member(vehicle, earlier.get(vehicle.id)) for vehicle in vehicles}
    layouts = {v.id: client.submit(find_layout, store, v, pure=False) for v in vehicles if not known[v.id]}
    for vehicle in vehicles:
        try:
            member = known[vehicle.id] or Member(vehicle, layouts.pop(vehicle.id).result())
        except Exception as error:
            fail(vehicle, _cause(error))
        else:
            types[member.pack_type].append(member)

    running: dict[Future[None], Vehicle] = {}
    for name, members in types.items():
        for member in odd_ones_out(members):
            members.remove(member)
            fail(
                member.vehicle,
                f"Its chemistry is not that of the rest of {name}: give it its own --pack-type.",
            )
        profile_key, calibration = _calibration(store, client, name, members, full)
        settings = read_settings(store, name)
        for member in members:
            vehicle, key = member.vehicle, f"{inputs_key(member.vehicle)}:{digest(profile_key, settings)}"
            if vehicle.id in earlier and earlier[vehicle.id].key == key:
                report.unchanged.append(vehicle.id)
                continue
            usable = calibration if member.can_be_modelled else None
            running[client.submit(_analyse_and_save, store, member, usable, settings, key, pure=False)] = (
                vehicle
            )

    total = len(running)
    for future in as_completed(list(running), loop=client.loop):
        vehicle = running.pop(future)
        try:
            future.result()
        except Exception as error:
            fail(vehicle, _cause(error))
        else:
            report.analysed.append(vehicle.id)
        if progress:
            progress(1 - len(running) / total)
    report.analysed.sort()
    store.sweep()
    return report


def _calibration(
    store: Store, client: Client, name: str, members: list[Member], full: bool
) -> tuple[str, "Future[Calibration | None] | Calibration | None"]:
    """The key of the type's profile, and the profile itself: stored if that is still current."""
    sources = choose_sources(store, [member for member in members if member.can_be_modelled])
    if not sources:
        return "", None
    key = digest(
        [
            (
                s.member.layout,
                s.block,
                [g.id for g in store.segments(s.member.vehicle.id) if s.block.touches(g)],
            )
            for s in sources
        ],
    )
    stored = store.pack_types.profile(name)
    if stored and stored[0] == key and not full:
        return key, Calibration.from_dict(stored[1])
    samples = [client.submit(_sample, store, source, len(sources), pure=False) for source in sources]
    return key, client.submit(_calibrate_and_save, store, name, key, samples, sources[0].member, pure=False)


def _sample(store: Store, source: Source, sources: int) -> list[Stretch]:
    try:
        return sample_stretches(store, source, sources)
    except Exception:
        # The vehicle's own analysis meets the same fault and records it; the rest of its type goes on.
        return []


def _calibrate_and_save(
    store: Store, name: str, key: str, samples: list[list[Stretch]], member: Member
) -> Calibration | None:
    if calibration := calibrate_type(samples, member.layout):
        store.pack_types.save_profile(name, key, calibration.to_dict())
    return calibration


def _analyse_and_save(
    store: Store, member: Member, calibration: Calibration | None, settings: PackSettings, key: str
) -> None:
    analysis = analyse_vehicle(store, member, calibration, settings)
    store.results.save(
        member.vehicle.id,
        key,
        analysis.summary.model_dump(mode="json"),
        traces=analysis.traces,
        detail=analysis.detail.model_dump(mode="json"),
    )


def _unchanged_member(vehicle: Vehicle, result: StoredResult | None) -> Member | None:
    if result and result.summary and is_current(vehicle, result):
        return Member(vehicle, Summary.model_validate(result.summary).layout)
    return None


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, PacksightError) else f"{type(error).__name__}: {error}"
