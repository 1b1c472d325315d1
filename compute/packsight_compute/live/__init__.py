"""Receive the batches of telemetry that vehicles send, and merge them into the segments."""
