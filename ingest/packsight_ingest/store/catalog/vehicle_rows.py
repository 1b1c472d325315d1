"""Rename or delete every row that belongs to a vehicle, in whichever table it is.

A table with a column called `vehicle_id` is found by that name, so a new one needs no change here.
"""

import sqlalchemy as sa

from packsight_ingest.store.catalog import schema
from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import deliveries, devices, rollouts, tokens, vehicles

_VEHICLE_ID_COLUMNS = [
    devices.c.id,
    *(table.c.vehicle_id for table in schema.metadata.sorted_tables if "vehicle_id" in table.c),
]

_PACK_TYPE_COLUMNS = [
    table.c.pack_type
    for table in schema.metadata.sorted_tables
    if "pack_type" in table.c and table is not vehicles
]
_OWN_PACK_TYPES = ("Pack of {}", "Pack of {} (simulated)")
"""What the analysis calls the pack type of a vehicle that has too little nameplate to share one."""

_VEHICLE_TOKEN_KINDS = ("vehicle", "enrolment")
"""The subject of any other kind of token is a user, who may have the same name as a vehicle."""


class VehicleRowsRepository(Repository):
    def rename(self, vehicle_id: str, new_id: str) -> None:
        """Give a vehicle an id that no other has."""
        with self._catalog.writing():
            # Other tables refer to the vehicle's row, so it is copied first and deleted last.
            row = self._first_row(sa.select(vehicles).where(vehicles.c.id == vehicle_id))
            assert row
            self._write(sa.insert(vehicles), row._asdict() | {"id": new_id})
            self._delete_dependent_rows(new_id)  # An analysis may have outlived an earlier owner of the id.
            for column in (*_VEHICLE_ID_COLUMNS, schema.pack_changes.c.from_vehicle_id):
                self._write(sa.update(column.table).where(column == vehicle_id).values({column: new_id}))
            self._rename_in_tokens(vehicle_id, new_id)
            self._rename_own_pack_type(vehicle_id, new_id)
            self._replace_in_rollouts(vehicle_id, new_id)
            self._write(sa.delete(vehicles).where(vehicles.c.id == vehicle_id))

    def delete(self, vehicle_id: str) -> None:
        """Delete a vehicle with all that the catalog has of it, apart from the audit log's entries."""
        with self._catalog.writing():
            self._delete_dependent_rows(vehicle_id)
            self._write(sa.delete(tokens).where(_is_token_of(vehicle_id)))
            self._delete_deliveries(vehicle_id)
            for name in self._own_pack_types(vehicle_id).values():
                self._delete_pack_type(name)
            self._replace_in_rollouts(vehicle_id, None)
            self._write(sa.delete(vehicles).where(vehicles.c.id == vehicle_id))

    def _delete_dependent_rows(self, vehicle_id: str) -> None:
        for column in _VEHICLE_ID_COLUMNS:
            self._write(sa.delete(column.table).where(column == vehicle_id))

    def _own_pack_types(self, vehicle_id: str) -> dict[str, str]:
        """Return the types that are called after a vehicle, by their form, unless a nameplate names them."""
        named = {row.pack_type for row in self._rows(sa.select(vehicles.c.pack_type).distinct())}
        if _OWN_PACK_TYPES[0].format(vehicle_id) in named:
            return {}
        return {form: form.format(vehicle_id) for form in _OWN_PACK_TYPES}

    def _rename_own_pack_type(self, vehicle_id: str, new_id: str) -> None:
        new_names = self._own_pack_types(new_id)
        for form, name in self._own_pack_types(vehicle_id).items():
            if form not in new_names:
                continue
            self._delete_pack_type(new_names[form])  # An earlier owner of the id may have left settings.
            for column in _PACK_TYPE_COLUMNS:
                self._write(sa.update(column.table).where(column == name).values({column: new_names[form]}))

    def _delete_pack_type(self, name: str) -> None:
        for column in _PACK_TYPE_COLUMNS:
            self._write(sa.delete(column.table).where(column == name))

    def _rename_in_tokens(self, vehicle_id: str, new_id: str) -> None:
        query = sa.select(tokens.c.id, tokens.c.former_subjects).where(_is_token_of(vehicle_id))
        for token_id, former_ids in self._rows(query):
            changes = {"subject": new_id, "former_subjects": [*(former_ids or []), vehicle_id]}
            self._write(sa.update(tokens).where(tokens.c.id == token_id).values(changes))

    def _replace_in_rollouts(self, vehicle_id: str, new_id: str | None) -> None:
        """Rename the vehicle among those that each rollout has reached, or with no `new_id` take it out."""
        for rollout_id, bundles_before in self._rows(sa.select(rollouts.c.id, rollouts.c.before)):
            if vehicle_id not in bundles_before:
                continue
            bundle_id = bundles_before.pop(vehicle_id)
            if new_id is not None:
                bundles_before[new_id] = bundle_id
            self._write(sa.update(rollouts).where(rollouts.c.id == rollout_id).values(before=bundles_before))

    def _delete_deliveries(self, vehicle_id: str) -> None:
        for delivery_id, payload in self._rows(sa.select(deliveries.c.id, deliveries.c.payload)):
            if payload.get("alert", {}).get("vehicle") == vehicle_id:
                self._write(sa.delete(deliveries).where(deliveries.c.id == delivery_id))


def _is_token_of(vehicle_id: str) -> sa.ColumnElement[bool]:
    return (tokens.c.subject == vehicle_id) & tokens.c.kind.in_(_VEHICLE_TOKEN_KINDS)
