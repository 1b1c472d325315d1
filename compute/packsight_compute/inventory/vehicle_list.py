"""Register many vehicles from a table, all or none."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from packsight_compute.inventory.devices import register
from packsight_compute.inventory.vehicle_records import (
    VEHICLE_HEADERS,
    change_records,
    check_filled,
    listed_id,
    usual_spelling,
)
from packsight_ingest.readers import TableOptions, read_rows
from packsight_ingest.store import Store
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec, parse_chemistry

_TEXT_COLUMNS = ("chemistry", "pack_type", "group")
_OPTIONAL_COLUMNS = ("rated_ah", "series", *_TEXT_COLUMNS, "in_service")

_OTHER_HEADERS = {
    "vehicle": VEHICLE_HEADERS,
    "rated_ah": ("rated_capacity_ah", "nominal_capacity_ah", "nominal_ah", "capacity_ah", "rated_capacity"),
    "series": ("cells_in_series", "series_count", "in_series"),
    "chemistry": ("cell_chemistry",),
    "group": ("depot", "fleet_group"),
    "in_service": ("in_service_date", "in_service_since", "first_registration"),
}


@dataclass(frozen=True)
class RegistrationReport:
    """What became of a table of vehicles."""

    added: list[str]
    """The ids of the vehicles that were new to the fleet."""
    updated: list[str]
    """The ids of those that it had already."""
    columns: list[str]
    """The columns, besides `vehicle`, in which anything was stated."""

    def __str__(self) -> str:
        counts = f"Vehicles: {len(self.added):,} added, {len(self.updated):,} updated."
        unstated = [column for column in _OPTIONAL_COLUMNS if column not in self.columns]
        return f"{counts} The list states no {', '.join(unstated)}." if unstated else counts


def register_vehicles(store: Store, path: Path, options: TableOptions | None = None) -> RegistrationReport:
    """Register the vehicles of a table, or correct them. An empty field leaves the stored value as it is.

    Raises:
        InputError: A row is wrong, and the message names it. Nothing is stored.
    """
    rows = read_rows(
        path,
        ["vehicle"],
        _OPTIONAL_COLUMNS,
        options,
        texts=["vehicle", *_TEXT_COLUMNS],
        dates=["in_service"],
        aliases=_OTHER_HEADERS,
    )
    rows_by_id: dict[str, dict[str, Any]] = {}
    with store.catalog.writing():
        known_ids = {registration.id for registration in store.registrations()}
        for where, row in rows:
            if not row:
                continue
            try:
                check_filled(row, ["vehicle"])
                row["vehicle"] = listed_id(store, row["vehicle"])
                row.update({name: usual_spelling(row[name]) for name in _TEXT_COLUMNS if name in row})
                if rows_by_id.setdefault(row["vehicle"], row) != row:
                    raise InputError(
                        f"{row['vehicle']!r} is listed twice, with different values. Keep one row."
                    )
                _register_row(store, row)
            except InputError as error:
                raise InputError(f"{where}: {error}") from error
    return RegistrationReport(
        added=sorted(rows_by_id.keys() - known_ids),
        updated=sorted(rows_by_id.keys() & known_ids),
        columns=[name for name in _OPTIONAL_COLUMNS if any(name in row for row in rows_by_id.values())],
    )


def _register_row(store: Store, row: dict[str, Any]) -> None:
    series = row.get("series")
    if series is not None and not series.is_integer():
        raise InputError(f"series is {series:g}. Give the whole number of cells in series.")
    nameplate = PackSpec(
        rated_ah=row.get("rated_ah"),
        chemistry=parse_chemistry(row["chemistry"]) if "chemistry" in row else None,
        series=None if series is None else int(series),
        pack_type=row.get("pack_type"),
    )
    register(store, row["vehicle"], nameplate, row.get("group"))
    if "in_service" in row:
        change_records(store, row["vehicle"], row["in_service"].isoformat(), forget_test=None)
