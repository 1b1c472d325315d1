"""Readers and formats, the telemetry store and the catalog."""
