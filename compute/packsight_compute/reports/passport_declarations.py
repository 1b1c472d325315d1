"""Keep the figures that an operator declares for battery passports, because telemetry cannot give them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from packsight_compute.inventory.devices import find_device
from packsight_compute.inventory.pack_settings import pack_type_names
from packsight_compute.reports.passport_fields import (
    CONDITION,
    TECHNICAL_PROPERTIES,
    PackTypeDeclaration,
    VehicleDeclaration,
)
from packsight_ingest.store import Store
from packsight_models.protocol.errors import InputError, NotFound

_FORMAT_VERSION = 1

Declaration = TypeVar("Declaration", bound=PackTypeDeclaration)


@dataclass(frozen=True)
class DeclaredFields:
    """All that is declared for one vehicle, by the fields' names in a passport."""

    technical_properties: dict[str, Any]
    condition: dict[str, Any]


def read_declaration(path: Path, model: type[Declaration]) -> Declaration:
    """Read a declaration from a JSON file, or raise `InputError` with the first field that is wrong."""
    try:
        return model.model_validate_json(path.read_text(encoding="utf-8-sig", errors="replace"))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its path.") from error
    except ValidationError as error:
        first_error = error.errors()[0]
        place = ", ".join(filter(None, [str(path), ".".join(map(str, first_error["loc"]))]))
        raise InputError(
            f"{place}: {first_error['msg']}. docs/operators/passport.md lists the fields that a pack type "
            "and a vehicle may have."
        ) from None


def declare_for_pack_type(store: Store, pack_type: str, declaration: PackTypeDeclaration) -> None:
    """Replace what is declared for a pack type, or raise `NotFound`."""
    with store.catalog.writing():
        if pack_type not in pack_type_names(store):
            raise NotFound(f"There is no pack type {pack_type!r}. `packsight pack-type` lists them.")
        store.passports.save_for_pack_type(pack_type, _stored_form(declaration))


def declare_for_vehicle(store: Store, vehicle_id: str, declaration: VehicleDeclaration) -> None:
    """Replace what is declared for a vehicle, or raise `NotFound`."""
    with store.catalog.writing():
        if find_device(store, vehicle_id) is None:
            store.registration(vehicle_id)  # This raises NotFound for an unknown vehicle.
        store.passports.save_for_vehicle(vehicle_id, _stored_form(declaration))


def declared_fields(store: Store, vehicle_id: str, pack_type: str | None) -> DeclaredFields:
    """Return what is declared for a vehicle, and what is declared for its pack type where that is silent."""
    of_type = store.passports.of_pack_type(pack_type) if pack_type else {}
    of_vehicle = store.passports.of_vehicle(vehicle_id)
    return DeclaredFields(
        technical_properties=of_type.get(TECHNICAL_PROPERTIES, {}) | of_vehicle.get(TECHNICAL_PROPERTIES, {}),
        condition=of_vehicle.get(CONDITION, {}),
    )


def _stored_form(declaration: PackTypeDeclaration) -> dict[str, Any]:
    fields = declaration.model_dump(mode="json", by_alias=True, exclude_none=True)
    return {"version": _FORMAT_VERSION} | fields
