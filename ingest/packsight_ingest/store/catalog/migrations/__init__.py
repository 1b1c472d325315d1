"""Alembic migrations: each takes a catalog from one format version to the next."""
