"""Telemetry as immutable zarr groups, in a folder or a bucket."""
