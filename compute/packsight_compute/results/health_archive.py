"""Keep the health history that can no longer be worked out from rows, and join it to newer results.

History is archived before its rows expire, and before its pack is taken out. Each point is kept with the
vehicle that the pack was in at the time, in the form in which a result stores it.
"""

from datetime import datetime
from typing import Any, TypeAlias

import numpy as np

from packsight_compute.results.freshness import is_still_valid
from packsight_ingest.store import Store, Vehicle
from packsight_ingest.store.catalog.packs import PackSpan
from packsight_models.capacity.evidence import CapacityMethod
from packsight_models.protocol.timestamps import datetime64_from_unix

Json: TypeAlias = dict[str, Any]
Points: TypeAlias = list[Json]
"""A series, oldest first. Each point has a `time`."""

_FORMAT_VERSION = 1

_SUMMARY_SERIES = ("trend", "steps")
_DETAIL_SERIES = ("history", "charges")
_CELL_SERIES = "cell_weeks"
"""A result stores this as tables with a row for each time, and the archive as a point for each time."""


def archive_history(store: Store, vehicle: Vehicle, until: np.datetime64) -> None:
    """Archive what the vehicle's result says of its present pack before a time, if the result still holds."""
    with store.catalog.writing():
        result = store.results.get(vehicle.id)
        if not (result and result.summary and is_still_valid(vehicle, result)):
            return
        series = _series_of(result.summary, store.results.detail(vehicle.id) or {})
        for span in store.packs.spans(vehicle.id):
            end = until if span.end is None else min(span.end, until)
            _replace_archived(store, PackSpan(span.vehicle_id, span.start, end), series)


def archived_points(store: Store, span: PackSpan, name: str) -> Points:
    """Return the archived points of one series, such as `history`, that lie in a span."""
    return _in_span(_read_archive(store, span.vehicle_id).get(name, []), span)


def add_archived_history(store: Store, vehicle: Vehicle, summary: Json, detail: Json) -> None:
    """Add to a new result, in place, the history of the rows that have expired and of the pack before."""
    spans = store.packs.spans(vehicle.id)
    has_new_step = bool(summary["steps"])
    for span in _expired_parts(store, spans):
        archive = _read_archive(store, span.vehicle_id)
        for name, points in _series_of(summary, detail).items():
            # The trend runs from the last sudden change of capacity.
            if not (name == "trend" and has_new_step):
                _put_series(
                    summary, detail, name, _joined(_in_span(archive.get(name, []), span), points, span)
                )
    if former_span := _comparable_former_pack(store, vehicle, spans):
        for name in _DETAIL_SERIES:
            detail[name] = archived_points(store, former_span, name) + detail[name]


def _expired_parts(store: Store, spans: list[PackSpan]) -> list[PackSpan]:
    """Cut each span to the time whose rows have expired."""
    parts = []
    for span in spans:
        vehicle = store.find_vehicle(span.vehicle_id)
        if vehicle and vehicle.expired_to is not None:
            end = vehicle.expired_to + np.timedelta64(1, "us")
            parts.append(
                PackSpan(span.vehicle_id, span.start, end if span.end is None else min(span.end, end))
            )
    return parts


def _comparable_former_pack(store: Store, vehicle: Vehicle, spans: list[PackSpan]) -> PackSpan | None:
    """Return the span of the vehicle's last pack, if it can share a chart with the present one."""
    changes = store.packs.changes(vehicle.id)
    has_own_history = len(spans) > 1
    if not changes or has_own_history:
        return None
    if changes[-1].former_pack["nameplate"]["rated_ah"] != vehicle.spec.rated_ah:
        return None
    return store.packs.spans(vehicle.id, before=changes[-1].time)[-1]


def _joined(archived: Points, new: Points, span: PackSpan) -> Points:
    """Put archived points in place of the new ones of their time, which rest on fewer rows.

    Workshop tests are records and not rows, so the new result has them as they now stand.
    """
    archived = [point for point in archived if not _is_workshop_test(point)]
    if not archived:
        return new
    covered = PackSpan(span.vehicle_id, _time(archived[0]), span.end)
    kept = [point for point in new if _is_workshop_test(point) or not covered.contains(_time(point))]
    return sorted(archived + kept, key=_time)


def _replace_archived(store: Store, span: PackSpan, series: dict[str, Points]) -> None:
    archive = _read_archive(store, span.vehicle_id)
    for name, points in series.items():
        outside = [point for point in archive.get(name, []) if not span.contains(_time(point))]
        archive[name] = sorted(outside + _in_span(points, span), key=_time)
    store.health_archive.save(span.vehicle_id, {"version": _FORMAT_VERSION, "series": archive})


def _read_archive(store: Store, vehicle_id: str) -> dict[str, Points]:
    stored = store.health_archive.find(vehicle_id)
    return dict(stored["series"]) if stored else {}


def _series_of(summary: Json, detail: Json) -> dict[str, Points]:
    """Pick a result's histories, by name."""
    series = {name: summary.get(name, []) for name in _SUMMARY_SERIES}
    series |= {name: detail.get(name, []) for name in _DETAIL_SERIES}
    tables = {name: rows for name, rows in detail.get(_CELL_SERIES, {}).items() if rows}
    series[_CELL_SERIES] = [dict(zip(tables, row, strict=True)) for row in zip(*tables.values(), strict=True)]
    return series


def _put_series(summary: Json, detail: Json, name: str, points: Points) -> None:
    """Undo `_series_of` for one series."""
    if name in _SUMMARY_SERIES:
        summary[name] = points
    elif name in _DETAIL_SERIES:
        detail[name] = points
    elif points:
        detail[name] = _as_tables(points)


def _as_tables(weeks: Points) -> Json:
    """Tabulate the weeks that have the newest one's number of cells, in the figures that all of them have."""
    alike = [week for week in weeks if _cell_count(week) == _cell_count(weeks[-1])]
    names = [name for name in weeks[-1] if all(name in week for week in alike)]
    return {name: [week[name] for week in alike] for name in names}


def _cell_count(week: Json) -> int:
    return max((len(figures) for figures in week.values() if isinstance(figures, list)), default=0)


def _in_span(points: Points, span: PackSpan) -> Points:
    return [point for point in points if span.contains(_time(point))]


def _is_workshop_test(point: Json) -> bool:
    return bool(point.get("method") == CapacityMethod.WORKSHOP)


def _time(point: Json) -> np.datetime64:
    return datetime64_from_unix(datetime.fromisoformat(point["time"]).timestamp())
