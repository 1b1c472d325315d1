"""Format version 3: the fleet's identity, stale results, and vehicles that outlast their rows and packs."""

import uuid

import sqlalchemy as sa
from alembic import context, op

revision = "3"
down_revision = "2"


def upgrade() -> None:
    _give_the_fleet_an_identity()
    _move_nameplates_from_devices_to_vehicles()
    _move_failures_out_of_results()
    _add_vehicle_life()
    _add_safety_checks()
    _add_feeds()
    _add_passports()
    op.add_column("destinations", sa.Column("gone_us", sa.BigInteger()))
    op.add_column("destinations", sa.Column("not_before_us", sa.BigInteger()))
    op.create_table("service_address", sa.Column("url", sa.Text(), primary_key=True))


def _give_the_fleet_an_identity() -> None:
    fleet = op.create_table(
        "fleet",
        sa.Column("id", sa.Text(), primary_key=True),
        sa.Column("state", sa.Text(), nullable=False),
    )
    state = "new" if context.config.attributes["is_new"] else "migrated"
    op.bulk_insert(fleet, [{"id": uuid.uuid4().hex, "state": state}])


def _move_nameplates_from_devices_to_vehicles() -> None:
    """A vehicle with telemetry had its nameplate in both tables, and the one in `vehicles` counted."""
    devices = sa.table("devices", sa.column("id"), sa.column("nameplate", sa.JSON()))
    nameplate_names = ("rated_ah", "chemistry", "series", "pack_type", "simulated")
    column_names = ("id", "data_version", "loss_version", *nameplate_names)
    vehicles = sa.table("vehicles", *map(sa.column, column_names))
    connection = op.get_bind()
    only_registered = sa.select(devices).where(devices.c.id.not_in(sa.select(vehicles.c.id)))
    for vehicle_id, nameplate in connection.execute(only_registered).all():
        columns = {name: nameplate[name] for name in nameplate_names}
        versions = {"data_version": uuid.uuid4().hex, "loss_version": uuid.uuid4().hex}
        connection.execute(sa.insert(vehicles).values(id=vehicle_id, **columns, **versions))
    with op.batch_alter_table("devices") as table:
        table.drop_column("nameplate")


def _move_failures_out_of_results() -> None:
    """A failure took the place of the vehicle's result. In a table of its own it can stand beside one."""
    failures = op.create_table(
        "analysis_failures",
        sa.Column("vehicle_id", sa.Text(), sa.ForeignKey("vehicles.id"), primary_key=True),
        sa.Column("cause", sa.Text(), nullable=False),
        sa.Column("failed_us", sa.BigInteger(), nullable=False),
        sa.Column("attempts", sa.Integer(), nullable=False),
    )
    results = sa.table("results", *map(sa.column, ("vehicle_id", "error", "analysed_us")))
    has_failed = results.c.error.is_not(None)
    failed_results = sa.select(*results.c, sa.literal(1)).where(has_failed)
    op.execute(sa.insert(failures).from_select(list(failures.c), failed_results))
    op.execute(sa.delete(results).where(has_failed))
    with op.batch_alter_table("results") as table:
        table.drop_column("error")


def _add_vehicle_life() -> None:
    op.add_column("vehicles", sa.Column("retired_us", sa.BigInteger()))
    op.add_column("vehicles", sa.Column("expired_first_us", sa.BigInteger()))
    op.add_column("vehicles", sa.Column("expired_last_us", sa.BigInteger()))
    op.add_column("tokens", sa.Column("former_subjects", sa.JSON(none_as_null=True)))
    op.create_table(
        "pack_changes",
        sa.Column("vehicle_id", sa.Text(), sa.ForeignKey("vehicles.id"), primary_key=True),
        sa.Column("time_us", sa.BigInteger(), primary_key=True),
        sa.Column("from_vehicle_id", sa.Text(), sa.ForeignKey("vehicles.id"), index=True),
        sa.Column("taken_out_us", sa.BigInteger()),
        sa.Column("former_pack", sa.JSON(), nullable=False),
    )
    op.create_table(
        "health_archive",
        sa.Column("vehicle_id", sa.Text(), sa.ForeignKey("vehicles.id"), primary_key=True),
        sa.Column("history", sa.JSON(), nullable=False),
    )


def _add_safety_checks() -> None:
    op.create_table(
        "safety_checks",
        sa.Column("vehicle_id", sa.Text(), primary_key=True),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("pack_type", sa.Text(), nullable=False),
        sa.Column("state", sa.JSON(), nullable=False),
    )


def _add_feeds() -> None:
    op.add_column("devices", sa.Column("input_check", sa.JSON(none_as_null=True)))
    op.create_table(
        "feed_items",
        sa.Column("source", sa.Text(), primary_key=True),
        sa.Column("name", sa.Text(), primary_key=True),
        sa.Column("version", sa.Text(), primary_key=True),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("handled_us", sa.BigInteger(), nullable=False, index=True),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("content", sa.LargeBinary()),
    )


def _add_passports() -> None:
    op.create_table(
        "pack_type_passports",
        sa.Column("pack_type", sa.Text(), primary_key=True),
        sa.Column("declared", sa.JSON(), nullable=False),
    )
    op.create_table(
        "vehicle_passports",
        sa.Column("vehicle_id", sa.Text(), primary_key=True),
        sa.Column("declared", sa.JSON(), nullable=False),
    )
