"""Calibrate a pack type's cell profile from its vehicles' own telemetry."""
