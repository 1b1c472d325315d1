"""Telemetry that vehicles send: its arrival, and its way into the segments."""
