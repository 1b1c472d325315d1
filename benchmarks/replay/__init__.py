"""Replay laboratory cells of measured capacity as the vehicles of a fleet."""
