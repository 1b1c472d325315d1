"""The catalog's tables. A change here needs a migration, and a test checks that the two agree.

Each table's columns are described on its row class, in the repository module for its subject. A column
whose name ends in `_us` holds a time in microseconds since 1970, in UTC.
"""

import sqlalchemy as sa

FORMAT_VERSION = "3"
"""The fleet's format version, which is the name of the last migration."""

metadata = sa.MetaData()

fleet = sa.Table(
    "fleet",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("state", sa.Text, nullable=False),
)

vehicles = sa.Table(
    "vehicles",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("rated_ah", sa.Double),
    sa.Column("chemistry", sa.Text),
    sa.Column("series", sa.Integer),
    sa.Column("pack_type", sa.Text),
    sa.Column("simulated", sa.Boolean, nullable=False),
    sa.Column("data_version", sa.Text, nullable=False),
    sa.Column("loss_version", sa.Text, nullable=False),
    sa.Column("records", sa.JSON(none_as_null=True)),
    sa.Column("retired_us", sa.BigInteger),
    sa.Column("expired_first_us", sa.BigInteger),
    sa.Column("expired_last_us", sa.BigInteger),
)

pack_changes = sa.Table(
    "pack_changes",
    metadata,
    sa.Column("vehicle_id", sa.Text, sa.ForeignKey("vehicles.id"), primary_key=True),
    sa.Column("time_us", sa.BigInteger, primary_key=True),
    sa.Column("from_vehicle_id", sa.Text, sa.ForeignKey("vehicles.id"), index=True),
    sa.Column("taken_out_us", sa.BigInteger),
    sa.Column("former_pack", sa.JSON, nullable=False),
)

segments = sa.Table(
    "segments",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("vehicle_id", sa.Text, sa.ForeignKey("vehicles.id"), nullable=False),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("first_us", sa.BigInteger, nullable=False),
    sa.Column("last_us", sa.BigInteger, nullable=False),
    sa.Column("rows", sa.Integer, nullable=False),
    sa.Column("cells", sa.Integer),
    sa.Column("signals", sa.JSON, nullable=False),
    sa.Index("segments_by_vehicle", "vehicle_id", "kind", "first_us"),
)

results = sa.Table(
    "results",
    metadata,
    sa.Column("vehicle_id", sa.Text, sa.ForeignKey("vehicles.id"), primary_key=True),
    sa.Column("key", sa.Text, nullable=False),
    sa.Column("analysed_us", sa.BigInteger, nullable=False),
    sa.Column("brief", sa.JSON(none_as_null=True)),
    sa.Column("summary", sa.JSON(none_as_null=True)),
    sa.Column("outlook", sa.JSON(none_as_null=True)),
    # Last, since SQLite reads through all of a long value to reach the columns after it.
    sa.Column("detail", sa.JSON(none_as_null=True)),
)

analysis_failures = sa.Table(
    "analysis_failures",
    metadata,
    sa.Column("vehicle_id", sa.Text, sa.ForeignKey("vehicles.id"), primary_key=True),
    sa.Column("cause", sa.Text, nullable=False),
    sa.Column("failed_us", sa.BigInteger, nullable=False),
    sa.Column("attempts", sa.Integer, nullable=False),
)

health_archive = sa.Table(
    "health_archive",
    metadata,
    sa.Column("vehicle_id", sa.Text, sa.ForeignKey("vehicles.id"), primary_key=True),
    sa.Column("history", sa.JSON, nullable=False),
)

checkpoints = sa.Table(
    "checkpoints",
    metadata,
    sa.Column("vehicle_id", sa.Text, primary_key=True),
    sa.Column("id", sa.Text, nullable=False),
    sa.Column("key", sa.Text, nullable=False),
    sa.Column("until_us", sa.BigInteger, nullable=False),
)

safety_checks = sa.Table(
    "safety_checks",
    metadata,
    sa.Column("vehicle_id", sa.Text, primary_key=True),
    sa.Column("key", sa.Text, nullable=False),
    sa.Column("pack_type", sa.Text, nullable=False),
    sa.Column("state", sa.JSON, nullable=False),
)

pack_settings = sa.Table(
    "pack_settings",
    metadata,
    sa.Column("pack_type", sa.Text, primary_key=True),
    sa.Column("settings", sa.JSON, nullable=False),
)

pack_type_passports = sa.Table(
    "pack_type_passports",
    metadata,
    sa.Column("pack_type", sa.Text, primary_key=True),
    sa.Column("declared", sa.JSON, nullable=False),
)

vehicle_passports = sa.Table(
    "vehicle_passports",
    metadata,
    sa.Column("vehicle_id", sa.Text, primary_key=True),
    sa.Column("declared", sa.JSON, nullable=False),
)

alerts = sa.Table(
    "alerts",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("vehicle_id", sa.Text, nullable=False, index=True),
    sa.Column("state", sa.Text, nullable=False),
    # The code calls this `needs_notification`.
    sa.Column("news", sa.Boolean, nullable=False, index=True),
    sa.Column("alert", sa.JSON, nullable=False),
    sa.Column("evidence", sa.JSON, nullable=False),
    sqlite_autoincrement=True,
)

models = sa.Table(
    "models",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("pack_type", sa.Text, nullable=False, index=True),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("key", sa.Text, nullable=False),
    sa.Column("parent_id", sa.Integer),
    sa.Column("replaced_id", sa.Integer),
    sa.Column("created_us", sa.BigInteger, nullable=False),
    sa.Column("data", sa.JSON(none_as_null=True), nullable=False),
    sa.Column("metrics", sa.JSON(none_as_null=True), nullable=False),
    sa.Column("content", sa.LargeBinary, nullable=False),
    sqlite_autoincrement=True,
)

devices = sa.Table(
    "devices",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("fleet_group", sa.Text),
    sa.Column("heard_us", sa.BigInteger),
    sa.Column("agent", sa.JSON(none_as_null=True)),
    sa.Column("bundle_id", sa.Integer),
    sa.Column("monitor", sa.JSON(none_as_null=True)),
    sa.Column("input_check", sa.JSON(none_as_null=True)),
)

inbox = sa.Table(
    "inbox",
    metadata,
    sa.Column("vehicle_id", sa.Text, primary_key=True),
    sa.Column("batch_id", sa.Text, primary_key=True),
    sa.Column("received_us", sa.BigInteger, nullable=False),
    sa.Column("sent_us", sa.BigInteger),
    sa.Column("state", sa.Text, nullable=False, index=True),
    sa.Column("digest", sa.Text, nullable=False),
    sa.Column("body", sa.LargeBinary),
)

feed_items = sa.Table(
    "feed_items",
    metadata,
    sa.Column("source", sa.Text, primary_key=True),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("version", sa.Text, primary_key=True),
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("message", sa.Text, nullable=False),
    sa.Column("handled_us", sa.BigInteger, nullable=False, index=True),
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("content", sa.LargeBinary),
)

jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("arguments", sa.JSON(none_as_null=True), nullable=False),
    sa.Column("state", sa.Text, nullable=False, index=True),
    sa.Column("asked_by", sa.Text),
    sa.Column("created_us", sa.BigInteger, nullable=False),
    sa.Column("due_us", sa.BigInteger, nullable=False),
    sa.Column("ended_us", sa.BigInteger),
    sa.Column("holder", sa.Text),
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("progress", sa.Double, nullable=False),
    sa.Column("message", sa.Text),
    sa.Index("jobs_by_kind", "kind", "created_us"),
    sqlite_autoincrement=True,
)

destinations = sa.Table(
    "destinations",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("target", sa.Text, nullable=False),
    sa.Column("secret", sa.Text, nullable=False),
    sa.Column("severity", sa.Text, nullable=False),
    sa.Column("gone_us", sa.BigInteger),
    sa.Column("not_before_us", sa.BigInteger),
    sqlite_autoincrement=True,
)

deliveries = sa.Table(
    "deliveries",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("destination_id", sa.Integer, nullable=False),
    sa.Column("payload", sa.JSON(none_as_null=True), nullable=False),
    sa.Column("state", sa.Text, nullable=False, index=True),
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("due_us", sa.BigInteger, nullable=False),
    sa.Column("error", sa.Text),
    sqlite_autoincrement=True,
)

users = sa.Table(
    "users",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("role", sa.Text, nullable=False),
    sa.Column("password_hash", sa.Text),
)

tokens = sa.Table(
    "tokens",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("digest", sa.Text, nullable=False, unique=True),
    sa.Column("subject", sa.Text, nullable=False),
    sa.Column("label", sa.Text, nullable=False),
    sa.Column("created_us", sa.BigInteger, nullable=False),
    sa.Column("expires_us", sa.BigInteger),
    sa.Column("former_subjects", sa.JSON(none_as_null=True)),
    sqlite_autoincrement=True,
)

sign_in_failures = sa.Table(
    "sign_in_failures",
    metadata,
    sa.Column("key", sa.Text, primary_key=True),
    sa.Column("count", sa.Integer, nullable=False),
    sa.Column("last_us", sa.BigInteger, nullable=False),
)

service_address = sa.Table(
    "service_address",
    metadata,
    sa.Column("url", sa.Text, primary_key=True),
)

audit = sa.Table(
    "audit",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("time_us", sa.BigInteger, nullable=False),
    sa.Column("who", sa.Text, nullable=False),
    sa.Column("what", sa.Text, nullable=False),
    sqlite_autoincrement=True,
)

signing = sa.Table(
    "signing",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("value", sa.Text, nullable=False),
)

bundles = sa.Table(
    "bundles",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("pack_type", sa.Text, nullable=False),
    sa.Column("made_of", sa.JSON(none_as_null=True), nullable=False),
    sa.Column("digest", sa.Text, nullable=False),
    sa.Column("content", sa.LargeBinary, nullable=False),
    sqlite_autoincrement=True,
)

rollouts = sa.Table(
    "rollouts",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("pack_type", sa.Text, nullable=False),
    sa.Column("fleet_group", sa.Text),
    sa.Column("bundle_id", sa.Integer, nullable=False),
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("stage", sa.Integer, nullable=False),
    sa.Column("plan", sa.JSON(none_as_null=True), nullable=False),
    sa.Column("before", sa.JSON(none_as_null=True), nullable=False),
    sa.Column("message", sa.Text, nullable=False),
    sa.Column("created_us", sa.BigInteger, nullable=False),
    sqlite_autoincrement=True,
)
