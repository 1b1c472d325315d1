"""The catalog's tables as they are now. A change here needs a migration, and a test holds the two equal."""

import sqlalchemy as sa

FORMAT_VERSION = "1"
"""The fleet's format version, which is the name of the last migration."""

metadata = sa.MetaData()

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
    sa.Column("records", sa.JSON(none_as_null=True)),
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
    sa.Column("error", sa.Text),
    sa.Column("summary", sa.JSON(none_as_null=True)),
    sa.Column("detail", sa.JSON(none_as_null=True)),
    sa.Column("outlook", sa.JSON(none_as_null=True)),
)

profiles = sa.Table(
    "profiles",
    metadata,
    sa.Column("pack_type", sa.Text, primary_key=True),
    sa.Column("key", sa.Text, nullable=False),
    sa.Column("profile", sa.JSON, nullable=False),
)

pack_settings = sa.Table(
    "pack_settings",
    metadata,
    sa.Column("pack_type", sa.Text, primary_key=True),
    sa.Column("settings", sa.JSON, nullable=False),
)

capacity_models = sa.Table(
    "capacity_models",
    metadata,
    sa.Column("pack_type", sa.Text, primary_key=True),
    sa.Column("key", sa.Text, nullable=False),
    sa.Column("network", sa.LargeBinary),
    sa.Column("lssvm", sa.LargeBinary),
)

alerts = sa.Table(
    "alerts",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("vehicle_id", sa.Text, nullable=False, index=True),
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("alert", sa.JSON, nullable=False),
    sa.Column("evidence", sa.JSON, nullable=False),
    sqlite_autoincrement=True,
)
