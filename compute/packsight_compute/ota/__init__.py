"""Signed updates for vehicles, and their staged rollout."""
